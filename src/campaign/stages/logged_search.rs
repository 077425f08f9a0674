//! What the stages that steer by the compare log have in common.

use std::collections::HashMap;
use std::time::Duration;

use anyhow::Result;

use super::stage::Turn;
use crate::batch::Batch;
use crate::campaign::evaluator::{Evaluator, Need, Source};
use crate::compare::Logger;
use crate::corpus::Entry;

/// A search that is cut short is wasted, so it may overdraw its credit by this much.
const OVERDRAFT: Duration = Duration::from_secs(1);
/// The inputs that were logged are evaluated this many at a time.
const BATCH_SIZE: usize = 64;

/// Gives `search` a logger, and evaluates every input that it logs.
pub fn run(
    turn: &Turn,
    evaluator: &mut Evaluator,
    search: impl FnOnce(&mut Logger) -> Result<()>,
) -> Result<()> {
    let (start, time) = (
        evaluator.spent(),
        turn.time_limit().saturating_add(OVERDRAFT),
    );
    let flush = |evaluator: &mut Evaluator, batch: &mut Batch| {
        evaluator
            .evaluate(batch, Need::Every, |_| Source::stacked(1))
            .map(|_| batch.clear())
    };
    let batch = &mut Batch::default();
    search(&mut |input, log| {
        log.clear();
        if evaluator.since(start).time < time {
            evaluator.log_mutant(input, log)?;
            if turn.search.allows(input) {
                batch.push(input);
            }
        }
        match batch.len() >= BATCH_SIZE || batch.is_full() {
            true => flush(evaluator, batch),
            false => Ok(()),
        }
    })?;
    flush(evaluator, batch)
}

/// Lets a stage come back to an entry ever more rarely. It is not saved, since the sites that the
/// stage learns of change with the target's addresses.
#[derive(Default)]
pub struct Visits(HashMap<u32, u32>);

impl Visits {
    pub fn is_due(&self, entry: &Entry) -> bool {
        entry.is_promising()
            && self
                .0
                .get(&entry.id)
                .is_none_or(|&due| entry.effort.picks >= due)
    }

    pub fn note(&mut self, entry: &Entry) {
        self.0.insert(
            entry.id,
            entry.effort.picks.saturating_add(64).saturating_mul(4),
        );
    }
}
