//! Standard output without the standard library's lock, which a blocked write would hold until exit.

use std::io::IsTerminal;
use std::os::fd::AsFd;

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

pub fn is_terminal() -> bool {
    std::io::stdout().is_terminal()
}

/// Writes all of `bytes`, or as much as a closed stdout takes.
pub fn write(bytes: impl AsRef<[u8]>) {
    let mut rest = bytes.as_ref();
    while !rest.is_empty() {
        match nix::unistd::write(std::io::stdout(), rest) {
            Ok(written) if written > 0 => rest = &rest[written..],
            Err(Errno::EINTR) => {}
            Err(Errno::EAGAIN) => _ = wait_for_room(PollTimeout::NONE),
            _ => return,
        }
    }
}

/// Whether a write would return at once.
pub fn has_room() -> bool {
    wait_for_room(PollTimeout::ZERO)
}

pub fn wait_for_room(timeout: PollTimeout) -> bool {
    let stdout = std::io::stdout();
    let mut watched = [PollFd::new(stdout.as_fd(), PollFlags::POLLOUT)];
    poll(&mut watched, timeout).is_ok_and(|ready| ready > 0)
}
