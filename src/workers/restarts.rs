//! How soon a worker is started again, and when that has become hopeless.

use std::time::Duration;

const FIRST_BACK_OFF: Duration = Duration::from_millis(250);
const LONGEST_BACK_OFF: Duration = Duration::from_secs(60);
/// A worker that was killed is not at fault, so little is gained by waiting.
const LONGEST_BACK_OFF_IF_KILLED: Duration = Duration::from_secs(2);
/// Fuzzing for this long wipes out a worker's record.
pub const HEALTHY_AFTER: Duration = Duration::from_secs(30);
/// So many failures in a row mean that the fault is permanent.
const HOPELESS_FAILURES: u32 = 3;
/// So many kills in a row before any fuzzing are no accident: the OOM killer is the likely cause.
const HOPELESS_KILLS: u32 = 20;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum DeathCause {
    /// An error or a crash of its own.
    Failure,
    /// A signal from outside, or from the parent because it hung.
    Killed,
}

/// A worker's deaths since it was last healthy.
#[derive(Default)]
pub struct RestartRecord {
    deaths: u32,
    failures: u32,
    kills_while_starting: u32,
    /// What began the present trouble: later errors are often its mere consequences.
    first_error: Option<String>,
}

impl RestartRecord {
    /// Returns the pause before the next start.
    pub fn note_death(&mut self, cause: DeathCause, has_fuzzed: bool, error: String) -> Duration {
        let pause = FIRST_BACK_OFF.saturating_mul(2u32.saturating_pow(self.deaths));
        self.deaths = self.deaths.saturating_add(1);
        match cause {
            DeathCause::Failure => {
                if self.failures == 0 {
                    self.first_error = Some(error);
                }
                self.failures += 1;
                return pause.min(LONGEST_BACK_OFF);
            }
            DeathCause::Killed if has_fuzzed => {
                *self = Self {
                    deaths: self.deaths,
                    ..Self::default()
                };
            }
            DeathCause::Killed => {
                self.kills_while_starting += 1;
                self.first_error.get_or_insert(error);
            }
        }
        pause.min(LONGEST_BACK_OFF_IF_KILLED)
    }

    /// Why this worker cannot be kept running, once that is plain.
    pub fn hopeless(&self) -> Option<&str> {
        let is_hopeless =
            self.failures >= HOPELESS_FAILURES || self.kills_while_starting >= HOPELESS_KILLS;
        self.first_error.as_deref().filter(|_| is_hopeless)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn after_failures_the_pause_doubles_up_to_a_minute_and_the_first_error_is_kept() {
        let mut record = RestartRecord::default();
        let mut fail = |count: u32| record.note_death(DeathCause::Failure, true, count.to_string());
        let pauses: Vec<u128> = (0..40).map(|count| fail(count).as_millis()).collect();
        assert_eq!(pauses[..3], [250, 500, 1000]);
        assert_eq!(pauses[8..], [60_000; 32]);
        assert_eq!(record.hopeless(), Some("0"));
    }

    #[test]
    fn an_error_that_the_worker_got_over_is_not_blamed_for_later_kills() {
        let mut record = RestartRecord::default();
        record.note_death(DeathCause::Failure, false, "disk full".into());
        for kill in 0..=HOPELESS_KILLS {
            record.note_death(DeathCause::Killed, kill == 0, "killed".into());
        }
        assert_eq!(record.hopeless(), Some("killed"));
    }

    #[test]
    fn kills_are_hopeless_only_if_the_worker_never_gets_to_fuzz() {
        let mut record = RestartRecord::default();
        for kill in 0..=3600 {
            let pause = record.note_death(DeathCause::Killed, kill % 10 == 0, "killed".into());
            assert!(pause <= Duration::from_secs(2) && record.hopeless().is_none());
        }
        for _ in 0..HOPELESS_KILLS {
            record.note_death(DeathCause::Killed, false, "killed".into());
        }
        assert_eq!(record.hopeless(), Some("killed"));
    }
}
