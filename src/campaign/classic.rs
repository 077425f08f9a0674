//! `--classic`: AFL's `fuzz_one`.

use std::time::Duration;

use anyhow::Result;

use super::lab::{Lab, Subject};
use super::plugins;
use super::stages::classic_havoc::{self, Allowance};
use super::stages::{Workbench, deterministic, trim};
use crate::config::{Deterministic, Technique};
use crate::corpus::performance_score;

pub struct Classic {
    havoc_divisor: usize,
    splices: bool,
}

impl Classic {
    /// Call it after the dry run, whose times set the pace.
    pub fn new(lab: &Lab) -> Self {
        let search = &lab.config.search;
        let mean_seed_time = Duration::from_secs_f64(lab.queue.corpus.averages().seconds);
        Self {
            havoc_divisor: Allowance::divisor_for(mean_seed_time),
            splices: search.force_splice || search.deterministic == Deterministic::Never,
        }
    }

    pub fn fuzz_one(
        &mut self,
        lab: &mut Lab,
        bench: &mut Workbench,
        mut subject: Subject,
        power: f64,
    ) -> Result<()> {
        let (config, progress) = (lab.config, &lab.monitor.snapshot.progress);
        let cycle = progress.cycles + 1;
        self.splices |= progress.cycles_without_finds > 0;
        if config.search.uses(Technique::Trim) && !config.target.uninstrumented {
            trim::run(lab, &mut subject, &mut bench.batch, Duration::MAX)?;
        }
        let averages = lab.queue.corpus.averages();
        let score = performance_score(&mut lab.queue.corpus[subject.index], averages);
        let allowance = Allowance {
            score: (f64::from(score) * power) as u32,
            divisor: self.havoc_divisor,
            cycle,
        };

        let walks = config.search.deterministic != Deterministic::Never
            && !config.plugins.only
            && deterministic::is_due(lab, subject.index);
        if walks {
            deterministic::run(lab, bench, &subject, None, Duration::MAX)?;
        }
        plugins::fuzz(
            lab,
            &subject,
            allowance.runs(classic_havoc::RUNS),
            &mut bench.rng,
        )?;
        if config.plugins.only {
            return Ok(());
        }
        let runs = if walks {
            classic_havoc::RUNS_AFTER_DETERMINISTIC
        } else {
            classic_havoc::RUNS
        };
        classic_havoc::havoc(lab, bench, &subject.data, runs, allowance)?;
        if self.splices {
            classic_havoc::splice(lab, bench, &subject, allowance)?;
        }
        Ok(())
    }
}
