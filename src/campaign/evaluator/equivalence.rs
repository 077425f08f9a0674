//! Tells whether another input has the entry's coverage, and lets one that has take its place.

use std::rc::Rc;

use anyhow::Result;

use super::{Evaluator, NO_HASH, Source};
use crate::campaign::policy::Repeats;
use crate::coverage;
use crate::target::{Run, Verdict};

impl Evaluator<'_> {
    /// The hash of every input with the coverage of the entry, whose bytes these are.
    pub fn entry_hash(&mut self, data: &[u8]) -> Result<u64> {
        let recorded = self.entry().hash;
        let is_calibrated = self.entry().metadata.calibrated_in_full;
        if !self.policy.ignores_unstable_edges || (is_calibrated && !self.parent.varies) {
            return Ok(recorded);
        }
        self.checkpoint()?;
        let timeout = self.executors.timeouts.calibration();
        let run = self.run_saving_crash(data, timeout, Source::at(0))?;
        if !self.objective.is_expected(run.verdict) {
            return Ok(recorded);
        }
        if is_calibrated {
            return Ok(self.hash_of(run.verdict));
        }
        self.calibrate_in_full(data, run)?;
        Ok(match self.parent.varies {
            true => self.stable_hash(&self.first_trace),
            false => recorded,
        })
    }

    /// One repeat, which is all that a find gets, misses most of the edges that vary.
    fn calibrate_in_full(&mut self, data: &[u8], run: Run) -> Result<()> {
        let varying = self.policy.calibration.varying;
        let repeats = Repeats {
            stable: varying,
            varying,
        };
        let (again, _) = self.calibrate_entry(data, run, repeats, Source::at(0))?;
        let has_drifted =
            again.hash != self.entry().hash && !self.feedbacks.unstable_edges.is_empty();
        self.parent.varies |= again.variable || has_drifted;
        self.entry_mut().variable = self.parent.varies;
        self.entry_mut().metadata.calibrated_in_full = true;
        Ok(())
    }

    /// Gives the entry these bytes if they still have this hash, as the file must not lose coverage
    /// to a fluke.
    pub fn replace_entry(&mut self, data: &[u8], hash: u64) -> Result<Option<Rc<[u8]>>> {
        let Some(run) = self.run_for_hash(data, hash)? else {
            return Ok(None);
        };
        self.store.replace_entry(self.parent.id, data)?;
        self.imports.peers.note_own(data);
        let (index, trace) = (self.parent.index, self.executors.trace());
        let entry = &mut self.queue.corpus[index];
        entry.hash = coverage::hash(trace);
        if self.policy.times_replacements && !run.duration.is_zero() {
            entry.cost = entry.cost.min(self.clock.cost(run.duration, trace));
        }
        self.queue.corpus.shorten(index, data.len(), trace);
        Ok(Some(self.queue.remember(index, data)))
    }

    /// A run of these bytes that gives this hash. Not every edge that varies is known to.
    fn run_for_hash(&mut self, data: &[u8], hash: u64) -> Result<Option<Run>> {
        const TRIES_IF_VARYING: usize = 4;
        let tries = match self.parent.varies {
            true => TRIES_IF_VARYING,
            false => 1,
        };
        let timeout = self.executors.timeouts.calibration();
        for _ in 0..tries {
            let run = self.run_saving_crash(data, timeout, Source::at(0))?;
            if hash != NO_HASH && self.hash_of(run.verdict) == hash {
                return Ok(Some(run));
            }
        }
        Ok(None)
    }

    /// Whether these bytes run in under half the entry's time.
    pub fn is_much_faster(&mut self, data: &[u8]) -> Result<bool> {
        let run = self.run_saving_crash(data, self.executors.timeouts.run, Source::at(0))?;
        let cost = self.clock.cost(run.duration, self.executors.trace());
        let is_timed = run.verdict == Verdict::Ok && !run.duration.is_zero();
        Ok(is_timed && cost * 2 < self.entry().cost)
    }

    /// Of the last run.
    pub(super) fn hash_of(&self, verdict: Verdict) -> u64 {
        match self.objective.is_expected(verdict) {
            true if self.parent.varies => self.stable_hash(self.trace()),
            true => coverage::hash(self.trace()),
            false => NO_HASH,
        }
    }

    pub(super) fn stable_hash(&self, trace: &[u8]) -> u64 {
        let mut stable = trace.to_vec();
        for &edge in &self.feedbacks.unstable_edges {
            if let Some(count) = stable.get_mut(edge as usize) {
                *count = 0;
            }
        }
        coverage::hash(&stable)
    }
}
