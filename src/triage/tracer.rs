//! Runs one command to its end under ptrace, and notes the stack of the signal that ends it.

use std::io::{self, PipeReader, Read};
use std::os::fd::AsFd;
use std::process::Command;
use std::sync::Once;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, poll};

use super::process_tree::{CaughtSignal, ProcessTree, TraceEnd};
use super::watch::{Observations, Watchlist, status_field};
use crate::{log, ptrace, signals};

/// Reports come last, so the end of stderr is what is kept.
const KEPT_STDERR_BYTES: usize = 256 << 10;
const WATCH_INTERVAL_MS: u8 = 20;

pub struct Trace {
    pub end: TraceEnd,
    pub caught: Option<CaughtSignal>,
    pub observations: Observations,
    pub stderr: String,
}

/// `command` must make its process the leader of a group. Nothing of it outlives the call.
/// With no `watchlist` it is not traced.
pub fn run(
    mut command: Command,
    timeout: Duration,
    watchlist: Option<Watchlist>,
) -> io::Result<Trace> {
    let (stderr, writer) = io::pipe()?;
    command.stderr(writer);
    if watchlist.is_some() {
        ptrace::stop_at_exec(&mut command);
    }
    let (announce, running) = mpsc::channel();
    // A tracer waits for any child of its thread, so it gets a thread with no other children.
    std::thread::scope(|scope| {
        let tracer = std::thread::Builder::new()
            .spawn_scoped(scope, move || follow(command, &announce, watchlist))?;
        let (stderr, was_cut) = watch(&running, stderr, timeout);
        let (end, caught, observations) = tracer
            .join()
            .map_err(|_| io::Error::other("the tracer failed"))??;
        Ok(Trace {
            end: if was_cut && end == TraceEnd::Signal(libc::SIGKILL) {
                TraceEnd::Cut
            } else {
                end
            },
            caught,
            observations,
            stderr: String::from_utf8_lossy(&stderr).into_owned(),
        })
    })
}

/// Collects stderr and enforces the timeout, until the tracer hangs up.
fn watch(running: &Receiver<i32>, mut stderr: PipeReader, timeout: Duration) -> (Vec<u8>, bool) {
    let (mut kept, mut was_cut) = (Vec::new(), false);
    let Ok(root) = running.recv() else {
        return (kept, was_cut);
    };
    let began = Instant::now();
    let mut patience = Duration::ZERO;
    while running.recv_timeout(patience) == Err(RecvTimeoutError::Timeout) {
        if read_some(&mut stderr, &mut kept, WATCH_INTERVAL_MS) == Some(0) {
            patience = Duration::from_millis(WATCH_INTERVAL_MS.into());
        }
        if !was_cut && (began.elapsed() > timeout || signals::stop_requested()) {
            was_cut = true;
            ptrace::kill(root, libc::SIGKILL);
        }
    }
    read_some(&mut stderr, &mut kept, 0);
    (kept, was_cut)
}

/// Returns how much was read, if anything happened in time. One read empties a pipe.
fn read_some(pipe: &mut PipeReader, kept: &mut Vec<u8>, patience_ms: u8) -> Option<usize> {
    let mut watched = [PollFd::new(pipe.as_fd(), PollFlags::POLLIN)];
    poll(&mut watched, patience_ms)
        .ok()
        .filter(|ready| *ready > 0)?;
    let mut chunk = vec![0; 64 << 10];
    let count = pipe.read(&mut chunk).ok()?;
    kept.extend_from_slice(&chunk[..count]);
    if kept.len() > 2 * KEPT_STDERR_BYTES {
        kept.drain(..kept.len() - KEPT_STDERR_BYTES);
    }
    Some(count)
}

fn follow(
    mut command: Command,
    announce: &Sender<i32>,
    watchlist: Option<Watchlist>,
) -> io::Result<(TraceEnd, Option<CaughtSignal>, Observations)> {
    let root = command.spawn()?.id() as i32;
    drop(command);
    let _ = announce.send(root);
    if watchlist.is_some() && status_field(root, "TracerPid:").as_deref() == Some("0") {
        static SAID: Once = Once::new();
        SAID.call_once(|| {
            log::warn(
                "ptrace is forbidden here, so only sanitizer reports, assertions and panics have a \
                 stack; try: a container with SYS_PTRACE",
            );
        });
    }
    Ok(ProcessTree::follow(root, watchlist.unwrap_or_default()))
}
