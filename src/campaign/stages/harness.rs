//! Runs what a harness's own `LLVMFuzzerCustomMutator` and `LLVMFuzzerCustomCrossOver` make.

use anyhow::Result;

use super::stage::{OVERDRAFT_TURNS, Stage, Turn, stage_if};
use crate::campaign::evaluator::{Evaluator, Need, Source};
use crate::campaign::mutators::Mutators;
use crate::config::Config;
use crate::mutate::{HavocWeights, MutationContext};
use crate::plugin::harness::Request;

/// libFuzzer's default, which such mutators are written for. Longer entries raise it.
const USUAL_MAX_LEN: usize = 4096;

pub fn new(config: &Config) -> Option<Box<dyn Stage>> {
    let weights = HavocWeights::new(false);
    stage_if(!config.plugins.only, Harness { weights })
}

struct Harness {
    /// For `LLVMFuzzerMutate`.
    weights: HavocWeights,
}

impl Stage for Harness {
    fn is_due(&mut self, _: &Turn, _: &Evaluator, mutators: &Mutators) -> bool {
        mutators.harness.is_some()
    }

    fn run(
        &mut self,
        turn: &mut Turn,
        evaluator: &mut Evaluator,
        mutators: &mut Mutators,
    ) -> Result<()> {
        let (rng, mutant, batch) = (&mut mutators.rng, &mut mutators.mutant, &mut mutators.batch);
        let time = (turn.credit).clamp(turn.energy.time, turn.energy.time * OVERDRAFT_TURNS);
        let (start, limits) = (
            evaluator.spent(),
            MutationContext::new(turn.search, &mutators.vocabulary),
        );
        self.weights.prepare(&limits, false);
        evaluator.enter("harness");
        while let Some(harness) = &mut mutators.harness
            && evaluator.since(start).time < time
        {
            let donor = evaluator.donor_bytes(rng)?;
            let request = Request {
                input: &turn.data,
                other: &donor,
                count: evaluator.batch_size(),
                max_len: limits.max_len.min(USUAL_MAX_LEN.max(2 * turn.data.len())),
                seed: rng.bits() as u32,
            };
            batch.clear();
            harness.fill(&request, batch, &mut |bytes, max_len| {
                let limits = MutationContext {
                    min_len: 1,
                    max_len,
                    ..limits
                };
                mutant.reset(bytes, &[]);
                self.weights.apply(mutant, rng, &limits);
                mutant.finish(rng, &limits).clone_into(bytes);
            });
            if batch.is_empty() {
                break;
            }
            evaluator.evaluate(batch, Need::Sample, |_| Source::stacked(1))?;
        }
        Ok(())
    }
}
