//! Keeps the inputs that go deepest into the stack, and deepens them until it overflows.
//!
//! Hit counts stop telling depths apart at 128, long before any stack is full.

use std::collections::BTreeMap;
use std::ops::Range;

use anyhow::Result;

use super::stage::{Stage, Turn, stage_if};
use crate::campaign::evaluator::{Evaluator, Need, Source};
use crate::campaign::mutators::Mutators;
use crate::config::{Config, Technique};
use crate::mutate::{self, MutationContext};

/// The pieces, or mutants, that one turn tries.
const TRIES: usize = 12;
/// Enough to get below what the loader left on the stack.
const FIRST_COPIES: usize = 512;
const GROWTH: usize = 4;
/// A call takes at least its return address.
const LEAST_FRAME: usize = 8;
/// A recursion is followed this often. Its depth may have a limit for one input and none for another.
const ATTEMPTS: u32 = 2;

pub fn new(config: &Config) -> Option<Box<dyn Stage>> {
    let is_wanted = config.analyses_entries() && config.search.uses(Technique::StackDepth);
    stage_if(is_wanted, StackDepth::default())
}

#[derive(Default)]
struct StackDepth {
    /// The record, and the input that holds it.
    deepest: (usize, Vec<u8>),
    /// By the bytes that each level takes, which tells one recursion from another.
    attempts: BTreeMap<usize, u32>,
}

impl Stage for StackDepth {
    fn is_due(&mut self, _: &Turn, evaluator: &Evaluator, mutators: &Mutators) -> bool {
        evaluator.entry().is_promising()
            && evaluator.measures_stack_depth()
            && !mutators.harness_replaces_havoc()
    }

    fn run(
        &mut self,
        turn: &mut Turn,
        evaluator: &mut Evaluator,
        mutators: &mut Mutators,
    ) -> Result<()> {
        evaluator.enter("stack_depth");
        let Some(base) = self.measure(&turn.data, evaluator, mutators)? else {
            return Ok(());
        };
        if mutators.rng.one_in(4) {
            // A depth that a number in the input sets does not grow with any piece.
            return (0..TRIES).try_for_each(|_| {
                let mutant = mutators.near_mutant(turn.search, &self.deepest.1, &[], &turn.data);
                self.measure(&mutant, evaluator, mutators).map(drop)
            });
        }
        let is_text = mutate::is_text(turn.search, &turn.data);
        for _ in 0..TRIES {
            if let Some(piece) = mutate::repeatable_piece(&turn.data, is_text, &mut mutators.rng) {
                self.deepen(turn, piece, base, evaluator, mutators)?;
            }
        }
        Ok(())
    }
}

impl StackDepth {
    /// Repeats the piece ever more often, for as long as the depth grows in step.
    fn deepen(
        &mut self,
        turn: &Turn,
        piece: Range<usize>,
        base: usize,
        evaluator: &mut Evaluator,
        mutators: &mut Mutators,
    ) -> Result<()> {
        let (mut wanted, mut last) = (FIRST_COPIES, (0, base));
        loop {
            let (mutant, rng) = (&mut mutators.mutant, &mut mutators.rng);
            let context = MutationContext::new(turn.search, &mutators.vocabulary);
            mutant.reset(&turn.data, &[]);
            let copies = mutate::repeat_piece(mutant, piece.clone(), wanted, context.max_len);
            if copies <= last.0 {
                return Ok(());
            }
            let input = mutant.finish(rng, &context).to_vec();
            let Some(depth) = self.measure(&input, evaluator, mutators)? else {
                return Ok(());
            };
            let frame = depth.saturating_sub(last.1).div_ceil(copies - last.0);
            // The first step may start below the entry's deepest point, so the second tells.
            let is_second = wanted == FIRST_COPIES * GROWTH;
            if frame < LEAST_FRAME || (is_second && !self.is_worth_following(frame, mutators)) {
                return Ok(());
            }
            (wanted, last) = (wanted * GROWTH, (copies, depth));
        }
    }

    fn is_worth_following(&mut self, frame: usize, mutators: &mut Mutators) -> bool {
        let attempts = self.attempts.entry(frame).or_default();
        let is_worth = mutators.rng.fraction() < f64::from(ATTEMPTS) / f64::from(*attempts).powi(2);
        *attempts += u32::from(is_worth);
        is_worth
    }

    /// Has the input judged if it sets a record or does not end well.
    fn measure(
        &mut self,
        input: &[u8],
        evaluator: &mut Evaluator,
        mutators: &mut Mutators,
    ) -> Result<Option<usize>> {
        let depth = evaluator.stack_depth(input)?.map(|bytes| bytes as usize);
        let record = depth.filter(|&depth| depth > self.deepest.0);
        if let Some(depth) = record {
            self.deepest = (depth, input.to_vec());
        }
        if depth.is_none() || record.is_some() {
            mutators.batch.clear();
            mutators.batch.push(input);
            evaluator.evaluate(&mutators.batch, Need::Bulk, |_| Source::stacked(1))?;
        }
        Ok(depth)
    }
}
