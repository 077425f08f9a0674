//! Runs what a harness's own `LLVMFuzzerCustomMutator` and `LLVMFuzzerCustomCrossOver` make.

use std::time::Duration;

use anyhow::Result;

use super::odds::Odds;
use super::{Workbench, context};
use crate::campaign::lab::{Lab, Need, Source, Subject};
use crate::mutate::MutationContext;
use crate::plugin::harness::{HarnessMutator, Request};

/// libFuzzer's default, which such mutators are written for. Longer entries raise it.
const USUAL_MAX_LEN: usize = 4096;

pub struct Harness {
    mutator: HarnessMutator,
    /// For `LLVMFuzzerMutate`.
    odds: Odds,
}

impl Harness {
    pub fn start(lab: &Lab) -> Result<Option<Self>> {
        let info = lab.runner.executor.info();
        if !info.has_harness_mutator {
            return Ok(None);
        }
        let mutator = HarnessMutator::start(&lab.config.target, &info.path)?;
        Ok(mutator.map(|mutator| Self {
            mutator,
            odds: Odds::new(false),
        }))
    }

    /// Whether inputs have a form that only the harness knows how to keep.
    pub fn knows_best(&self) -> bool {
        self.mutator.replaces_havoc()
    }

    pub fn run(
        &mut self,
        lab: &mut Lab,
        bench: &mut Workbench,
        subject: &Subject,
        time: Duration,
    ) -> Result<()> {
        let Workbench {
            rng,
            vocabulary,
            mutant,
            batch,
            ..
        } = bench;
        let (search, start) = (&lab.config.search, lab.tally());
        let limits = context(search, vocabulary);
        self.odds.prepare(&limits, false);
        lab.enter("harness");
        while lab.since(start).time < time {
            let donor = lab.queue.donor(subject.index, &lab.store, rng)?;
            let request = Request {
                input: &subject.data,
                other: donor.as_ref().map_or(&[], |(_, donor)| donor),
                count: lab.batch_size(),
                max_len: search
                    .max_len
                    .min(USUAL_MAX_LEN.max(2 * subject.data.len())),
                seed: rng.bits() as u32,
            };
            batch.clear();
            self.mutator.fill(&request, batch, &mut |bytes, max_len| {
                let limits = MutationContext {
                    min_len: 1,
                    max_len,
                    ..limits
                };
                mutant.reset(bytes, &[]);
                self.odds.apply(mutant, rng, &limits);
                mutant.finish(rng, &limits).clone_into(bytes);
            });
            if batch.is_empty() {
                break;
            }
            lab.try_batch(batch, Need::Sample, |_| Source::stacked(1))?;
        }
        Ok(())
    }
}
