//! What stages make inputs with, and havoc: random operators, at weights learned from what has paid.

use std::rc::Rc;

use anyhow::Result;

use super::evaluator::{Evaluator, Need};
use crate::batch::Batch;
use crate::config::{Search, Technique};
use crate::mutate::{self, HavocWeights, LengthControl, Mutant, MutationContext, OperatorSet};
use crate::mutate::{Checksums, SizeField, Templates, Vocabulary, WordUse};
use crate::plugin::harness::HarnessMutator;
use crate::rng::Rng;
use crate::store::{Source, Step};

/// A batch draws on this many donors, as fetching one costs more than most mutations.
const DONORS_PER_BATCH: usize = 16;
/// A batch's time is shared out over at most this many of its inputs.
const CHARGED_INPUTS: usize = 16;
/// In sharing out time, a run costs as much as this many of its bytes.
const BYTES_PER_RUN: usize = 64;
/// Repair would hide the faults that a wrong size causes, so one input in this many goes without.
const UNREPAIRED_ONE_IN: usize = 4;

/// For a single mutant, this many bytes tell text from binary.
const TEXT_SAMPLE: usize = 128;

/// The buffers are reused, so that no run allocates.
pub struct Mutators {
    pub rng: Rng,
    pub vocabulary: Vocabulary,
    pub mutant: Mutant,
    pub batch: Batch,
    pub checksums: Checksums,
    pub templates: Templates,
    /// The target's own `LLVMFuzzerCustomMutator`.
    pub harness: Option<HarnessMutator>,
    /// Whether the operators that write boundary values are favoured.
    pub is_exploiting: bool,
    /// For binary inputs, and for text.
    weights: [HavocWeights; 2],
    havoc: HavocState,
}

#[derive(Default)]
struct HavocState {
    length: LengthControl,
    /// For each input of the batch.
    recipes: Vec<OperatorSet>,
    /// The words put in, each with the index of its input.
    words: Vec<(usize, WordUse)>,
    /// The size fields as they ended up, likewise.
    fields: Vec<(usize, SizeField)>,
    donors: Vec<(u32, Rc<[u8]>)>,
    spliced: Vec<u8>,
    /// Counted across batches, which on a slow target hold one input each.
    made: usize,
}

/// What a stage wants mutants of.
#[derive(Clone, Copy)]
pub struct HavocRound<'a> {
    pub search: &'a Search,
    pub input: &'a [u8],
    pub fields: &'a [SizeField],
    /// Begin each mutant by joining the input to another.
    pub splices: bool,
    pub is_text: bool,
}

impl Mutators {
    pub fn new(rng: Rng, vocabulary: Vocabulary, harness: Option<HarnessMutator>) -> Self {
        Self {
            rng,
            vocabulary,
            mutant: Mutant::default(),
            batch: Batch::default(),
            checksums: Checksums::default(),
            templates: Templates::default(),
            harness,
            is_exploiting: false,
            weights: [false, true].map(HavocWeights::new),
            havoc: HavocState::default(),
        }
    }

    /// Whether inputs have a form that only the harness knows how to keep.
    pub fn harness_replaces_havoc(&self) -> bool {
        (self.harness.as_ref()).is_some_and(HarnessMutator::replaces_havoc)
    }

    /// A mutant with few and small changes, for stages that look at each run. Nothing is learned
    /// from it.
    pub fn near_mutant(
        &mut self,
        search: &Search,
        input: &[u8],
        fields: &[SizeField],
        donor: &[u8],
    ) -> Vec<u8> {
        let context = MutationContext {
            donor,
            block_classes: 1,
            ..MutationContext::new(search, &self.vocabulary)
        };
        let sample = &input[..input.len().min(TEXT_SAMPLE)];
        let is_text = search.uses(Technique::TextSplice) && mutate::is_text(search, sample);
        let weights = &mut self.weights[usize::from(is_text)];
        weights.prepare(&context, self.is_exploiting);
        self.mutant.reset(input, fields);
        for _ in 0..1 << self.rng.below(3) {
            weights.apply(&mut self.mutant, &mut self.rng, &context);
        }
        self.mutant.finish(&mut self.rng, &context).to_vec()
    }

    /// Evaluates one batch of mutants, and learns from it.
    pub fn havoc_batch(&mut self, evaluator: &mut Evaluator, round: HavocRound) -> Result<()> {
        let before = evaluator.spent();
        let (depth_arm, depth) = self.weights[usize::from(round.is_text)].depth(&mut self.rng);
        self.fill(evaluator, round, depth)?;
        let donors = &self.havoc.donors;
        let ran = evaluator.evaluate(&self.batch, Need::Sample, |index| {
            let donor = donors.get(index % DONORS_PER_BATCH).or(donors.last());
            Source::Mutation {
                partner: donor.filter(|_| round.splices).map(|&(id, _)| id),
                step: Step::Stacked(depth as u32),
            }
        })?;
        let has_new_edge = evaluator.finds().iter().any(|(_, find)| find.has_new_edge);
        (self.havoc.length).note(evaluator.since(before).runs, has_new_edge);
        self.credit_finds(evaluator);
        if round.search.uses(Technique::Bandit) {
            let weights = &mut self.weights[usize::from(round.is_text)];
            let (recipes, seconds) = (
                &self.havoc.recipes,
                evaluator.since(before).time.as_secs_f64(),
            );
            // Only the batch was timed, so each input is taken to have cost in step with its length.
            let sample = 0..ran.min(CHARGED_INPUTS);
            let size = |index: usize| (self.batch.get(index).len() + BYTES_PER_RUN) as f64;
            let seconds_per_byte = seconds / sample.clone().map(size).sum::<f64>();
            weights.charge_depth(depth_arm, seconds);
            for index in sample {
                weights.charge_operators(recipes[index], size(index) * seconds_per_byte);
            }
            for &(index, find) in evaluator.finds() {
                weights.reward(depth_arm, recipes[index], find.reward());
            }
            weights.settle();
        }
        Ok(())
    }

    fn fill(&mut self, evaluator: &mut Evaluator, round: HavocRound, depth: usize) -> Result<()> {
        let (havoc, rng) = (&mut self.havoc, &mut self.rng);
        let (mutant, batch) = (&mut self.mutant, &mut self.batch);
        let size = evaluator.batch_size();
        havoc.donors.clear();
        for _ in 0..size.min(DONORS_PER_BATCH) {
            havoc.donors.extend(evaluator.donor(rng)?);
        }
        let mut context = MutationContext::new(round.search, &self.vocabulary);
        if round.search.uses(Technique::LengthControl) {
            havoc.length.restrict(&mut context, round.input.len(), rng);
        }
        context.donor = havoc.donors.first().map_or(&[], |(_, donor)| donor);
        let weights = &mut self.weights[usize::from(round.is_text)];
        weights.prepare(&context, self.is_exploiting);
        let mut hooks = Some(evaluator.hooks()).filter(|hooks| hooks.joins_havoc());

        batch.clear();
        havoc.recipes.clear();
        havoc.words.clear();
        havoc.fields.clear();
        while batch.len() < size && !batch.is_full() {
            let index = batch.len();
            if let Some((_, donor)) = havoc.donors.get(index % DONORS_PER_BATCH) {
                context.donor = donor;
            }
            if round.splices && mutate::splice(round.input, context.donor, rng, &mut havoc.spliced)
            {
                mutant.reset(&havoc.spliced, &[]);
            } else {
                let repairs = !havoc.made.is_multiple_of(UNREPAIRED_ONE_IN);
                mutant.reset(round.input, if repairs { round.fields } else { &[] });
            }
            let mut recipe = OperatorSet::default();
            for _ in 0..depth {
                if let Some(hooks) = &mut hooks {
                    hooks.stack(mutant, rng)?;
                }
                if let Some(operator) = weights.apply(mutant, rng, &context) {
                    recipe.add(operator);
                }
            }
            havoc.made = havoc.made.wrapping_add(1);
            havoc.recipes.push(recipe);
            (havoc.words).extend(mutant.words().iter().map(|&word| (index, word)));
            batch.push(mutant.finish(rng, &context));
            (havoc.fields).extend(mutant.size_fields().map(|field| (index, field)));
        }
        Ok(())
    }

    /// Gives each find its size fields, and credits the words that it was made with.
    fn credit_finds(&mut self, evaluator: &mut Evaluator) {
        for number in 0..evaluator.finds().len() {
            let (found, find) = evaluator.finds()[number];
            let moved = self.havoc.fields.iter().filter(|it| it.0 == found);
            let moved: Rc<[SizeField]> = moved.map(|&(_, field)| field).collect();
            evaluator.found_entry(find).metadata.size_fields = (!moved.is_empty()).then_some(moved);
            if find.has_new_edge {
                let used = self.havoc.words.iter().filter(|it| it.0 == found);
                used.for_each(|&(_, word)| self.vocabulary.promote(word));
            }
        }
    }
}
