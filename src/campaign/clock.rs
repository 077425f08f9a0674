//! The time by which the search makes its choices.
//!
//! With `-s` and `-E` a run must repeat exactly, so time is then worked out from the traces
//! instead of measured.

use std::time::{Duration, Instant};

use super::timeouts::Timeouts;
use crate::coverage;

const MODELLED_NANOS_PER_RUN: u64 = 20_000;
const MODELLED_NANOS_PER_HIT: u64 = 10;
/// No run is free, and weights divide by costs.
const LEAST_COST: Duration = Duration::from_nanos(100);
/// A gap between ticks counts as at most this many timeouts, or seconds if that is more. The rest
/// was a suspension, and the stage and the entry charged with it would be starved for far longer.
const LONGEST_GAP: u32 = 10;

/// Running sums. The difference of two readings is what happened between them.
#[derive(Clone, Copy, Debug, Default)]
pub struct Spent {
    pub runs: u64,
    pub time: Duration,
    pub reward: f64,
    pub timeouts: u64,
}

impl std::ops::Sub for Spent {
    type Output = Self;

    fn sub(self, earlier: Self) -> Self {
        Self {
            runs: self.runs - earlier.runs,
            time: self.time - earlier.time,
            reward: self.reward - earlier.reward,
            timeouts: self.timeouts - earlier.timeouts,
        }
    }
}

pub enum Clock {
    Measured {
        /// Up to the last tick.
        counted: Duration,
        last_tick: Instant,
        longest_gap: Duration,
    },
    Modelled {
        now: Duration,
        run_cost: Duration,
    },
}

impl Clock {
    pub fn new(repeatable: bool, timeouts: Timeouts) -> Self {
        if repeatable {
            Self::Modelled {
                now: Duration::ZERO,
                run_cost: Duration::ZERO,
            }
        } else {
            let timeout = timeouts.run.max(timeouts.hang).max(Duration::from_secs(1));
            Self::Measured {
                counted: Duration::ZERO,
                last_tick: Instant::now(),
                longest_gap: timeout.saturating_mul(LONGEST_GAP),
            }
        }
    }

    pub fn now(&self) -> Duration {
        match self {
            Self::Measured {
                counted,
                last_tick,
                longest_gap,
            } => *counted + last_tick.elapsed().min(*longest_gap),
            Self::Modelled { now, .. } => *now,
        }
    }

    /// Notes that the search is running at this moment.
    pub fn tick(&mut self, moment: Instant) {
        if let Self::Measured {
            counted,
            last_tick,
            longest_gap,
        } = self
        {
            *counted += (moment - std::mem::replace(last_tick, moment)).min(*longest_gap);
        }
    }

    /// Leaves out the time from the last tick to this moment.
    pub fn skip_to(&mut self, moment: Instant) {
        if let Self::Measured { last_tick, .. } = self {
            *last_tick = moment;
        }
    }

    /// The cost of a run that took `measured` and left `trace`.
    pub fn cost(&self, measured: Duration, trace: &[u8]) -> Duration {
        match self {
            Self::Measured { .. } => measured.max(LEAST_COST),
            Self::Modelled { .. } => {
                let hits: u64 = coverage::hits(trace)
                    .map(|(_, count)| u64::from(count))
                    .sum();
                Duration::from_nanos(MODELLED_NANOS_PER_RUN + hits * MODELLED_NANOS_PER_HIT)
            }
        }
    }

    /// Sets what each of the coming runs is taken to cost.
    pub fn expect(&mut self, cost: Duration) {
        if let Self::Modelled { run_cost, .. } = self {
            *run_cost = cost;
        }
    }

    pub fn count_runs(&mut self, runs: usize) {
        if let Self::Modelled { now, run_cost } = self {
            *now += *run_cost * runs as u32;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_suspension_counts_as_a_few_timeouts_and_skipped_time_not_at_all() {
        let (run, hang) = (Duration::from_millis(20), Duration::from_secs(2));
        let mut clock = Clock::new(
            false,
            Timeouts {
                run,
                usual: run,
                longest: run,
                hang,
                is_automatic: true,
            },
        );
        let woken = Instant::now() + Duration::from_secs(3600);
        clock.tick(woken);
        clock.skip_to(woken + hang);
        clock.tick(woken + hang * 2);
        assert_eq!(clock.now(), hang * (LONGEST_GAP + 1));
    }
}
