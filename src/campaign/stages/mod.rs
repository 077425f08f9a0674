//! The stages: each makes inputs from one queue entry, and has the evaluator run them.

mod budget;
mod checksums;
mod classic_havoc;
mod colorization;
mod compares;
mod custom;
mod deterministic;
mod distance;
mod equations;
mod harness;
mod havoc;
mod logged_search;
mod reduce;
mod repetition;
mod size_fields;
mod stack_depth;
mod stage;
mod templates;
mod trim;

use anyhow::Result;

use budget::Share::{Fixed, FixedBySpeed, Learned, Rest, Unlimited};
use budget::{Budgets, Share};
use stage::Stage;
pub use stage::Turn;

use super::evaluator::Evaluator;
use super::mutators::Mutators;
use crate::config::Config;

/// Makes a stage, unless the user's options rule it out.
type Constructor = fn(&Config) -> Option<Box<dyn Stage>>;

/// The stages of a turn, in order, each with its share of the campaign's time.
pub struct Table {
    /// One that is owed no time waits for a later turn.
    first: &'static [(Constructor, Share)],
    /// The scheduler weighs an entry by what these spend and earn on it.
    charged: &'static [(Constructor, Share)],
}

/// The default search. A stage that pays only through later stages, or in crashes, has a fixed share.
pub const ADAPTIVE: Table = Table {
    first: &[
        (trim::favored, FixedBySpeed(0.06)),
        (reduce::new, Fixed(0.02)),
        (size_fields::new, FixedBySpeed(0.04)),
        (templates::generalize, Fixed(0.05)),
        (checksums::search, Fixed(0.02)),
        (compares::new, Learned([0.05, 0.15, 0.5])),
        (equations::new, Learned([0.02, 0.08, 0.4])),
        (distance::new, Learned([0.03, 0.08, 0.3])),
        (repetition::new, Fixed(0.04)),
        (stack_depth::new, Fixed(0.015)),
        (deterministic::where_affordable, Learned([0.01, 0.02, 0.3])),
        (deterministic::if_asked, Unlimited),
        (havoc::of_record_holders, Unlimited),
    ],
    charged: &[
        (custom::timed, Unlimited),
        (harness::new, Learned([0.2, 0.5, 0.9])),
        (checksums::havoc, Learned([0.05, 0.4, 0.8])),
        (templates::recombine, Learned([0.02, 0.15, 0.5])),
        (havoc::new, Rest),
        (havoc::splice, Learned([0.01, 0.04, 0.3])),
    ],
};

/// `--classic`: AFL's `fuzz_one`. AFL keeps no account of an entry's yield.
pub const CLASSIC: Table = Table {
    first: &[
        (trim::classic, Unlimited),
        (deterministic::classic, Unlimited),
        (custom::classic, Unlimited),
        (classic_havoc::havoc, Unlimited),
        (classic_havoc::splice, Unlimited),
    ],
    charged: &[],
};

pub struct Stages {
    /// Each with the number of its row.
    stages: Vec<(usize, Box<dyn Stage>)>,
    first_charged: usize,
    budgets: Budgets,
}

impl Stages {
    pub fn new(table: Table, config: &Config) -> Self {
        let rows = table.first.iter().chain(table.charged);
        let made = rows.clone().enumerate();
        let stages = Vec::from_iter(made.filter_map(|(row, (new, _))| Some((row, new(config)?))));
        Self {
            first_charged: stages.partition_point(|&(row, _)| row < table.first.len()),
            stages,
            budgets: Budgets::new(rows.map(|&(_, share)| share)),
        }
    }

    /// Gives an entry its turn.
    pub fn run(
        &mut self,
        turn: &mut Turn,
        evaluator: &mut Evaluator,
        mutators: &mut Mutators,
    ) -> Result<()> {
        let count = self.stages.len();
        (0..self.first_charged)
            .try_for_each(|index| self.offer(index, turn, evaluator, mutators))?;
        let (start, mut charged) = (evaluator.spent(), self.first_charged..count);
        let result = charged.try_for_each(|index| self.offer(index, turn, evaluator, mutators));
        if self.first_charged < count {
            evaluator.charge_entry(evaluator.since(start));
        }
        result
    }

    /// Runs a stage if it is due and owed time, and charges it, also when the turn is cut short.
    fn offer(
        &mut self,
        index: usize,
        turn: &mut Turn,
        evaluator: &mut Evaluator,
        mutators: &mut Mutators,
    ) -> Result<()> {
        let (row, stage) = &mut self.stages[index];
        if !stage.is_due(turn, evaluator, mutators) {
            return Ok(());
        }
        let start = evaluator.spent();
        let is_slow = evaluator.corpus().is_slow(evaluator.entry());
        let credit = self.budgets.credit(*row, is_slow, start.time);
        let Some(credit) = credit.or(stage.is_forced().then(Default::default)) else {
            return Ok(());
        };
        turn.credit = credit;
        let result = stage.run(turn, evaluator, mutators);
        self.budgets.charge(*row, is_slow, evaluator.since(start));
        result
    }
}
