//! The socket to a mutator in another process, on which no wait is without a limit.

use std::io::{self, ErrorKind, Read, Write};
use std::net::Shutdown;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use crate::signals;
use crate::stopwatch::Stopwatch;

/// How often a wait looks at the clock and for a request to stop.
const POLL_INTERVAL: Duration = Duration::from_millis(50);

/// How long the other end may take.
#[derive(Clone, Copy)]
pub struct Timeouts {
    pub usual: Duration,
    /// Once a stop has been requested.
    pub when_stopping: Duration,
}

pub struct MutatorSocket {
    socket: UnixStream,
    timeouts: Timeouts,
    waited: Duration,
    stopwatch: Stopwatch,
}

impl MutatorSocket {
    /// Also gives the other end.
    pub fn open(timeouts: Timeouts) -> io::Result<(Self, OwnedFd)> {
        let (socket, theirs) = UnixStream::pair()?;
        socket.set_read_timeout(Some(POLL_INTERVAL))?;
        socket.set_write_timeout(Some(POLL_INTERVAL))?;
        let channel = Self {
            socket,
            timeouts,
            waited: Duration::ZERO,
            stopwatch: Stopwatch::start(),
        };
        Ok((channel, theirs.into()))
    }

    /// Starts the clock for all reads and writes from here on.
    pub fn begin(&mut self, timeouts: Timeouts) {
        self.timeouts = timeouts;
        self.waited = Duration::ZERO;
        self.stopwatch = Stopwatch::start();
    }

    pub fn close(&self) {
        let _ = self.socket.shutdown(Shutdown::Both);
    }

    fn has_time_at(&mut self, now: Instant) -> bool {
        self.waited += self.stopwatch.lap_at(now);
        if signals::stop_requested() {
            self.waited < self.timeouts.when_stopping
        } else {
            self.waited < self.timeouts.usual
        }
    }

    fn transfer(
        &mut self,
        mut step: impl FnMut(&UnixStream) -> io::Result<usize>,
    ) -> io::Result<usize> {
        while self.has_time_at(Instant::now()) {
            match step(&self.socket).map_err(|error| error.kind()) {
                Err(ErrorKind::WouldBlock | ErrorKind::Interrupted) => {}
                Ok(0) | Err(_) => return Err(io::Error::other("it crashed or exited")),
                Ok(len) => return Ok(len),
            }
        }
        Err(io::Error::other("it stalled"))
    }
}

impl Read for MutatorSocket {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.transfer(|mut socket| socket.read(buffer))
    }
}

impl Write for MutatorSocket {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.transfer(|mut socket| socket.write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_night_spent_suspended_is_no_stall_but_seconds_of_waiting_are() {
        let limit = Duration::from_secs(2);
        let (mut channel, _theirs) = MutatorSocket::open(Timeouts {
            usual: limit,
            when_stopping: limit,
        })
        .unwrap();
        let morning = Instant::now() + Duration::from_secs(8 * 3600);
        assert!(channel.has_time_at(morning));
        assert!(!(1..=40).all(|polls| channel.has_time_at(morning + POLL_INTERVAL * polls)));
    }
}
