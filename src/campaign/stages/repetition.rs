//! Makes one piece of an entry very long. Havoc keeps inputs short, and no edge leads the way to a
//! buffer's end.

use anyhow::Result;

use super::stage::{Stage, Turn, stage_if};
use crate::campaign::evaluator::{Evaluator, Need, Source};
use crate::campaign::mutators::Mutators;
use crate::config::{Config, Technique};
use crate::mutate::{self, MutationContext};

const MUTANTS: usize = 8;

pub fn new(config: &Config) -> Option<Box<dyn Stage>> {
    let is_wanted = !config.plugins.only && config.search.uses(Technique::Repetition);
    stage_if(is_wanted, Repetition)
}

struct Repetition;

impl Stage for Repetition {
    fn is_due(&mut self, _: &Turn, evaluator: &Evaluator, mutators: &Mutators) -> bool {
        evaluator.entry().is_promising() && !mutators.harness_replaces_havoc()
    }

    fn run(
        &mut self,
        turn: &mut Turn,
        evaluator: &mut Evaluator,
        mutators: &mut Mutators,
    ) -> Result<()> {
        let (rng, mutant, batch) = (&mut mutators.rng, &mut mutators.mutant, &mut mutators.batch);
        let context = MutationContext::new(turn.search, &mutators.vocabulary);
        let is_text = mutate::is_text(turn.search, &turn.data);
        let fields = evaluator.entry().metadata.size_fields.as_deref();
        batch.clear();
        while batch.len() < MUTANTS
            && !batch.is_full()
            && let Some(piece) = mutate::repeatable_piece(&turn.data, is_text, rng)
        {
            // Buffers and tables mostly have a round size, so the counts lie just above those.
            let bits = if rng.one_in(16) {
                rng.between(12, 16)
            } else {
                rng.between(5, 12)
            };
            let copies = (1 << bits) + (1 << bits) / 16;
            let max_len = context.max_len.min(turn.data.len() + 8 * copies.max(256));
            mutant.reset(&turn.data, fields.unwrap_or_default());
            mutate::repeat_piece(mutant, piece, copies, max_len);
            batch.push(mutant.finish(rng, &context));
        }
        evaluator.enter("repetition");
        (evaluator.evaluate(batch, Need::Bulk, |_| Source::stacked(1))).map(drop)
    }
}
