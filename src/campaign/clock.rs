//! The time by which the search makes its choices.
//!
//! With `-s` and `-E` a run must repeat exactly, so time is then worked out from the traces
//! instead of measured.

use std::time::{Duration, Instant};

use crate::coverage;

const MODELLED_NANOS_PER_RUN: u64 = 20_000;
const MODELLED_NANOS_PER_HIT: u64 = 10;
/// No run is free, and weights divide by costs.
const LEAST_COST: Duration = Duration::from_nanos(100);

pub enum Clock {
    Measured { start: Instant },
    Modelled { now: Duration, run_cost: Duration },
}

impl Clock {
    pub fn new(repeatable: bool) -> Self {
        if repeatable {
            Self::Modelled {
                now: Duration::ZERO,
                run_cost: Duration::ZERO,
            }
        } else {
            Self::Measured {
                start: Instant::now(),
            }
        }
    }

    pub fn now(&self) -> Duration {
        match self {
            Self::Measured { start } => start.elapsed(),
            Self::Modelled { now, .. } => *now,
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
