//! Standard output without the standard library's lock, which a blocked write would hold until exit.

use std::io::{self, IsTerminal, Stdout};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::{LazyLock, OnceLock};

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

static RESERVED: OnceLock<OwnedFd> = OnceLock::new();

/// Keeps stdout for this module. What mutators and the target print goes to stderr from now on.
pub fn reserve() -> io::Result<()> {
    if RESERVED.set(descriptor().try_clone_to_owned()?).is_ok() {
        nix::unistd::dup2_stdout(io::stderr())?;
    }
    Ok(())
}

fn descriptor() -> BorrowedFd<'static> {
    static SHARED: LazyLock<Stdout> = LazyLock::new(io::stdout);
    RESERVED.get().map_or_else(|| SHARED.as_fd(), AsFd::as_fd)
}

pub fn is_terminal() -> bool {
    descriptor().is_terminal()
}

/// Writes all of `bytes`, or as much as a closed stdout takes.
pub fn write(bytes: impl AsRef<[u8]>) {
    let mut rest = bytes.as_ref();
    while !rest.is_empty() {
        match nix::unistd::write(descriptor(), rest) {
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
    let mut watched = [PollFd::new(descriptor(), PollFlags::POLLOUT)];
    poll(&mut watched, timeout).is_ok_and(|ready| ready > 0)
}
