//! Compare solving: logs what the target compared the entry with, and writes those values in.

use std::collections::HashMap;
use std::time::Duration;

use anyhow::Result;

use super::{Workbench, context, is_allowed_len};
use crate::campaign::lab::{Lab, Need, Source, Subject};
use crate::compare::Compare;
use crate::mutate::{self, LoggedRun, Patch, Solution, SolveOptions};
use crate::rng::Rng;

/// After this many failures, patches at a site are tried ever more rarely.
const FAILURES_PER_SITE: f64 = 128.0;
/// The same for one value at one site.
const FAILURES_PER_VALUE: f64 = 8.0;
/// Past this many counts, all are forgotten, which also gives old sites another chance.
const MAX_COUNTS: usize = 1 << 16;

#[derive(Default)]
pub struct Compares {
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

    /// Whether to try a patch. If so, it counts as a failure until [`Self::forgive`].
    fn admit(&mut self, patch: &Patch, patience: f64, rng: &mut Rng) -> bool {
        if self.by_value.len() >= MAX_COUNTS {
            *self = Self::default();
        }
        let admitted = rng.fraction() < self.odds(patch, patience);
        if admitted {
            *self.by_site.entry(patch.site).or_default() += 1;
            *self.by_value.entry(Self::value_key(patch)).or_default() += 1;
        }
        admitted
    }

    fn odds(&self, patch: &Patch, patience: f64) -> f64 {
        let odds = |failures: Option<&u32>, allowed: f64| {
            (allowed * patience / f64::from(failures.copied().unwrap_or(0)))
                .min(1.0)
                .powi(2)
        };
        let at_site = odds(self.by_site.get(&patch.site), FAILURES_PER_SITE);
        match self.by_value.get(&Self::value_key(patch)) {
            // One site may stand for a whole table of keywords.
            None => at_site.sqrt(),
            failures => at_site.min(odds(failures, FAILURES_PER_VALUE)),
        }
    }

    fn forgive(&mut self, patch: &Patch) {
        self.by_site
            .entry(patch.site)
            .and_modify(|failures| *failures /= 4);
        self.by_value
            .entry(Self::value_key(patch))
            .and_modify(|failures| *failures /= 2);
    }
}

impl Compares {
    pub fn is_due(lab: &Lab, index: usize) -> bool {
        let entry = &lab.queue.corpus[index];
        let is_exempt = entry.is_seed && lab.config.search.compares.skip_seeds;
        !entry.done.compares && !is_exempt && lab.runner.compare_log.is_available()
    }

    /// Solves the entry's compares, for at most `time`.
    pub fn run(
        &mut self,
        lab: &mut Lab,
        bench: &mut Workbench,
        subject: &Subject,
        time: Duration,
    ) -> Result<()> {
        let (input, start) = (&subject.data[..], lab.tally());
        lab.queue.corpus[subject.index].done.compares = true;
        lab.enter("its");
        lab.runner.log_compares(input, &mut self.log)?;
        if self.log.is_empty() {
            return Ok(());
        }
        bench.vocabulary.record_compares(&self.log, input);
        // A fast target can afford more tries, as can a user who asks for a higher level.
        let level = f64::from(lab.config.search.compares.level);
        let patience = level / 2.0 * (lab.runs_in(Duration::from_micros(500)).max(1) as f64).sqrt();
        let Solution {
            mut patches,
            tokens,
        } = self.solve(lab, bench, input, patience, time)?;
        tokens
            .iter()
            .for_each(|token| bench.vocabulary.learn(token, &mut bench.rng));

        lab.enter("its");
        patches.truncate(lab.runs_in(time).max(1) * 8);
        let (total, mut waiting) = (patches.len(), patches.iter());
        let Workbench {
            rng,
            vocabulary,
            mutant,
            batch,
            ..
        } = bench;
        let context = context(&lab.config.search, vocabulary);
        let fields = bench
            .size_fields
            .get(&subject.index)
            .map_or(&[][..], |fields| fields);
        let mut tried = Vec::new();
        while waiting.len() > 0 && lab.since(start).time < time {
            batch.clear();
            tried.clear();
            let size = lab.batch_size();
            while batch.len() < size && !batch.is_full() {
                let Some(patch) = waiting.find(|patch| self.failures.admit(patch, patience, rng))
                else {
                    break;
                };
                mutant.reset(input, fields);
                patch.apply(mutant);
                batch.push(mutant.finish(rng, &context));
                tried.push(patch);
            }
            lab.monitor.show_progress(total - waiting.len(), total);
            lab.try_batch(batch, Need::Every, |index| {
                Source::at(tried[index].position())
            })?;
            lab.finds()
                .iter()
                .for_each(|&(index, _)| self.failures.forgive(tried[index]));
        }
        Ok(())
    }

    /// Colours the input only when that costs fewer runs than the chance matches would.
    fn solve(
        &mut self,
        lab: &mut Lab,
        bench: &mut Workbench,
        input: &[u8],
        patience: f64,
        time: Duration,
    ) -> Result<Solution> {
        let wishes = &lab.config.search.compares;
        let options = SolveOptions {
            level: wishes.level,
            arithmetic: wishes.arithmetic,
            transforms: wishes.transforms,
        };
        let original = LoggedRun {
            input,
            log: &self.log,
        };
        let rough = mutate::solve(original, None, options);
        let rough_runs: f64 = rough
            .patches
            .iter()
            .map(|patch| self.failures.odds(patch, patience))
            .sum();
        let colouring_runs = (2 * input.len()).min(lab.runs_in(time / 2));
        let is_cheap = colouring_runs < lab.runs_in(Duration::from_millis(2));
        let is_needed =
            wishes.arithmetic || wishes.transforms || rough_runs > colouring_runs as f64;
        if !is_cheap && !is_needed {
            return Ok(rough);
        }
        let coloured = colour(lab, &mut bench.rng, input, colouring_runs)?;
        lab.runner.log_compares(&coloured, &mut self.coloured_log)?;
        let coloured = LoggedRun {
            input: &coloured,
            log: &self.coloured_log,
        };
        Ok(mutate::solve(original, Some(coloured), options))
    }
}

/// The input with every byte changed that can be, while its trace stays the same.
pub fn colour(lab: &mut Lab, rng: &mut Rng, input: &[u8], max_runs: usize) -> Result<Vec<u8>> {
    let search = &lab.config.search;
    if search.only_ascii || !is_allowed_len(search, input.len()) {
        return Ok(input.to_vec());
    }
    lab.enter("colorization");
    mutate::colour(
        input,
        search.compares.random_colours,
        max_runs,
        rng,
        |batch, hashes| {
            lab.try_batch(batch, Need::Hashes, |_| Source::stacked(1))?;
            hashes.extend_from_slice(lab.hashes());
            Ok(())
        },
    )
}
