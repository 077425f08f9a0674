//! Runs a stage's inputs, in batches where it can.

use std::time::Duration;

use anyhow::Result;

use super::{Evaluator, Find, Source};
use crate::batch::Batch;
use crate::campaign::clock::Clock;
use crate::coverage::{self, Novelty};
use crate::target::{Notable, Run, Verdict};

/// A slow target gets this many runs in a batch instead, if they fit in this time.
const SLOW_BATCH_RUNS: usize = 8;
const SLOW_BATCH_TIME: Duration = Duration::from_millis(50);
/// A sample is dropped once it has taken this many times as long as expected.
const MAX_OVERRUN: u32 = 4;
/// Stands for the hash of a run that ended otherwise than the queue's entries do.
pub const NO_HASH: u64 = 0;

/// What a stage needs of a batch, beyond its finds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Need {
    /// Random mutants: when timeouts or crashes make them slow, the rest may be dropped.
    Sample,
    /// As `Sample`, for inputs far longer than the entry. They get more time, and one that outlasts
    /// it is dropped: it is slow for its length, which says nothing of a hang.
    Bulk,
    Every,
    /// Every input, and its hash in [`Evaluator::hashes`].
    Hashes,
}

impl Evaluator<'_> {
    /// How many mutants of the entry to put in the next batch.
    pub fn batch_size(&self) -> usize {
        // Mutants can be far slower than their parent, so a fresh entry starts with few.
        let most = (64 + 2 * self.entry().effort.runs).min(Batch::MAX_INPUTS as u64);
        let least = self.runs_in(SLOW_BATCH_TIME).clamp(1, SLOW_BATCH_RUNS);
        self.runs_in(Batch::TIME).max(least).min(most as usize)
    }

    /// Runs and judges a batch. Returns how many of its inputs ran.
    pub fn evaluate(
        &mut self,
        batch: &Batch,
        need: Need,
        source: impl Fn(usize) -> Source<'static>,
    ) -> Result<usize> {
        self.finds.clear();
        self.hashes.clear();
        let expected = Batch::TIME.max(self.entry().cost * batch.len() as u32);
        let (start, mut next) = (self.clock.now(), 0);
        while next < batch.len() {
            self.checkpoint()?;
            let passes_limit = self.limits.runs_left() < (batch.len() - next) as u64;
            // Only whole traces are hashed in a batch.
            let leaves_out_edges = need == Need::Hashes && self.parent.varies;
            next = if passes_limit || leaves_out_edges || self.executors.needs_single_runs() {
                let (hash, find) = self.evaluate_one(batch.get(next), need, source(next))?;
                self.hashes.push(hash);
                self.finds.extend(find.map(|find| (next, find)));
                next + 1
            } else {
                self.run_until_notable(batch, next, need, &source)?
            };
            if matches!(need, Need::Sample | Need::Bulk)
                && self.clock.now() - start > expected * MAX_OVERRUN
            {
                break;
            }
        }
        self.queue.corpus.paths.record(&self.hashes);
        Ok(next)
    }

    /// The last batch's finds, each with its index.
    pub fn finds(&self) -> &[(usize, Find)] {
        &self.finds
    }

    pub fn hashes(&self) -> &[u64] {
        &self.hashes
    }

    /// Runs one input for its [`Self::trace`], and returns its hash. New coverage is not queued,
    /// but a crash or a hang is still saved.
    pub fn probe(&mut self, input: &[u8], source: Source) -> Result<u64> {
        self.checkpoint()?;
        let run = self.run_saving_crash(input, self.executors.timeouts.run, source)?;
        if run.verdict == Verdict::Timeout && self.policy.judges_probe_timeouts {
            return self.judge(input, run, source).map(|_| NO_HASH);
        }
        Ok(self.hash_of(run.verdict))
    }

    /// One run, of which nothing but a crash is judged.
    pub(super) fn run_saving_crash(
        &mut self,
        input: &[u8],
        timeout: Duration,
        source: Source,
    ) -> Result<Run> {
        let run = self.executors.run(input, timeout)?;
        self.count_runs(1);
        self.judge_crash(input, run, source)?;
        Ok(run)
    }

    pub fn trace(&self) -> &[u8] {
        self.executors.trace()
    }

    /// The stable edges of the last run that the fewest entries hit.
    pub fn rarest_edges(&self) -> Vec<u32> {
        let stable = coverage::hits(self.trace()).map(|(edge, _)| edge);
        let stable = stable.filter(|edge| !self.feedbacks.unstable_edges.contains(edge));
        let counted =
            Vec::from_iter(stable.map(|edge| (self.corpus().entries_hitting(edge), edge)));
        let fewest = counted.iter().map(|&(count, _)| count).min();
        let rarest = counted.iter().filter(|&&(count, _)| Some(count) == fewest);
        rarest.map(|&(_, edge)| edge).collect()
    }

    /// Queues the input just probed, if it is new after all.
    pub fn judge_probe(&mut self, input: &[u8], source: Source) -> Result<()> {
        if self.novelty() != Novelty::None {
            self.evaluate_one(input, Need::Every, source)?;
        }
        Ok(())
    }

    /// Returns the index of the first input that has not run.
    fn run_until_notable(
        &mut self,
        batch: &Batch,
        from: usize,
        need: Need,
        source: impl Fn(usize) -> Source<'static>,
    ) -> Result<usize> {
        let hashed = need == Need::Hashes || self.queue.corpus.paths.is_wanted();
        let timeout = self.timeout_for(need);
        let hashes = hashed.then_some(&mut self.hashes);
        let notable =
            (self.executors.target).run_batch(batch, from, &self.feedbacks, timeout, hashes)?;
        let next = notable.map_or(batch.len(), |notable| notable.index + 1);
        self.count_runs(next - from);
        self.executors.requested += (next - from) as u64;
        if next - from > 1 || notable.is_none() {
            self.parent.timeouts_in_a_row = 0;
        }
        if hashed {
            self.hashes.resize(next, NO_HASH);
        }
        if let Some(Notable { index, run }) = notable {
            if hashed && !self.objective.is_expected(run.verdict) {
                self.hashes[index] = NO_HASH;
            }
            if self.should_judge(run, need, timeout) {
                let find = self.judge(batch.get(index), run, source(index))?;
                self.finds.extend(find.map(|find| (index, find)));
            }
        }
        self.keep_unconfirmed()?;
        Ok(next)
    }

    pub(super) fn evaluate_one(
        &mut self,
        input: &[u8],
        need: Need,
        source: Source,
    ) -> Result<(u64, Option<Find>)> {
        let timeout = self.timeout_for(need);
        let mut run = self.executors.run(input, timeout)?;
        self.count_runs(1);
        if !self.should_judge(run, need, timeout) {
            return self.keep_unconfirmed().map(|()| (NO_HASH, None));
        }
        if run.verdict == Verdict::Ok && self.novelty() == Novelty::NewEdge {
            // A fork is slower than a rewound run, so it is never hurried.
            let timeout = timeout.max(self.executors.timeouts.run);
            run = self.executors.confirm(input, run, timeout)?;
        }
        let hash = self.hash_of(run.verdict);
        let find = self.judge(input, run, source)?;
        self.keep_unconfirmed()?;
        Ok((hash, find))
    }

    /// False for a timeout of [`Need::Bulk`]. Any other timeout is charged to the objective.
    fn should_judge(&mut self, run: Run, need: Need, timeout: Duration) -> bool {
        match (run.verdict, need) {
            (Verdict::Timeout, Need::Bulk) => return false,
            (Verdict::Timeout, _) => self.objective.time_in_timeouts += timeout,
            _ => {}
        }
        true
    }

    fn timeout_for(&self, need: Need) -> Duration {
        let timeouts = &self.executors.timeouts;
        match (need, &self.clock) {
            (Need::Sample, Clock::Measured { .. })
                if self.objective.should_hurry(self.clock.now()) =>
            {
                timeouts.hurried(self.entry().cost)
            }
            (Need::Bulk, _) => timeouts.bulk(),
            _ => timeouts.run,
        }
    }

    pub(super) fn count_runs(&mut self, runs: usize) {
        self.spent.runs += runs as u64;
        self.clock.count_runs(runs);
    }
}
