//! Decides when a campaign is over.

use std::fmt;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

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
    rules: config::LimitConfig,
    start: Instant,
    /// None until finds can be expected, so that a long dry run is not taken for a drought.
    last_find: Option<Instant>,
    runs: u64,
    alarm: Option<Alarm>,
}

impl Limits {
    pub fn start(rules: &config::LimitConfig) -> Self {
        Self {
            rules: rules.clone(),
            start: Instant::now(),
            last_find: None,
            runs: 0,
            alarm: rules.time.and_then(Alarm::after),
        }
    }

    /// Once this returns, `-V` requests no stop. Its alarm may ring after [`Self::reached`] has
    /// seen the limit.
    pub fn cancel_alarm(&mut self) {
        if let Some(Alarm { cancel, thread }) = self.alarm.take() {
            drop(cancel);
            let _ = thread.join();
        }
    }

    pub fn note_find(&mut self) {
        self.last_find = Some(Instant::now());
    }

    pub fn note_runs(&mut self, runs: u64) {
        self.runs = runs;
    }

    pub fn runs_left(&self) -> u64 {
        (self.rules.runs).map_or(u64::MAX, |most| most.saturating_sub(self.runs))
    }

    /// The reason to stop, if there is one.
    pub fn reached(&self, now: Instant, found_crash: bool) -> Option<&'static str> {
        let age = now - self.start;
        let idle = self.last_find.map_or(Duration::ZERO, |find| now - find);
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

/// Enforces `-V` from a thread, so that it also cuts short a run that has a long timeout.
struct Alarm {
    /// Dropping it ends the thread.
    cancel: Sender<()>,
    thread: JoinHandle<()>,
}

impl Alarm {
    /// None if no thread can be had. The limit then still holds between runs.
    fn after(time: Duration) -> Option<Self> {
        let (cancel, cancelled) = mpsc::channel();
        let ring = move || {
            if cancelled.recv_timeout(time) == Err(RecvTimeoutError::Timeout) {
                signals::request_stop();
            }
        };
        let thread = thread::Builder::new().spawn(ring).ok()?;
        Some(Self { cancel, thread })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether `AFL_EXIT_WHEN_DONE` ends a campaign of this age, with its last find at this age.
    fn is_done(minutes: u64, last_find: Option<u64>) -> bool {
        let mut limits = Limits::start(&config::LimitConfig {
            until_done: true,
            ..config::LimitConfig::default()
        });
        let start = limits.start;
        let at = |minutes: u64| start + Duration::from_secs(60 * minutes);
        limits.last_find = last_find.map(at);
        let reason = limits.reached(at(minutes), false);
        reason.is_some_and(|reason| reason.contains("AFL_EXIT_WHEN_DONE"))
    }

    #[test]
    fn done_is_three_quarters_of_the_run_without_a_find_after_five_minutes() {
        assert!(is_done(6, Some(1)));
        assert!(!is_done(6, Some(2)));
        assert!(!is_done(4, Some(0)));
    }

    #[test]
    fn a_long_dry_run_is_no_drought() {
        assert!(!is_done(60, None));
    }
}
