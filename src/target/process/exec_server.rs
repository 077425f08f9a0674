//! A forkserver for programs that have none: each run is a fork and an `execve`.

use nix::errno::Errno;
use nix::sys::signal::{Signal, kill};
use nix::unistd::{ForkResult, Pid, fork};

use super::helper::exit;
use super::{CONTROL_FD, STATUS_FD};

/// Serves requests for ever. Returns only in each new child, which is to execute the target.
pub fn serve(stops_itself: bool) -> nix::Result<()> {
    // An instrumented target that found these would start a forkserver of its own.
    for fd in [CONTROL_FD, STATUS_FD] {
        // SAFETY: this command takes a plain integer.
        Errno::result(unsafe { libc::fcntl(fd, libc::F_SETFD, libc::FD_CLOEXEC) })?;
    }
    let mut connected = send(0);
    while connected && receive() {
        // SAFETY: this process has one thread.
        match unsafe { fork() }? {
            ForkResult::Child => return Ok(()),
            ForkResult::Parent { child } => {
                connected =
                    send(child.as_raw() as u32) && send(finish(child, stops_itself)? as u32);
            }
        }
    }
    exit(0)
}

/// Writes a word as a forkserver does, and returns whether it went.
pub fn send(word: u32) -> bool {
    // SAFETY: the word is valid for its four bytes.
    unsafe { libc::write(STATUS_FD, (&raw const word).cast(), 4) == 4 }
}

fn receive() -> bool {
    let mut request = 0u32;
    // SAFETY: the word is valid for its four bytes.
    unsafe { libc::read(CONTROL_FD, (&raw mut request).cast(), 4) == 4 }
}

/// A persistent loop stops itself after its first input even with no forkserver of its own.
fn finish(child: Pid, stops_itself: bool) -> nix::Result<i32> {
    let status = wait(child, if stops_itself { libc::WUNTRACED } else { 0 })?;
    if !libc::WIFSTOPPED(status) {
        return Ok(status);
    }
    kill(child, Signal::SIGKILL)?;
    wait(child, 0).map(|_| 0)
}

fn wait(child: Pid, options: i32) -> nix::Result<i32> {
    let mut status = 0;
    // SAFETY: `status` is valid for the call.
    Errno::result(unsafe { libc::waitpid(child.as_raw(), &raw mut status, options) })?;
    Ok(status)
}
