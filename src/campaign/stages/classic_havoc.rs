//! AFL's havoc and splice stages, with its run counts.

use std::time::Duration;

use anyhow::Result;

use super::stage::{Stage, Turn, stage_if};
use crate::campaign::evaluator::{Evaluator, Need, Source};
use crate::campaign::mutators::Mutators;
use crate::config::{Config, Deterministic};
use crate::corpus::MAX_SCORE;
use crate::mutate::{self, MutationContext};
use crate::store::Step;

pub const RUNS: usize = 256;
const RUNS_AFTER_DETERMINISTIC: usize = 1024;
const RUNS_PER_SPLICE: usize = 32;
const SPLICES: usize = 15;
/// Until then only short blocks are used.
const EARLY: Duration = Duration::from_secs(10 * 60);

pub fn havoc(config: &Config) -> Option<Box<dyn Stage>> {
    stage_if(!config.plugins.only, ClassicHavoc)
}

pub fn splice(config: &Config) -> Option<Box<dyn Stage>> {
    let is_on = config.search.force_splice || config.search.deterministic == Deterministic::Never;
    stage_if(!config.plugins.only, ClassicSplice { is_on })
}

struct ClassicHavoc;

impl Stage for ClassicHavoc {
    fn run(
        &mut self,
        turn: &mut Turn,
        evaluator: &mut Evaluator,
        mutators: &mut Mutators,
    ) -> Result<()> {
        let runs = match turn.has_walked {
            true => RUNS_AFTER_DETERMINISTIC,
            false => RUNS,
        };
        evaluator.enter("havoc");
        stack(turn, evaluator, mutators, (&turn.data, None), runs)
    }
}

struct ClassicSplice {
    is_on: bool,
}

impl Stage for ClassicSplice {
    fn is_due(&mut self, turn: &Turn, _: &Evaluator, _: &Mutators) -> bool {
        self.is_on |= turn.cycle.without_finds > 0;
        self.is_on
    }

    fn run(
        &mut self,
        turn: &mut Turn,
        evaluator: &mut Evaluator,
        mutators: &mut Mutators,
    ) -> Result<()> {
        evaluator.enter("splice");
        let mut spliced = Vec::new();
        for _ in 0..SPLICES {
            if let Some((id, donor)) = evaluator.donor(&mut mutators.rng)?
                && mutate::splice(&turn.data, &donor, &mut mutators.rng, &mut spliced)
            {
                stack(
                    turn,
                    evaluator,
                    mutators,
                    (&spliced, Some(id)),
                    RUNS_PER_SPLICE,
                )?;
            }
        }
        Ok(())
    }
}

fn stack(
    turn: &Turn,
    evaluator: &mut Evaluator,
    mutators: &mut Mutators,
    (input, partner): (&[u8], Option<u32>),
    base: usize,
) -> Result<()> {
    let (rng, mutant, batch) = (&mut mutators.rng, &mut mutators.mutant, &mut mutators.batch);
    let context = MutationContext {
        block_classes: match evaluator.spent().time < EARLY {
            true => 1,
            false => (turn.cycle.done + 1).min(3) as usize,
        },
        ..MutationContext::new(turn.search, &mutators.vocabulary)
    };
    let (mut done, mut total, mut score) = (0, turn.energy.runs(base), turn.energy.score);
    let mut depths = Vec::new();
    while done < total {
        evaluator.show_progress(done, total);
        batch.clear();
        depths.clear();
        let size = evaluator.batch_size().min(total - done);
        while batch.len() < size && !batch.is_full() {
            mutant.reset(input, &[]);
            evaluator.hooks().stack(mutant, rng)?;
            depths.push(mutate::classic_havoc(mutant, rng, &context) as u32);
            batch.push(mutant.finish(rng, &context));
        }
        let source = |index: usize| Source::Mutation {
            partner,
            step: Step::Stacked(depths[index]),
        };
        done += evaluator.evaluate(batch, Need::Every, source)?;
        for _ in evaluator.finds() {
            if score <= MAX_SCORE {
                (total, score) = (total * 2, (score * 2).max(1));
            }
        }
    }
    Ok(())
}
