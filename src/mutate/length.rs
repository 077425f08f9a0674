//! Lets inputs grow only when the present lengths have stopped giving finds.
//!
//! Short inputs run faster, and a mutation is likelier to hit them where it counts.

use super::MutationContext;
use crate::batch::MAX_INPUT_LEN;
use crate::rng::Rng;

const FIRST_LIMIT: usize = 64;
/// An entry that is already past the limit may still grow by this much.
const LEAST_GROWTH: usize = 32;
/// The limit rises after this many runs without a new edge, for each byte of it.
const STALL_RUNS_PER_BYTE: u64 = 32;

pub struct LengthControl {
    limit: usize,
    fruitless_runs: u64,
}

impl Default for LengthControl {
    fn default() -> Self {
        Self {
            limit: FIRST_LIMIT,
            fruitless_runs: 0,
        }
    }
}

impl LengthControl {
    pub fn note(&mut self, runs: u64, found_edge: bool) {
        self.fruitless_runs = if found_edge {
            0
        } else {
            self.fruitless_runs + runs
        };
        if self.fruitless_runs > self.limit as u64 * STALL_RUNS_PER_BYTE {
            self.fruitless_runs = 0;
            self.limit = (self.limit + self.limit / 4).min(MAX_INPUT_LEN);
        }
    }

    /// Even under a high limit most batches grow little, which keeps them fast.
    pub fn restrict(&self, context: &mut MutationContext, len: usize, rng: &mut Rng) {
        let (growth, block_classes) = match rng.below(100) {
            0..70 => (128, 1),
            70..90 => (512, 2),
            90..98 => (4096, 3),
            _ => (context.max_len, 3),
        };
        let longest = self.limit.max(len + LEAST_GROWTH).min(len + growth);
        context.max_len = context.max_len.min(longest).max(context.min_len);
        context.block_classes = block_classes;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn limit_after(batches: usize, found_edge: bool) -> usize {
        let mut control = LengthControl::default();
        for _ in 0..batches {
            control.note(4096, found_edge);
        }
        control.limit
    }

    #[test]
    fn inputs_may_grow_only_when_new_edges_stop() {
        assert_eq!(limit_after(1000, true), FIRST_LIMIT);
        assert_eq!(limit_after(1, false), FIRST_LIMIT + FIRST_LIMIT / 4);
        assert_eq!(limit_after(100_000, false), MAX_INPUT_LEN);
    }
}
