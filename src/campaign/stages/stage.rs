//! What a stage is, and what it is told of the turn.

use std::rc::Rc;
use std::time::Duration;

use anyhow::Result;

use crate::campaign::evaluator::Evaluator;
use crate::campaign::mutators::Mutators;
use crate::config::Search;
use crate::corpus::{Cycle, Energy};

/// A stage may overdraw its credit by this many turns, so that it can finish.
pub const OVERDRAFT_TURNS: u32 = 16;

pub trait Stage {
    /// Whether it has work to do on the entry whose turn it is.
    fn is_due(&mut self, _: &Turn, _: &Evaluator, _: &Mutators) -> bool {
        true
    }

    /// Whether the user wants it to run even when it has had its share of time.
    fn is_forced(&self) -> bool {
        false
    }

    fn run(
        &mut self,
        turn: &mut Turn,
        evaluator: &mut Evaluator,
        mutators: &mut Mutators,
    ) -> Result<()>;
}

/// What a table's constructor returns.
pub fn stage_if(is_wanted: bool, stage: impl Stage + 'static) -> Option<Box<dyn Stage>> {
    is_wanted.then(|| Box::new(stage) as _)
}

/// One visit to a queue entry.
pub struct Turn<'a> {
    pub search: &'a Search,
    pub data: Rc<[u8]>,
    /// The entry has had its deterministic steps in this turn.
    pub has_walked: bool,
    pub energy: Energy,
    pub cycle: Cycle,
    /// The time that the running stage is owed.
    pub credit: Duration,
}

impl Turn<'_> {
    /// For a stage that an entry gets only once.
    pub fn time_limit(&self) -> Duration {
        (self.credit).saturating_add(self.energy.base_time * OVERDRAFT_TURNS)
    }
}
