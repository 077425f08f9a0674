//! Turns text entries into templates, and recombines those.

use anyhow::Result;

use super::stage::{Stage, Turn, stage_if};
use crate::campaign::evaluator::{Evaluator, NO_HASH, Need, Source};
use crate::campaign::mutators::Mutators;
use crate::config::{Config, Technique};
use crate::mutate::{self, MutationContext, Outcome};

/// A longer text takes too many runs, and has too much in it that is of no use.
const LONGEST_TEXT: usize = 2048;

pub fn generalize(config: &Config) -> Option<Box<dyn Stage>> {
    stage_if(is_wanted(config), Generalize)
}

pub fn recombine(config: &Config) -> Option<Box<dyn Stage>> {
    stage_if(is_wanted(config), Recombine)
}

fn is_wanted(config: &Config) -> bool {
    config.analyses_entries() && config.search.uses(Technique::Grimoire)
}

struct Generalize;

impl Stage for Generalize {
    fn is_due(&mut self, turn: &Turn, evaluator: &Evaluator, mutators: &Mutators) -> bool {
        let (entry, templates) = (evaluator.entry(), &mutators.templates);
        entry.standing.favored
            && turn.data.len() <= LONGEST_TEXT
            && !(templates.has(entry.id)
                || templates.is_full()
                || mutators.harness_replaces_havoc())
            && mutate::is_text(turn.search, &turn.data)
    }

    fn run(
        &mut self,
        turn: &mut Turn,
        evaluator: &mut Evaluator,
        mutators: &mut Mutators,
    ) -> Result<()> {
        let (start, source) = (evaluator.spent(), Source::at(0));
        evaluator.enter("generalize");
        let hash = evaluator.probe(&turn.data, source)?;
        let edges = evaluator.rarest_edges();
        let template = mutate::generalize(&turn.data, hash, |text| {
            if evaluator.since(start).time > turn.time_limit() {
                return Ok(Outcome::OutOfTime);
            }
            if !turn.search.allows(text) {
                return Ok(Outcome::Lost);
            }
            let hash = evaluator.probe(text, source)?;
            if hash == NO_HASH {
                return Ok(Outcome::Lost);
            }
            let is_kept = (edges.iter()).all(|&edge| evaluator.trace()[edge as usize] != 0);
            evaluator.judge_probe(text, source)?;
            Ok(if is_kept {
                Outcome::Kept(hash)
            } else {
                Outcome::Lost
            })
        })?;
        (mutators.templates).add(evaluator.entry().id, template, &mut mutators.rng);
        Ok(())
    }
}

struct Recombine;

impl Stage for Recombine {
    fn is_due(&mut self, _: &Turn, evaluator: &Evaluator, mutators: &Mutators) -> bool {
        mutators.templates.has(evaluator.entry().id)
    }

    fn run(
        &mut self,
        turn: &mut Turn,
        evaluator: &mut Evaluator,
        mutators: &mut Mutators,
    ) -> Result<()> {
        let (rng, mutant, batch) = (&mut mutators.rng, &mut mutators.mutant, &mut mutators.batch);
        let context = MutationContext::new(turn.search, &mutators.vocabulary);
        let (start, mut text) = (evaluator.spent(), Vec::new());
        evaluator.enter("recombine");
        loop {
            let size = evaluator.batch_size();
            batch.clear();
            while batch.len() < size && !batch.is_full() {
                (mutators.templates).recombine(evaluator.entry().id, rng, &mut text);
                mutant.reset(&text, &[]);
                batch.push(mutant.finish(rng, &context));
            }
            evaluator.evaluate(batch, Need::Sample, |_| Source::stacked(1))?;
            if evaluator.since(start).time >= turn.energy.time {
                return Ok(());
            }
        }
    }
}
