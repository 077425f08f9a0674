//! The parent of a target: reaps its orphans, and kills whatever is left when rfuzz lets go.

use std::io::{PipeReader, PipeWriter, Write};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::{SigHandler, SigSet, Signal, kill, signal};
use nix::sys::signalfd::SignalFd;
use nix::unistd::{ForkResult, Pid, fork, getpid, setpgid};

use super::exec::ExecImage;
use super::helper::close_all_but;
use super::procfs;

/// How long to go on killing. Only a process stuck inside the kernel lasts this long.
const KILL_PATIENCE: Duration = Duration::from_secs(30);

/// The keeper's whole life. Reports the target's pid, or a negated `errno`, and then its status.
pub fn keep(image: &ExecImage, lifeline: &PipeReader, reporter: &PipeWriter) {
    let report = |number: i32| drop({ reporter }.write_all(&number.to_ne_bytes()));
    let target = match start(image) {
        Ok(target) => target,
        Err(errno) => return report(-(errno as i32)),
    };
    kill_group_on_hangup(lifeline.as_fd(), target);
    close_all_but(&[lifeline.as_raw_fd(), reporter.as_raw_fd()]);
    report(target.as_raw());

    if let Ok(deaths) = SignalFd::new(&SigSet::from(Signal::SIGCHLD)) {
        while wait_for_death(&deaths, lifeline) {
            reap(|pid, status| {
                if pid == target {
                    report(status);
                }
            });
        }
    }
    kill_descendants();
}

fn start(image: &ExecImage) -> nix::Result<Pid> {
    // Under an emulator this can fail, and then only the target's process group is killed.
    let _ = nix::sys::prctl::set_child_subreaper(true);
    // SAFETY: the default action runs no code of ours.
    unsafe { signal(Signal::SIGCHLD, SigHandler::SigDfl) }?;
    // SAFETY: the keeper has one thread.
    match unsafe { fork() }? {
        ForkResult::Child => image.enter(),
        ForkResult::Parent { child } => {
            // The child does the same. Whichever comes first, the group exists from here on.
            let _ = setpgid(child, child);
            Ok(child)
        }
    }
}

/// Has the kernel send SIGKILL to `group` when the other end of a pipe closes.
///
/// With both ends so armed the group dies even if rfuzz and the keeper are killed together.
pub fn kill_group_on_hangup(pipe_end: BorrowedFd<'_>, group: Pid) {
    const F_SETSIG: i32 = 10;
    let fd = pipe_end.as_raw_fd();
    // SAFETY: these commands take plain integers.
    unsafe {
        libc::fcntl(fd, libc::F_SETOWN, -group.as_raw());
        libc::fcntl(fd, F_SETSIG, libc::SIGKILL);
        libc::fcntl(fd, libc::F_SETFL, libc::O_ASYNC);
    }
}

/// Returns false once the lifeline has closed.
fn wait_for_death(deaths: &SignalFd, lifeline: &PipeReader) -> bool {
    let mut events =
        [deaths.as_fd(), lifeline.as_fd()].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
    let _ = poll(&mut events, PollTimeout::NONE);
    if events[0].any() == Some(true) {
        let _ = deaths.read_signal();
    }
    events[1].any() == Some(false)
}

/// Reaps every child that has ended, and returns whether any is left.
fn reap(mut ended: impl FnMut(Pid, i32)) -> bool {
    loop {
        let mut status = 0;
        // SAFETY: `status` is valid for the call.
        match unsafe { libc::waitpid(-1, &raw mut status, libc::WNOHANG | libc::__WALL) } {
            ..0 => return false,
            0 => return true,
            pid => ended(Pid::from_raw(pid), status),
        }
    }
}

/// Each death hands the dead one's children to the keeper, so this reaches every generation.
fn kill_descendants() {
    let started = Instant::now();
    while reap(|_, _| ()) && started.elapsed() < KILL_PATIENCE {
        for child in procfs::children(getpid()) {
            let _ = kill(child, Signal::SIGKILL);
        }
        std::thread::sleep(started.elapsed() / 4 + Duration::from_micros(100));
    }
}
