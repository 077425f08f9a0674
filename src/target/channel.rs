//! The two descriptors of a forkserver, read with deadlines that a suspension does not use up.
//!
//! Answers come over a socket, not a pipe: its receive timeout lets one system call wait for a
//! run's pid and status together, with no `poll`.

use std::io::{self, PipeWriter, Write};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::sys::socket::{MsgFlags, recv};

use crate::signals;

/// The longest sleep, and so the longest that a request to stop goes unseen.
const SLICE: Duration = Duration::from_millis(50);
/// A sleep that overran by more than the kernel's coarsest tick was suspended or starved.
const TICK: Duration = Duration::from_millis(12);
/// How many such sleeps of one wait are free. Later ones cost their nominal length.
const FREE_OVERRUNS: u32 = 4;

/// Why fewer bytes came than were asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Silence {
    Expired,
    StopRequested,
    Closed,
}

/// Time to wait, of which only the time that rfuzz was running is spent.
pub struct Budget {
    total: Duration,
    spent: Duration,
    overruns: u32,
}

impl Budget {
    pub fn new(total: Duration) -> Self {
        Self {
            total,
            spent: Duration::ZERO,
            overruns: 0,
        }
    }

    pub fn spent(&self) -> Duration {
        self.spent
    }

    fn next_slice(&self) -> Option<Duration> {
        let left = self.total.saturating_sub(self.spent);
        (!left.is_zero()).then(|| left.clamp(Duration::from_millis(1), SLICE))
    }

    fn charge(&mut self, slice: Duration, took: Duration) {
        if took <= slice + TICK {
            self.spent += took;
            return;
        }
        self.overruns += 1;
        if self.overruns > FREE_OVERRUNS {
            self.spent += slice;
        }
    }
}

pub struct Channel {
    control: PipeWriter,
    status: UnixStream,
    /// The socket's receive timeout, set only when it changes.
    slice: Duration,
}

impl Channel {
    /// Also returns the server's ends: control, then status.
    pub fn new() -> io::Result<(Self, [OwnedFd; 2])> {
        let (their_control, control) = io::pipe()?;
        // A server that answers without reading must not block us once the pipe is full.
        fcntl(&control, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
        let (status, their_status) = UnixStream::pair()?;
        let channel = Self {
            control,
            status,
            slice: Duration::ZERO,
        };
        Ok((channel, [their_control.into(), their_status.into()]))
    }

    #[inline]
    pub fn send(&mut self, word: u32) -> Result<(), Silence> {
        let sent = self.control.write_all(&word.to_ne_bytes());
        sent.map_err(|_| Silence::Closed)
    }

    /// Reads until `filled` reaches the end of `buffer`. After a silence it can be called again.
    pub fn fill(
        &mut self,
        buffer: &mut [u8],
        filled: &mut usize,
        budget: &mut Budget,
    ) -> Result<(), Silence> {
        while *filled < buffer.len() {
            let slice = budget.next_slice().ok_or(Silence::Expired)?;
            self.set_slice(slice)?;
            let started = Instant::now();
            let received = recv(
                self.status.as_raw_fd(),
                &mut buffer[*filled..],
                MsgFlags::MSG_WAITALL,
            );
            let took = started.elapsed();
            match received {
                Err(Errno::EAGAIN | Errno::EINTR) => {}
                Ok(0) | Err(_) => return Err(Silence::Closed),
                Ok(count) => *filled += count,
            }
            if *filled == buffer.len() {
                budget.spent += took.min(slice + TICK);
            } else if signals::stop_requested() {
                return Err(Silence::StopRequested);
            } else {
                budget.charge(slice, took);
            }
        }
        Ok(())
    }

    fn set_slice(&mut self, slice: Duration) -> Result<(), Silence> {
        if self.slice != slice {
            let set = self.status.set_read_timeout(Some(slice));
            set.map_err(|_| Silence::Closed)?;
            self.slice = slice;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_suspension_is_not_charged_but_every_wait_still_ends() {
        let mut budget = Budget::new(Duration::from_millis(120));
        budget.charge(SLICE, Duration::from_secs(3600));
        assert_eq!(budget.spent(), Duration::ZERO);

        let mut sleeps = 0;
        while let Some(slice) = budget.next_slice() {
            budget.charge(slice, Duration::from_secs(1));
            sleeps += 1;
        }
        assert_eq!(sleeps, (FREE_OVERRUNS - 1) + 3);
    }
}
