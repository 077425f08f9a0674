//! Stacks random operators, at odds learned from what has paid for its time.

use std::rc::Rc;
use std::time::Duration;

use anyhow::Result;

use super::length::LengthControl;
use super::odds::{Odds, Operators};
use super::{Workbench, context};
use crate::campaign::lab::{Lab, NEW_EDGE_REWARD, Need, Source, Subject};
use crate::config::{InputFormat, Search, Technique};
use crate::mutate::{self, SizeField, WordUse};
use crate::store::Step;

/// A batch draws on this many donors, as fetching one costs more than most mutations.
const DONORS_PER_BATCH: usize = 16;
/// A batch's time is shared out over at most this many of its inputs.
const CHARGED_INPUTS: usize = 16;
/// In sharing out time, a run costs as much as this many of its bytes.
const BYTES_PER_RUN: usize = 64;
/// Repair would hide the faults that a wrong size causes, so one input in this many goes without.
const UNREPAIRED_ONE_IN: usize = 4;

pub struct Havoc {
    binary_odds: Odds,
    text_odds: Odds,
    length: LengthControl,
    /// For each input of the batch.
    recipes: Vec<Operators>,
    /// The words put in, each with the index of its input.
    words: Vec<(usize, WordUse)>,
    /// The size fields as they ended up, likewise.
    fields: Vec<(usize, SizeField)>,
    donors: Vec<(u32, Rc<[u8]>)>,
    spliced: Vec<u8>,
    /// Counted across batches, which on a slow target hold one input each.
    made: usize,
}

/// One entry's turn at havoc.
#[derive(Clone, Copy)]
pub struct Round<'a> {
    pub subject: &'a Subject,
    pub fields: &'a [SizeField],
    pub time: Duration,
    /// Begin each input by joining the entry to another.
    pub splices: bool,
    pub exploiting: bool,
}

impl Havoc {
    pub fn new() -> Self {
        Self {
            binary_odds: Odds::new(false),
            text_odds: Odds::new(true),
            length: LengthControl::default(),
            recipes: Vec::new(),
            words: Vec::new(),
            fields: Vec::new(),
            donors: Vec::new(),
            spliced: Vec::new(),
            made: 0,
        }
    }

    pub fn run(&mut self, lab: &mut Lab, bench: &mut Workbench, round: Round) -> Result<()> {
        let search = &lab.config.search;
        let is_text = search.uses(Technique::TextSplice) && is_text(search, &round.subject.data);
        let (start, expected) = (lab.tally(), lab.runs_in(round.time).max(1));
        loop {
            let before = lab.tally();
            let (depth_arm, depth) = self.odds(is_text).depth(&mut bench.rng);
            self.fill(lab, bench, round, is_text, depth)?;
            let source = |index: usize| Source::Mutation {
                partner: self
                    .donor_of(index)
                    .filter(|_| round.splices)
                    .map(|&(id, _)| id),
                step: Step::Stacked(depth as u32),
            };
            let ran = lab.try_batch(&bench.batch, Need::Sample, source)?;
            self.length.note(lab.since(before));
            self.bequeath(lab, bench);
            if search.uses(Technique::Bandit) {
                self.learn(
                    lab,
                    bench,
                    (is_text, depth_arm),
                    ran,
                    lab.since(before).time,
                );
            }
            let spent = lab.since(start);
            lab.monitor
                .show_progress(expected.min(spent.runs as usize), expected);
            if spent.time >= round.time {
                return Ok(());
            }
        }
    }

    fn odds(&mut self, is_text: bool) -> &mut Odds {
        if is_text {
            &mut self.text_odds
        } else {
            &mut self.binary_odds
        }
    }

    fn donor_of(&self, index: usize) -> Option<&(u32, Rc<[u8]>)> {
        self.donors
            .get(index % DONORS_PER_BATCH)
            .or(self.donors.last())
    }

    fn fill(
        &mut self,
        lab: &mut Lab,
        bench: &mut Workbench,
        round: Round,
        is_text: bool,
        depth: usize,
    ) -> Result<()> {
        let Workbench {
            rng,
            vocabulary,
            mutant,
            batch,
            ..
        } = bench;
        let (input, size) = (&round.subject.data[..], lab.batch_size());
        self.donors.clear();
        for _ in 0..size.min(DONORS_PER_BATCH) {
            self.donors
                .extend(lab.queue.donor(round.subject.index, &lab.store, rng)?);
        }
        let mut context = context(&lab.config.search, vocabulary);
        if lab.config.search.uses(Technique::LengthControl) {
            self.length.restrict(&mut context, input.len(), rng);
        }
        context.donor = self.donors.first().map_or(&[], |(_, donor)| donor);
        let odds = if is_text {
            &mut self.text_odds
        } else {
            &mut self.binary_odds
        };
        odds.prepare(&context, round.exploiting);
        let has_plugin = lab.runner.hooks.joins_havoc();

        batch.clear();
        self.recipes.clear();
        self.words.clear();
        self.fields.clear();
        while batch.len() < size && !batch.is_full() {
            if let Some((_, donor)) = self.donors.get(batch.len() % DONORS_PER_BATCH) {
                context.donor = donor;
            }
            if round.splices && mutate::splice(input, context.donor, rng, &mut self.spliced) {
                mutant.reset(&self.spliced, &[]);
            } else {
                let repairs = !self.made.is_multiple_of(UNREPAIRED_ONE_IN);
                mutant.reset(input, if repairs { round.fields } else { &[] });
            }
            let mut recipe = Operators::default();
            for _ in 0..depth {
                if has_plugin {
                    lab.runner.hooks.stack(mutant, rng)?;
                }
                if let Some(operator) = odds.apply(mutant, rng, &context) {
                    recipe.add(operator);
                }
            }
            self.made = self.made.wrapping_add(1);
            self.recipes.push(recipe);
            self.words
                .extend(mutant.words().iter().map(|&word| (batch.len(), word)));
            let index = batch.len();
            batch.push(mutant.finish(rng, &context));
            self.fields
                .extend(mutant.size_fields().map(|field| (index, field)));
        }
        Ok(())
    }

    /// Passes on what each find was made with.
    fn bequeath(&self, lab: &Lab, bench: &mut Workbench) {
        for &(found, find) in lab.finds() {
            let moved = self.fields.iter().filter(|&&(index, _)| index == found);
            let moved: Rc<[SizeField]> = moved.map(|&(_, field)| field).collect();
            if !moved.is_empty() {
                bench.size_fields.insert(find.index, moved);
            }
            if find.reward >= NEW_EDGE_REWARD {
                let used = self.words.iter().filter(|&&(index, _)| index == found);
                used.for_each(|&(_, word)| bench.vocabulary.promote(word));
            }
        }
    }

    /// Only the batch was timed, so each input is taken to have cost in step with its length.
    fn learn(
        &mut self,
        lab: &Lab,
        bench: &Workbench,
        (is_text, depth_arm): (bool, usize),
        ran: usize,
        time: Duration,
    ) {
        let odds = if is_text {
            &mut self.text_odds
        } else {
            &mut self.binary_odds
        };
        let sample = 0..ran.min(CHARGED_INPUTS);
        let size = |index: usize| (bench.batch.get(index).len() + BYTES_PER_RUN) as f64;
        let seconds_per_byte = time.as_secs_f64() / sample.clone().map(size).sum::<f64>();
        odds.charge_depth(depth_arm, time.as_secs_f64());
        for index in sample {
            odds.charge_operators(self.recipes[index], size(index) * seconds_per_byte);
        }
        for &(index, find) in lab.finds() {
            odds.reward(depth_arm, self.recipes[index], find.reward);
        }
        odds.settle();
    }
}

pub fn is_text(search: &Search, input: &[u8]) -> bool {
    match search.format {
        Some(format) => format == InputFormat::Text,
        None => search.only_ascii || mutate::looks_like_text(input),
    }
}
