//! The two descriptors of a forkserver, read with deadlines that a suspension does not use up.

use std::io::{self, PipeReader, PipeWriter, Read, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::thread;
use std::time::{Duration, Instant};

use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::poll::{PollFd, PollFlags, ppoll};

use crate::signals;

/// The longest sleep, and so the longest that a request to stop goes unseen.
const SLICE: Duration = Duration::from_millis(50);
/// A sleep that overran by more than the kernel's coarsest tick was suspended or starved.
const TICK: Duration = Duration::from_millis(12);
/// How many such sleeps of one wait are free. Later ones cost their nominal length.
const FREE_OVERRUNS: u32 = 4;
/// A yield that takes this long has met another process, or a run too slow to gain from it.
const SLOW_YIELD: Duration = Duration::from_micros(700);
/// The most runs that then go without one.
const LONGEST_REST: u32 = 1 << 14;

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

/// When to yield the core to a run, and not sleep. A sleeper is woken once for the pid and once for
/// the status, and needs a timer. But on a busy core, a yield gives away a whole time slice.
#[derive(Default)]
struct Yielding {
    rest_len: u32,
    rest_left: u32,
}

impl Yielding {
    fn is_due(&mut self) -> bool {
        let is_due = self.rest_left == 0;
        self.rest_left = self.rest_left.saturating_sub(1);
        is_due
    }

    fn note(&mut self, took: Duration) {
        if took < SLOW_YIELD {
            self.rest_len -= self.rest_len.div_ceil(16);
        } else {
            self.rest_len = (4 * self.rest_len + 4).min(LONGEST_REST);
            self.rest_left = self.rest_len;
        }
    }
}

pub struct Channel {
    control: PipeWriter,
    status: PipeReader,
    yielding: Yielding,
    /// Nothing has been read since the last word was sent.
    has_just_sent: bool,
}

impl Channel {
    /// Also returns the server's ends: control, then status.
    pub fn new() -> io::Result<(Self, [OwnedFd; 2])> {
        let (their_control, control) = io::pipe()?;
        let (status, their_status) = io::pipe()?;
        // A server that answers without reading must not block us once the pipe is full.
        for end in [control.as_fd(), status.as_fd()] {
            fcntl(end, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
        }
        let channel = Self {
            control,
            status,
            yielding: Yielding::default(),
            has_just_sent: false,
        };
        Ok((channel, [their_control.into(), their_status.into()]))
    }

    #[inline]
    pub fn send(&mut self, word: u32) -> Result<(), Silence> {
        self.has_just_sent = true;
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
            let took = self.wait(slice);
            match self.status.read(&mut buffer[*filled..]) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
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

    /// Lets the target run until it may have answered. Gives the time that this took.
    fn wait(&mut self, slice: Duration) -> Duration {
        let started = Instant::now();
        if std::mem::take(&mut self.has_just_sent) && self.yielding.is_due() {
            // Once for the server, and once for its child.
            thread::yield_now();
            thread::yield_now();
            let took = started.elapsed();
            self.yielding.note(took);
            return took;
        }
        let mut status = [PollFd::new(self.status.as_fd(), PollFlags::POLLIN)];
        // Whatever ends the sleep, the read that follows tells what has come.
        let _ = ppoll(&mut status, Some(slice.into()), None);
        started.elapsed()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn yielding_all_but_stops_on_a_busy_core_and_not_for_a_rare_slow_run() {
        let yields_with_one_slow_in = |period: u32| {
            let (mut yielding, mut yields) = (Yielding::default(), 0);
            for _ in 0..100_000 {
                if yielding.is_due() {
                    yields += 1;
                    yielding.note(SLOW_YIELD * u32::from(yields % period == 0));
                }
            }
            yields
        };
        assert!(yields_with_one_slow_in(1) < 20);
        assert!(yields_with_one_slow_in(4) < 100);
        assert!(yields_with_one_slow_in(50) > 90_000);
    }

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
