//! Tells a store that has stalled from one that is slow, by how it has answered so far.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

/// What any request may take, however quick the earlier ones were.
const LEAST_ALLOWANCE: Duration = Duration::from_millis(800);
/// A request may also take this many times as long as the slowest recent one.
const SPREAD: u32 = 4;
/// An upload gets time for its body at this speed, which is about the lowest that the link can use.
const SLOW_LINE_BYTES_PER_MS: u64 = 50;

/// Kept by the thread that makes the requests, and read by the one that waits for it.
#[derive(Clone, Default)]
pub struct StallDetector(Arc<Mutex<Timings>>);

#[derive(Default)]
struct Timings {
    /// When the open request was sent, and how long it may take.
    open: Option<(Instant, Duration)>,
    last_answer: Option<Instant>,
    /// Fades with each quicker answer.
    slowest: Duration,
}

impl StallDetector {
    pub fn begin(&self, upload_bytes: usize) {
        let mut timings = self.lock();
        let transfer = Duration::from_millis(upload_bytes as u64 / SLOW_LINE_BYTES_PER_MS);
        let allowance = LEAST_ALLOWANCE + timings.slowest * SPREAD + transfer;
        timings.open = Some((Instant::now(), allowance));
    }

    /// A request that failed is no answer: a timeout must not pass for the store's usual pace.
    pub fn end(&self, was_answered: bool) {
        let mut timings = self.lock();
        if let Some((sent, _)) = timings.open.take().filter(|_| was_answered) {
            timings.slowest = sent.elapsed().max(timings.slowest * 7 / 8);
            timings.last_answer = Some(Instant::now());
        }
    }

    /// Whether a request is overdue at `now`, and none has been answered from `since` on.
    pub fn has_stalled(&self, since: Instant, now: Instant) -> bool {
        let timings = self.lock();
        let is_overdue = |(sent, allowance): (Instant, Duration)| now > sent + allowance;
        timings.open.is_some_and(is_overdue) && timings.last_answer.is_none_or(|last| last < since)
    }

    fn lock(&self) -> MutexGuard<'_, Timings> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether a request that follows one of `earlier_s` counts as stalled after `waited_s`.
    fn stalls(earlier_s: u64, upload_bytes: usize, waited_s: u64) -> bool {
        let stall_detector = StallDetector::default();
        stall_detector.lock().slowest = Duration::from_secs(earlier_s);
        stall_detector.begin(upload_bytes);
        let (sent, _) = stall_detector.lock().open.unwrap();
        stall_detector.has_stalled(sent, sent + Duration::from_secs(waited_s))
    }

    #[test]
    fn a_slow_store_and_a_large_upload_get_longer() {
        assert!(stalls(0, 100, 1));
        assert!(!stalls(2, 100, 8));
        assert!(!stalls(0, 1 << 20, 8));
    }

    #[test]
    fn an_answer_shows_life_and_a_failure_does_not() {
        for was_answered in [true, false] {
            let (stall_detector, stop) = (StallDetector::default(), Instant::now());
            stall_detector.begin(0);
            stall_detector.end(was_answered);
            let much_later = stop + Duration::from_secs(3600);
            assert!(!stall_detector.has_stalled(stop, much_later));
            stall_detector.begin(0);
            assert_eq!(stall_detector.has_stalled(stop, much_later), !was_answered);
        }
    }
}
