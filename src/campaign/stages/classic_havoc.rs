//! AFL's havoc and splice stages, with its run counts.

use std::time::Duration;

use anyhow::Result;

use super::{Workbench, context};
use crate::campaign::lab::{Lab, Need, Source, Subject};
use crate::corpus::MAX_SCORE;
use crate::mutate::{self, MutationContext};
use crate::store::Step;

pub const RUNS: usize = 256;
pub const RUNS_AFTER_DETERMINISTIC: usize = 1024;
const RUNS_PER_SPLICE: usize = 32;
const MIN_RUNS: usize = 16;
const SPLICES: usize = 15;
/// Until then only short blocks are used.
const EARLY: Duration = Duration::from_secs(10 * 60);

/// How much havoc one entry gets.
#[derive(Clone, Copy)]
pub struct Allowance {
    pub score: u32,
    pub divisor: usize,
    /// Counted from 1.
    pub cycle: u64,
}

impl Allowance {
    /// Slow targets get fewer runs, so that the queue still turns over.
    pub fn divisor_for(mean_seed_time: Duration) -> usize {
        match mean_seed_time.as_micros() {
            50_001.. => 10,
            20_001.. => 5,
            10_001.. => 2,
            _ => 1,
        }
    }

    pub fn runs(&self, base: usize) -> usize {
        (base * self.score as usize / 100 / self.divisor).max(MIN_RUNS)
    }
}

pub fn havoc(
    lab: &mut Lab,
    bench: &mut Workbench,
    input: &[u8],
    base: usize,
    allowance: Allowance,
) -> Result<()> {
    lab.enter("havoc");
    stack(lab, bench, (input, None), base, allowance)
}

pub fn splice(
    lab: &mut Lab,
    bench: &mut Workbench,
    subject: &Subject,
    allowance: Allowance,
) -> Result<()> {
    lab.enter("splice");
    let mut spliced = Vec::new();
    for _ in 0..SPLICES {
        if let Some((id, donor)) = lab.queue.donor(subject.index, &lab.store, &mut bench.rng)?
            && mutate::splice(&subject.data, &donor, &mut bench.rng, &mut spliced)
        {
            stack(lab, bench, (&spliced, Some(id)), RUNS_PER_SPLICE, allowance)?;
        }
    }
    Ok(())
}

fn stack(
    lab: &mut Lab,
    bench: &mut Workbench,
    (input, partner): (&[u8], Option<u32>),
    base: usize,
    allowance: Allowance,
) -> Result<()> {
    let Workbench {
        rng,
        vocabulary,
        mutant,
        batch,
        ..
    } = bench;
    let block_classes = if lab.clock.now() < EARLY {
        1
    } else {
        allowance.cycle.min(3) as usize
    };
    let context = MutationContext {
        block_classes,
        ..context(&lab.config.search, vocabulary)
    };
    let (mut done, mut total, mut score) = (0, allowance.runs(base), allowance.score);
    let mut depths = Vec::new();
    while done < total {
        lab.monitor.show_progress(done, total);
        batch.clear();
        depths.clear();
        let size = lab.batch_size().min(total - done);
        while batch.len() < size && !batch.is_full() {
            mutant.reset(input, &[]);
            lab.runner.hooks.stack(mutant, rng)?;
            depths.push(mutate::classic_havoc(mutant, rng, &context) as u32);
            batch.push(mutant.finish(rng, &context));
        }
        let source = |index: usize| Source::Mutation {
            partner,
            step: Step::Stacked(depths[index]),
        };
        done += lab.try_batch(batch, Need::Every, source)?;
        for _ in lab.finds() {
            if score <= MAX_SCORE {
                (total, score) = (total * 2, (score * 2).max(1));
            }
        }
    }
    Ok(())
}
