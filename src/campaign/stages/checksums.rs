//! Looks for the checksums that guard an entry, and fuzzes the code behind them.

use std::collections::HashMap;

use anyhow::Result;

use super::logged_search::{self, Visits};
use super::stage::{Stage, Turn, stage_if};
use crate::campaign::evaluator::Evaluator;
use crate::campaign::mutators::Mutators;
use crate::config::{Config, Technique};
use crate::mutate::{HavocWeights, MutationContext};

/// The mutants of one turn. Each takes two logged runs or more.
const MUTANTS: usize = 32;
/// An entry is left for this turn once this many mutants in a row have broken no checksum.
const UNGUARDED_MUTANTS: usize = 6;
/// A prime above the longest input, so that a sweep meets every value at every position once.
const SWEEP_STRIDE: usize = 1_048_583;

pub fn search(config: &Config) -> Option<Box<dyn Stage>> {
    stage_if(is_wanted(config), ChecksumSearch::default())
}

pub fn havoc(config: &Config) -> Option<Box<dyn Stage>> {
    let weights = HavocWeights::new(false);
    stage_if(
        is_wanted(config),
        RepairedHavoc {
            weights,
            swept: HashMap::new(),
        },
    )
}

fn is_wanted(config: &Config) -> bool {
    config.studies_entries() && config.search.uses(Technique::Checksums)
}

#[derive(Default)]
struct ChecksumSearch {
    visits: Visits,
}

impl Stage for ChecksumSearch {
    fn is_due(&mut self, _: &Turn, evaluator: &Evaluator, _: &Mutators) -> bool {
        evaluator.has_compare_build() && self.visits.is_due(evaluator.entry())
    }

    fn run(
        &mut self,
        turn: &mut Turn,
        evaluator: &mut Evaluator,
        mutators: &mut Mutators,
    ) -> Result<()> {
        self.visits.note(evaluator.entry());
        evaluator.enter("checksums");
        logged_search::run(turn, evaluator, &mut mutators.batch, |logger| {
            (mutators.checksums).search(&turn.data, &mut mutators.rng, logger)
        })
    }
}

struct RepairedHavoc {
    weights: HavocWeights,
    /// By entry id: the position and value, as one number, that were written last.
    swept: HashMap<u32, usize>,
}

impl Stage for RepairedHavoc {
    fn is_due(&mut self, _: &Turn, evaluator: &Evaluator, mutators: &Mutators) -> bool {
        evaluator.has_compare_build() && !mutators.checksums.is_empty()
    }

    fn run(
        &mut self,
        turn: &mut Turn,
        evaluator: &mut Evaluator,
        mutators: &mut Mutators,
    ) -> Result<()> {
        let (rng, mutant) = (&mut mutators.rng, &mut mutators.mutant);
        let fields = evaluator.entry().metadata.size_fields.clone();
        let donor = evaluator.donor(rng)?;
        let context = MutationContext {
            donor: donor.as_ref().map_or(&[], |(_, donor)| donor),
            block_classes: 1,
            ..MutationContext::new(turn.search, &mutators.vocabulary)
        };
        self.weights.prepare(&context, mutators.is_exploiting);
        let swept = self.swept.entry(evaluator.entry().id).or_default();
        evaluator.enter("checksums");
        logged_search::run(turn, evaluator, &mut mutators.batch, |logger| {
            let (mut log, mut unguarded) = (Vec::new(), 0);
            for _ in 0..MUTANTS {
                let mut input = turn.data.to_vec();
                if rng.below(2) == 0 {
                    // Compares of single bytes are not logged, and havoc is too slow here to pass them.
                    let pairs = input.len() * 256;
                    *swept = (*swept + SWEEP_STRIDE) % pairs;
                    input[*swept / 256] = *swept as u8;
                } else {
                    mutant.reset(&input, fields.as_deref().unwrap_or_default());
                    // Few changes, as the format behind a checksum is rarely forgiving.
                    for _ in 0..1 << rng.below(3) {
                        self.weights.apply(mutant, rng, &context);
                    }
                    mutant.finish(rng, &context).clone_into(&mut input);
                }
                let was_guarded = mutators.checksums.repair(&mut input, &mut log, logger)?;
                unguarded = if was_guarded { 0 } else { unguarded + 1 };
                if unguarded == UNGUARDED_MUTANTS {
                    break;
                }
            }
            Ok(())
        })
    }
}
