//! The `fuzz` function of the user's custom mutators.

use anyhow::Result;

use super::classic_havoc;
use super::stage::{Stage, Turn, stage_if};
use crate::campaign::evaluator::{Evaluator, Need, Source};
use crate::campaign::mutators::Mutators;
use crate::config::Config;
use crate::plugin::Hook;
use crate::store::Step;

/// Finds double a mutator's runs on an entry, up to this many times their first number.
const MAX_EXTENSION: usize = 16;
/// A mutator with one of these expects to hear of each input before it is asked for the next.
const FEEDBACK_HOOKS: [Hook; 4] = [
    Hook::Describe,
    Hook::Introspection,
    Hook::QueueNewEntry,
    Hook::PostRun,
];

pub fn timed(_: &Config) -> Option<Box<dyn Stage>> {
    let runs =
        |turn: &Turn, evaluator: &Evaluator| evaluator.runs_in(turn.energy.time).clamp(12, 1024);
    stage_if(true, Custom { runs })
}

pub fn classic(_: &Config) -> Option<Box<dyn Stage>> {
    let runs = |turn: &Turn, _: &Evaluator| turn.energy.runs(classic_havoc::RUNS);
    stage_if(true, Custom { runs })
}

struct Custom {
    /// The count for a mutator with no `fuzz_count`.
    runs: fn(&Turn, &Evaluator) -> usize,
}

impl Stage for Custom {
    fn run(
        &mut self,
        turn: &mut Turn,
        evaluator: &mut Evaluator,
        mutators: &mut Mutators,
    ) -> Result<()> {
        for index in 0..evaluator.hooks().plugins.len() {
            let mutator = &evaluator.hooks().plugins[index];
            if mutator.has(Hook::Fuzz) {
                let name = mutator.name().to_owned();
                evaluator.enter(&name);
                evaluator.hooks().active = Some(index);
                let result = fuzz(
                    index,
                    (self.runs)(turn, evaluator),
                    turn,
                    evaluator,
                    mutators,
                );
                evaluator.hooks().active = None;
                result?;
            }
        }
        Ok(())
    }
}

fn fuzz(
    index: usize,
    runs: usize,
    turn: &Turn,
    evaluator: &mut Evaluator,
    mutators: &mut Mutators,
) -> Result<()> {
    let mutator = &mut evaluator.hooks().plugins[index];
    let in_lockstep = FEEDBACK_HOOKS.into_iter().any(|hook| mutator.has(hook));
    let splices = !mutator.has(Hook::SpliceOptout);
    let (mut calls, most) = match mutator.has(Hook::FuzzCount) {
        true => mutator.fuzz_count(&turn.data).map(|count| (count, count))?,
        false => (runs, runs * MAX_EXTENSION),
    };
    let (batch, mut partners, mut done) = (&mut mutators.batch, Vec::new(), 0);
    while done < calls {
        let size = if in_lockstep {
            1
        } else {
            evaluator.batch_size()
        };
        let end = calls.min(done + size);
        batch.clear();
        partners.clear();
        while done < end && !batch.is_full() {
            // A mutator may be slow, or may skip every call.
            evaluator.checkpoint()?;
            let donor = match splices {
                true => evaluator.donor(&mut mutators.rng)?,
                false => None,
            };
            let other = donor.as_ref().map(|(_, data)| &data[..]);
            let mutator = &mut evaluator.hooks().plugins[index];
            let mutated = mutator.fuzz(&turn.data, other, turn.search.max_len)?;
            if !mutated.is_empty() {
                batch.push(mutated);
                partners.push(donor.map(|(id, _)| id));
            }
            done += 1;
        }
        evaluator.show_progress(done, calls);
        evaluator.evaluate(batch, Need::Every, |input| Source::Mutation {
            partner: partners[input],
            step: Step::Stacked(1),
        })?;
        if !evaluator.finds().is_empty() {
            calls = most.min(calls * 2);
        }
    }
    Ok(())
}
