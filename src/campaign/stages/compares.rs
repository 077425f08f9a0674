//! Compare solving: logs what the target compared the entry with, and writes those values in.

use std::collections::HashMap;
use std::time::Duration;

use anyhow::Result;

use super::checksums::Unguarded;
use super::colorization::colour;
use super::logged_search;
use super::stage::{Stage, Turn, stage_if};
use crate::campaign::evaluator::{Evaluator, Need, Source};
use crate::campaign::mutators::Mutators;
use crate::compare::Compare;
use crate::config::Config;
use crate::mutate::{self, LoggedRun, MutationContext, Patch, Solution, SolveOptions};
use crate::rng::Rng;

/// After this many failures, patches at a site are tried ever more rarely.
const FAILURES_PER_SITE: f64 = 128.0;
/// The same for one value at one site.
const FAILURES_PER_VALUE: f64 = 8.0;
/// Past this many counts, all are forgotten, which also gives old sites another chance.
const MAX_COUNTS: usize = 1 << 16;
/// A repair takes several logged runs, so only the most promising patches are tried again with one.
const REPAIRED_PATCHES: usize = 32;

pub fn new(config: &Config) -> Option<Box<dyn Stage>> {
    stage_if(config.analyses_entries(), Compares::default())
}

#[derive(Default)]
struct Compares {
    log: Vec<Compare>,
    coloured_log: Vec<Compare>,
    failures: Failures,
}

/// Most entries make the same compares, so patches that keep failing are tried ever more rarely.
#[derive(Default)]
struct Failures {
    by_site: HashMap<u32, u32>,
    by_value: HashMap<u64, u32>,
}

impl Failures {
    fn value_key(patch: &Patch) -> u64 {
        xxhash_rust::xxh3::xxh3_64_with_seed(patch.bytes(), patch.site.into())
    }

    /// Whether to try a patch. If so, it counts as a failure until [`Self::note_success`].
    fn admit(&mut self, patch: &Patch, patience: f64, rng: &mut Rng) -> bool {
        if self.by_value.len() >= MAX_COUNTS {
            *self = Self::default();
        }
        let admitted = rng.fraction() < self.chance(patch, patience);
        if admitted {
            *self.by_site.entry(patch.site).or_default() += 1;
            *self.by_value.entry(Self::value_key(patch)).or_default() += 1;
        }
        admitted
    }

    fn chance(&self, patch: &Patch, patience: f64) -> f64 {
        let chance = |failures: Option<&u32>, allowed: f64| {
            (allowed * patience / f64::from(failures.copied().unwrap_or(0)))
                .min(1.0)
                .powi(2)
        };
        let at_site = chance(self.by_site.get(&patch.site), FAILURES_PER_SITE);
        match self.by_value.get(&Self::value_key(patch)) {
            // One site may stand for a whole table of keywords.
            None => at_site.sqrt(),
            failures => at_site.min(chance(failures, FAILURES_PER_VALUE)),
        }
    }

    fn note_success(&mut self, patch: &Patch) {
        self.by_site
            .entry(patch.site)
            .and_modify(|failures| *failures /= 4);
        self.by_value
            .entry(Self::value_key(patch))
            .and_modify(|failures| *failures /= 2);
    }
}

impl Stage for Compares {
    fn is_due(&mut self, turn: &Turn, evaluator: &Evaluator, _: &Mutators) -> bool {
        let (entry, settings) = (evaluator.entry(), &turn.search.compares);
        let is_solved_with = |build| entry.done.compares && entry.metadata.compare_build == build;
        (entry.is_promising() || settings.level > 1)
            && !(entry.is_seed && settings.skip_seeds)
            && evaluator
                .compare_source_id()
                .is_some_and(|build| !is_solved_with(build))
    }

    fn run(
        &mut self,
        turn: &mut Turn,
        evaluator: &mut Evaluator,
        mutators: &mut Mutators,
    ) -> Result<()> {
        let (rng, mutant, batch) = (&mut mutators.rng, &mut mutators.mutant, &mut mutators.batch);
        let (input, time) = (&turn.data[..], turn.time_limit());
        evaluator.entry_mut().done.compares = true;
        evaluator.entry_mut().metadata.compare_build = evaluator.compare_source_id().unwrap_or(0);
        evaluator.enter("its");
        evaluator.log_compares(input, &mut self.log)?;
        if self.log.is_empty() {
            return Ok(());
        }
        mutators.vocabulary.record_compares(&self.log, input);
        // A fast target can afford more tries, as can a user who asks for a higher level.
        let speed = evaluator.runs_in(Duration::from_micros(500)).max(1) as f64;
        let patience = f64::from(turn.search.compares.level) / 2.0 * speed.sqrt();
        let mut solution = self.solve(turn, evaluator, rng, patience)?;
        for token in &solution.tokens {
            mutators.vocabulary.learn(token, rng);
        }

        evaluator.enter("its");
        // The entry gets no second chance, so colouring must not use up the patches' time.
        let start = evaluator.spent();
        (solution.patches).truncate(evaluator.runs_in(time).max(1) * 8);
        let (total, mut waiting) = (solution.patches.len(), solution.patches.iter());
        let context = MutationContext::new(turn.search, &mutators.vocabulary);
        let fields = evaluator.entry().metadata.size_fields.clone();
        let mut tried = Vec::new();
        while waiting.len() > 0 && evaluator.since(start).time < time {
            batch.clear();
            tried.clear();
            let size = evaluator.batch_size();
            while batch.len() < size
                && !batch.is_full()
                && let Some(patch) = waiting.find(|patch| self.failures.admit(patch, patience, rng))
            {
                mutant.reset(input, fields.as_deref().unwrap_or_default());
                patch.apply(mutant);
                batch.push(mutant.finish(rng, &context));
                tried.push(patch);
            }
            evaluator.show_progress(total - waiting.len(), total);
            evaluator.evaluate(batch, Need::Every, |index| {
                Source::at(tried[index].position())
            })?;
            for &(index, _) in evaluator.finds() {
                self.failures.note_success(tried[index]);
            }
        }
        if mutators.checksums.is_empty() {
            return Ok(());
        }
        logged_search::run(turn, evaluator, |logger| {
            let mut unguarded = Unguarded::default();
            for patch in solution.patches.iter().take(REPAIRED_PATCHES) {
                mutant.reset(input, fields.as_deref().unwrap_or_default());
                patch.apply(mutant);
                let mut patched = mutant.finish(rng, &context).to_vec();
                let log = &mut self.coloured_log;
                if unguarded.note_and_should_stop(mutators.checksums.repair(
                    &mut patched,
                    log,
                    logger,
                )?) {
                    break;
                }
            }
            Ok(())
        })
    }
}

impl Compares {
    /// Colours the input only when that costs fewer runs than the chance matches would.
    fn solve(
        &mut self,
        turn: &Turn,
        evaluator: &mut Evaluator,
        rng: &mut Rng,
        patience: f64,
    ) -> Result<Solution> {
        let (settings, input) = (&turn.search.compares, &turn.data[..]);
        let options = SolveOptions {
            level: settings.level,
            arithmetic: settings.arithmetic,
            transforms: settings.transforms,
        };
        let original = LoggedRun {
            input,
            log: &self.log,
        };
        let rough = mutate::solve(original, None, options);
        let chances = (rough.patches.iter()).map(|patch| self.failures.chance(patch, patience));
        let rough_runs: f64 = chances.sum();
        let colouring_runs = (2 * input.len()).min(evaluator.runs_in(turn.time_limit() / 2));
        let is_cheap = colouring_runs < evaluator.runs_in(Duration::from_millis(2));
        let is_needed =
            settings.arithmetic || settings.transforms || rough_runs > colouring_runs as f64;
        if !is_cheap && !is_needed {
            return Ok(rough);
        }
        let coloured = colour(turn, evaluator, rng, colouring_runs)?;
        evaluator.log_compares(&coloured, &mut self.coloured_log)?;
        let coloured = LoggedRun {
            input: &coloured,
            log: &self.coloured_log,
        };
        Ok(mutate::solve(original, Some(coloured), options))
    }
}
