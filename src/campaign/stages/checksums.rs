//! Looks for the checksums that guard an entry, and fuzzes the code behind them.

use std::collections::HashMap;

use anyhow::Result;

use super::logged_search::{self, Visits};
use super::stage::{Stage, Turn, stage_if};
use crate::campaign::evaluator::Evaluator;
use crate::campaign::mutators::Mutators;
use crate::config::{Config, Technique};

/// The mutants of one turn. Each takes two logged runs or more.
const MUTANTS: usize = 32;
const UNGUARDED_MUTANTS: usize = 6;
/// A prime above the longest input, so that a sweep meets every value at every position once.
const SWEEP_STRIDE: usize = 1_048_583;

pub fn search(config: &Config) -> Option<Box<dyn Stage>> {
    stage_if(is_wanted(config), ChecksumSearch::default())
}

pub fn havoc(config: &Config) -> Option<Box<dyn Stage>> {
    stage_if(is_wanted(config), RepairedHavoc::default())
}

fn is_wanted(config: &Config) -> bool {
    config.analyses_entries() && config.search.uses(Technique::Checksums)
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
        logged_search::run(turn, evaluator, |logger| {
            (mutators.checksums).search(&turn.data, &mut mutators.rng, logger)
        })
    }
}

/// Counts the mutants in a row that needed no repair.
#[derive(Default)]
pub struct Unguarded(usize);

impl Unguarded {
    /// Whether the entry is best left to the stages that run without a log.
    pub fn note_and_should_stop(&mut self, was_repaired: bool) -> bool {
        self.0 = if was_repaired { 0 } else { self.0 + 1 };
        self.0 >= UNGUARDED_MUTANTS
    }
}

#[derive(Default)]
struct RepairedHavoc {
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
        let fields = evaluator.entry().metadata.size_fields.clone();
        let fields = fields.as_deref().unwrap_or_default();
        let donor = &evaluator.donor_bytes(&mut mutators.rng)?;
        let swept = self.swept.entry(evaluator.entry().id).or_default();
        evaluator.enter("checksums");
        logged_search::run(turn, evaluator, |logger| {
            let (mut log, mut unguarded) = (Vec::new(), Unguarded::default());
            for _ in 0..MUTANTS {
                let mut input = turn.data.to_vec();
                if mutators.rng.one_in(2) && !input.is_empty() {
                    // Compares of single bytes are not logged, and havoc is too slow here to pass them.
                    *swept = (*swept + SWEEP_STRIDE) % (input.len() * 256);
                    input[*swept / 256] = *swept as u8;
                } else {
                    input = mutators.near_mutant(turn.search, &input, fields, donor);
                }
                if unguarded
                    .note_and_should_stop(mutators.checksums.repair(&mut input, &mut log, logger)?)
                {
                    break;
                }
            }
            Ok(())
        })
    }
}
