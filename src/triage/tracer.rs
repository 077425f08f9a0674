//! Runs one command to its end under ptrace, and notes the stack of the signal that ends it.

use std::collections::HashSet;
use std::io::{self, PipeReader, Read};
use std::os::fd::AsFd;
use std::process::Command;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, poll};

use super::ptrace::{self, Cause, Event};
use super::stack::{self, Registers, Stack};
use crate::signals;

/// Reports come last, so the end of stderr is what is kept.
const KEPT_STDERR_BYTES: usize = 256 << 10;
const WATCH_INTERVAL_MS: u8 = 20;
/// Signals that mean a fault, even when the target handles them.
const FAULTS: [i32; 7] = [
    libc::SIGSEGV,
    libc::SIGBUS,
    libc::SIGILL,
    libc::SIGFPE,
    libc::SIGABRT,
    libc::SIGTRAP,
    libc::SIGSYS,
];
/// Signals that end no process.
const HARMLESS: [i32; 8] = [
    libc::SIGCHLD,
    libc::SIGCONT,
    libc::SIGSTOP,
    libc::SIGTSTP,
    libc::SIGTTIN,
    libc::SIGTTOU,
    libc::SIGURG,
    libc::SIGWINCH,
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TraceEnd {
    Exit(i32),
    Signal(i32),
    /// The time ran out, or a stop was requested.
    Cut,
}

/// A signal, caught on its way to a thread.
#[derive(Clone, Debug)]
pub struct Strike {
    pub signal: i32,
    pub cause: Cause,
    pub stack: Stack,
}

pub struct Trace {
    pub end: TraceEnd,
    pub strike: Option<Strike>,
    pub stderr: String,
}

/// `command` must make its process the leader of a group. Nothing of it outlives the call.
pub fn run(mut command: Command, timeout: Duration, traced: bool) -> io::Result<Trace> {
    let (stderr, writer) = io::pipe()?;
    command.stderr(writer);
    if traced {
        ptrace::stop_at_exec(&mut command);
    }
    let (announce, running) = mpsc::channel();
    // A tracer waits for any child of its thread, so it gets a thread with no other children.
    std::thread::scope(|scope| {
        let tracer =
            std::thread::Builder::new().spawn_scoped(scope, move || follow(command, &announce))?;
        let (stderr, was_cut) = watch(&running, stderr, timeout);
        let (end, strike) = tracer
            .join()
            .map_err(|_| io::Error::other("the tracer failed"))??;
        Ok(Trace {
            end: if was_cut && end == TraceEnd::Signal(libc::SIGKILL) {
                TraceEnd::Cut
            } else {
                end
            },
            strike,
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

fn follow(mut command: Command, announce: &Sender<i32>) -> io::Result<(TraceEnd, Option<Strike>)> {
    let root = command.spawn()?.id() as i32;
    drop(command);
    let _ = announce.send(root);
    let mut family = Family {
        root,
        ..Family::default()
    };
    while let Some((thread, event)) = ptrace::next_event() {
        family.handle(thread, event);
    }
    Ok((family.end.unwrap_or(TraceEnd::Cut), family.strike))
}

/// The target's processes and threads.
#[derive(Default)]
struct Family {
    root: i32,
    is_seized: bool,
    alive: HashSet<i32>,
    end: Option<TraceEnd>,
    strike: Option<Strike>,
    struck_thread: i32,
    /// The struck thread has died, so later signals are only its parents' reactions.
    is_settled: bool,
}

impl Family {
    fn handle(&mut self, thread: i32, event: Event) {
        // No death is reported for that id, and by the end it may be a stranger's.
        if let Event::Exec { former_id } = event {
            self.alive.remove(&former_id);
        }
        self.alive.insert(thread);
        match event {
            Event::Exited { code } => self.bury(thread, TraceEnd::Exit(code)),
            Event::Killed { signal } => self.bury(thread, TraceEnd::Signal(signal)),
            _ if self.end.is_some() => ptrace::kill(thread, libc::SIGKILL),
            _ if !self.is_seized => {
                self.is_seized = true;
                ptrace::seize(thread);
            }
            Event::Signal(signal) => {
                self.note(thread, signal);
                ptrace::resume(thread, signal);
            }
            Event::Suspended => ptrace::stay_suspended(thread),
            Event::Exec { .. } | Event::Exiting { .. } | Event::Other => ptrace::resume(thread, 0),
        }
    }

    fn bury(&mut self, thread: i32, end: TraceEnd) {
        self.alive.remove(&thread);
        self.is_settled |= thread == self.struck_thread && matches!(end, TraceEnd::Signal(_));
        if thread == self.root {
            self.end = Some(end);
            for survivor in self.alive.iter().copied().chain([-self.root]) {
                ptrace::kill(survivor, libc::SIGKILL);
            }
        }
    }

    fn note(&mut self, thread: i32, signal: i32) {
        let is_news = if FAULTS.contains(&signal) {
            // A child that SIGTERM or SIGPIPE ended must not hide a later fault.
            let had_fault = self
                .strike
                .as_ref()
                .is_some_and(|strike| FAULTS.contains(&strike.signal));
            !(self.is_settled && had_fault)
        } else {
            !self.is_settled && is_fatal(thread, signal)
        };
        if !is_news {
            return;
        }
        let Some(strike) = inspect(thread, signal) else {
            return;
        };
        // A handler that aborts is reporting the earlier fault.
        if !(strike.stack.in_handler && thread == self.struck_thread) {
            self.strike = Some(strike);
            self.struck_thread = thread;
            self.is_settled = false;
        }
    }
}

/// Whether the thread neither catches nor ignores a signal that would end it.
fn is_fatal(thread: i32, signal: i32) -> bool {
    if HARMLESS.contains(&signal) {
        return false;
    }
    let status = std::fs::read(format!("/proc/{thread}/status")).unwrap_or_default();
    let status = String::from_utf8_lossy(&status);
    let masks = status.lines().filter_map(|line| {
        line.strip_prefix("SigCgt:")
            .or(line.strip_prefix("SigIgn:"))
    });
    let mut masks = masks.filter_map(|mask| u64::from_str_radix(mask.trim(), 16).ok());
    masks.all(|mask| mask >> (signal - 1) & 1 == 0)
}

fn inspect(thread: i32, signal: i32) -> Option<Strike> {
    let cause = ptrace::cause(thread)?;
    let fault = match cause {
        Cause::Access(address) if signal == libc::SIGSEGV => Some(address),
        _ => None,
    };
    let registers = ptrace::registers(thread).and_then(|record| Registers::from_record(&record));
    let stack = registers.and_then(|registers| stack::capture(thread, registers, fault));
    Some(Strike {
        signal,
        cause,
        stack: stack.unwrap_or_default(),
    })
}
