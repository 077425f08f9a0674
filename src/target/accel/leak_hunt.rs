//! Decides how often a persistent loop is checked for leaks.
//!
//! Checks are slow, so most are put off. When one finds a leak that the last input did not cause,
//! a hunt begins, in which every input is checked.

use crate::log;

/// The share of a persistent loop's time that checks may take outside a hunt.
const USUAL_PERCENT: u32 = 5;
/// A leak that takes several inputs is never pinned on one, so hunts have limits.
const HUNT_RUNS: u64 = 5000;
const MAX_FAILED_HUNTS: u32 = 4;

#[derive(Default)]
pub struct LeakHunt {
    /// The count of runs up to which every input gets a check.
    ends: Option<u64>,
    failed: u32,
}

impl LeakHunt {
    /// The share of the time that checks may take now.
    pub fn check_percent(&self) -> u32 {
        self.ends.map_or(USUAL_PERCENT, |_| 100)
    }

    /// Gives up a hunt that has had its runs, and says whether it did.
    pub fn expire(&mut self, runs: u64) -> bool {
        if self.ends.take_if(|end| runs > *end).is_none() {
            return false;
        }
        self.failed += 1;
        if self.failed == 1 {
            log::warn(
                "The target has leaked memory, but no input has yet done so alone in a new process",
            );
        }
        true
    }

    /// Takes the result of running a suspected input alone in a new process.
    pub fn note_rerun(&mut self, has_leaked: bool, runs: u64) {
        if has_leaked {
            (self.ends, self.failed) = (None, self.failed.min(1));
        } else if self.ends.is_none() && self.failed < MAX_FAILED_HUNTS {
            self.ends = Some(runs + HUNT_RUNS);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hunt_ends_when_the_input_is_found() {
        let mut hunt = LeakHunt::default();
        hunt.note_rerun(false, 0);
        assert_eq!(hunt.check_percent(), 100);
        hunt.note_rerun(true, 1);
        assert_eq!(hunt.check_percent(), USUAL_PERCENT);
    }

    #[test]
    fn hunts_that_keep_failing_are_given_up() {
        let mut hunt = LeakHunt::default();
        let was_hunting = |_: &u32| {
            hunt.note_rerun(false, 0);
            assert!(!hunt.expire(HUNT_RUNS));
            hunt.expire(HUNT_RUNS + 1)
        };
        assert_eq!((0..10).filter(was_hunting).count(), 4);
    }
}
