//! Havoc for as long as the turn lasts: on the entry, on its splices, or on a record holder.

use std::time::Duration;

use anyhow::Result;

use super::stage::{Stage, Turn, stage_if};
use crate::campaign::evaluator::Evaluator;
use crate::campaign::mutators::{HavocRound, Mutators};
use crate::config::{Config, Focus, Technique};
use crate::mutate::{self, SizeField};

pub fn new(config: &Config) -> Option<Box<dyn Stage>> {
    stage_if(!config.plugins.only, Havoc::default())
}

pub fn splice(config: &Config) -> Option<Box<dyn Stage>> {
    let is_forced = config.search.force_splice;
    stage_if(!config.plugins.only, Splice { is_forced })
}

pub fn of_record_holders(config: &Config) -> Option<Box<dyn Stage>> {
    stage_if(!config.plugins.only, RecordHolders)
}

#[derive(Default)]
struct Havoc {
    last_find: Duration,
    reward_seen: f64,
}

impl Stage for Havoc {
    fn run(
        &mut self,
        turn: &mut Turn,
        evaluator: &mut Evaluator,
        mutators: &mut Mutators,
    ) -> Result<()> {
        let spent = evaluator.spent();
        if std::mem::replace(&mut self.reward_seen, spent.reward) != spent.reward {
            self.last_find = spent.time;
        }
        let is_exploiting = match turn.search.focus {
            Focus::Explore => false,
            Focus::Exploit => true,
            Focus::SwitchAfter(wait) => spent.time - self.last_find >= wait,
        };
        mutators.is_exploiting = is_exploiting;
        let focus = if is_exploiting { "exploit" } else { "explore" };
        evaluator.show(|snapshot| focus.clone_into(&mut snapshot.progress.focus));
        evaluator.enter("havoc");
        mutate_entry(turn, evaluator, mutators, false)
    }
}

struct Splice {
    is_forced: bool,
}

impl Stage for Splice {
    fn is_due(&mut self, _: &Turn, evaluator: &Evaluator, _: &Mutators) -> bool {
        evaluator.corpus().len() > 1
    }

    fn is_forced(&self) -> bool {
        self.is_forced
    }

    fn run(
        &mut self,
        turn: &mut Turn,
        evaluator: &mut Evaluator,
        mutators: &mut Mutators,
    ) -> Result<()> {
        evaluator.enter("splice");
        mutate_entry(turn, evaluator, mutators, true)
    }
}

struct RecordHolders;

impl Stage for RecordHolders {
    fn run(
        &mut self,
        turn: &mut Turn,
        evaluator: &mut Evaluator,
        mutators: &mut Mutators,
    ) -> Result<()> {
        let Some((feedback, input)) = evaluator.record_holder(&mut mutators.rng) else {
            return Ok(());
        };
        evaluator.enter(feedback.stage);
        let round = round(turn, &input, &[], false);
        repeat(round, turn.energy.time * 2, evaluator, mutators)
    }
}

fn mutate_entry(
    turn: &Turn,
    evaluator: &mut Evaluator,
    mutators: &mut Mutators,
    splices: bool,
) -> Result<()> {
    let fields = evaluator.entry().metadata.size_fields.clone();
    let round = round(
        turn,
        &turn.data,
        fields.as_deref().unwrap_or_default(),
        splices,
    );
    repeat(round, turn.energy.time, evaluator, mutators)
}

fn round<'a>(
    turn: &Turn<'a>,
    input: &'a [u8],
    fields: &'a [SizeField],
    splices: bool,
) -> HavocRound<'a> {
    let search = turn.search;
    HavocRound {
        search,
        input,
        fields,
        splices,
        is_text: search.uses(Technique::TextSplice) && mutate::is_text(search, input),
    }
}

fn repeat(
    round: HavocRound,
    time: Duration,
    evaluator: &mut Evaluator,
    mutators: &mut Mutators,
) -> Result<()> {
    let (start, expected) = (evaluator.spent(), evaluator.runs_in(time).max(1));
    loop {
        mutators.havoc_batch(evaluator, round)?;
        let spent = evaluator.since(start);
        evaluator.show_progress(expected.min(spent.runs as usize), expected);
        if spent.time >= time {
            return Ok(());
        }
    }
}
