//! Edges and speed over the whole run, in bounded memory.

use crate::status::{Phase, Snapshot};

/// Enough for two points in each cell of a very wide chart.
const MAX_SAMPLES: usize = 512;
const FIRST_INTERVAL_MS: u64 = 200;

#[derive(Clone, Copy)]
pub struct Sample {
    pub time_ms: u64,
    pub edges: f64,
    pub speed: f64,
}

#[derive(Default)]
pub struct Timeline {
    samples: Vec<Sample>,
    halvings: u32,
}

impl Timeline {
    pub fn record(&mut self, snapshot: &Snapshot) {
        let time_ms = snapshot.timing.run_time_ms;
        let interval = FIRST_INTERVAL_MS << self.halvings;
        let last = self.samples.last();
        if snapshot.phase != Phase::Fuzzing
            || last.is_some_and(|last| time_ms < last.time_ms + interval)
        {
            return;
        }
        if self.samples.len() == MAX_SAMPLES {
            self.halve();
        }
        self.samples.push(Sample {
            time_ms,
            edges: f64::from(snapshot.coverage.edges_found),
            speed: snapshot.runs.per_second,
        });
    }

    pub fn samples(&self) -> &[Sample] {
        &self.samples
    }

    fn halve(&mut self) {
        let merge = |pair: &[Sample]| Sample {
            speed: f64::midpoint(pair[0].speed, pair[1].speed),
            ..pair[0]
        };
        self.samples = self.samples.chunks_exact(2).map(merge).collect();
        self.halvings += 1;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_month_fits_in_bounded_memory_and_keeps_both_ends() {
        let mut history = Timeline::default();
        let mut snapshot = Snapshot {
            phase: Phase::Fuzzing,
            ..Snapshot::default()
        };
        let month_ms = 30 * 86_400_000;
        for time_ms in (0..month_ms).step_by(10_000) {
            snapshot.timing.run_time_ms = time_ms;
            history.record(&snapshot);
        }
        let samples = history.samples();
        assert!((MAX_SAMPLES / 2..=MAX_SAMPLES).contains(&samples.len()));
        assert_eq!(samples[0].time_ms, 0);
        assert!(samples[samples.len() - 1].time_ms > month_ms / 100 * 99);
    }
}
