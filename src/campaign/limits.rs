//! Decides when a campaign is over.

use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::time::{Duration, Instant};
use std::{fmt, thread};

use crate::config;
use crate::signals;

/// `AFL_EXIT_WHEN_DONE` waits this long, so that a slow start is not taken for the end.
const LEAST_TIME_BEFORE_DONE: Duration = Duration::from_secs(5 * 60);
const IDLE_SHARE_WHEN_DONE: f64 = 0.75;

/// Travels as an error, so that `?` leaves any stage at once.
#[derive(Debug, PartialEq, Eq)]
pub enum Halt {
    Campaign,
    Entry,
}

impl fmt::Display for Halt {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("stopped")
    }
}

impl std::error::Error for Halt {}

impl Halt {
    /// Turns this halt into success, and lets every other error pass.
    pub fn absorb(self, result: anyhow::Result<()>) -> anyhow::Result<()> {
        match result {
            Err(error) if error.downcast_ref() == Some(&self) => Ok(()),
            other => other,
        }
    }
}

pub struct Limits {
    rules: config::Limits,
    start: Instant,
    last_find: Instant,
    runs: u64,
    /// Dropping it ends the thread that enforces `-V`.
    _alarm: Option<Sender<()>>,
}

impl Limits {
    pub fn start(rules: &config::Limits) -> Self {
        let start = Instant::now();
        let _alarm = rules.time.map(stop_after);
        Self {
            rules: rules.clone(),
            start,
            last_find: start,
            runs: 0,
            _alarm,
        }
    }

    pub fn note_find(&mut self) {
        self.last_find = Instant::now();
    }

    pub fn note_runs(&mut self, runs: u64) {
        self.runs = runs;
    }

    pub fn runs_left(&self) -> u64 {
        (self.rules.runs).map_or(u64::MAX, |most| most.saturating_sub(self.runs))
    }

    /// The reason to stop, if there is one.
    pub fn reached(&self, now: Instant, found_crash: bool) -> Option<&'static str> {
        let (age, idle) = (now - self.start, now - self.last_find);
        let is_done = || age > LEAST_TIME_BEFORE_DONE && idle > age.mul_f64(IDLE_SHARE_WHEN_DONE);
        if self.rules.time.is_some_and(|most| age >= most) {
            Some("Time limit was reached")
        } else if self.runs_left() == 0 {
            Some("Execution limit was reached")
        } else if self.rules.until_crash && found_crash {
            Some("Stopping at the first crash (AFL_BENCH_UNTIL_CRASH)")
        } else if self
            .rules
            .time_without_finds
            .is_some_and(|most| idle >= most)
        {
            Some("Stopping for want of finds (AFL_EXIT_ON_TIME)")
        } else if self.rules.until_done && is_done() {
            Some("Stopping for want of finds (AFL_EXIT_WHEN_DONE)")
        } else if signals::stop_requested() {
            Some("Stopping on request")
        } else {
            None
        }
    }
}

/// A thread, so that the limit also cuts short a run that has a long timeout.
fn stop_after(time: Duration) -> Sender<()> {
    let (alarm, cancelled) = mpsc::channel();
    // Without the thread the limit still holds, between runs.
    let _ = thread::Builder::new().spawn(move || {
        if cancelled.recv_timeout(time) == Err(RecvTimeoutError::Timeout) {
            signals::request_stop();
        }
    });
    alarm
}
