//! Replaces an entry by a mutant that has its coverage, and is shorter or much faster.
//!
//! Trimming only cuts aligned blocks, and only once.

use anyhow::Result;

use super::stage::{Stage, Turn, stage_if};
use crate::campaign::evaluator::{Evaluator, Need, Source};
use crate::campaign::mutators::Mutators;
use crate::config::{Config, Technique};

/// The mutants of a slow entry that are timed.
const TIMED_MUTANTS: usize = 4;
const MUTANTS: usize = 64;

pub fn new(config: &Config) -> Option<Box<dyn Stage>> {
    let search = &config.search;
    let is_allowed = search.uses(Technique::Trim) && search.uses(Technique::Reduce);
    stage_if(is_allowed && config.analyses_entries(), Reduce)
}

struct Reduce;

impl Stage for Reduce {
    fn is_due(&mut self, _: &Turn, evaluator: &Evaluator, mutators: &Mutators) -> bool {
        let entry = evaluator.entry();
        // What compare solving needs, such as the digits of a number, may cover nothing yet.
        let is_solved = entry.done.compares || evaluator.compare_source_id().is_none();
        // The same goes for the deterministic steps of its first turn.
        let is_studied = is_solved && entry.done.trim && !entry.is_pending();
        // Other bytes would cost the entry its size fields, and a new search for them.
        let may_move = entry.metadata.size_fields.is_none();
        entry.standing.favored && is_studied && may_move && !mutators.harness_replaces_havoc()
    }

    fn run(
        &mut self,
        turn: &mut Turn,
        evaluator: &mut Evaluator,
        mutators: &mut Mutators,
    ) -> Result<()> {
        // A custom mutator that trims knows of a form that havoc would break.
        if evaluator.hooks().plugins.iter().any(|it| it.trims()) {
            return Ok(());
        }
        evaluator.enter("reduce");
        let (len, hash) = (turn.data.len(), evaluator.entry_hash(&turn.data)?);
        let is_slow = evaluator.corpus().is_slow(evaluator.entry());
        let size = evaluator.batch_size().min(MUTANTS);
        mutators.batch.clear();
        for _ in 0..size * 8 {
            let mutant = mutators.near_mutant(turn.search, &turn.data, &[], &[]);
            if mutant.len() < len || (is_slow && mutant.len() == len) {
                mutators.batch.push(&mutant);
            }
            if mutators.batch.len() == size || mutators.batch.is_full() {
                break;
            }
        }
        let batch = &mutators.batch;
        evaluator.evaluate(batch, Need::Hashes, |_| Source::stacked(1))?;
        let hashes = evaluator.hashes().iter().enumerate();
        let equal = hashes.filter(|&(_, &other)| other == hash);
        let mut equal = Vec::from_iter(equal.map(|(index, _)| batch.get(index)));
        equal.sort_by_key(|mutant| mutant.len());
        let mut best = equal.first().filter(|shortest| shortest.len() < len);
        for mutant in equal.iter().take(if is_slow { TIMED_MUTANTS } else { 0 }) {
            if evaluator.is_much_faster(mutant)? {
                best = Some(mutant);
                break;
            }
        }
        if let Some(best) = best
            && let Some(data) = evaluator.replace_entry(best, hash)?
        {
            turn.data = data;
        }
        Ok(())
    }
}
