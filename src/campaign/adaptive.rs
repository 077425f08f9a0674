//! The default search: short turns, in which each stage runs if it is owed time.

use std::time::Duration;

use anyhow::Result;

use super::lab::{Lab, Subject};
use super::plugins;
use super::shares::{Shares, Stage};
use super::stages::havoc::{Havoc, Round};
use super::stages::{Workbench, deterministic, trim};
use crate::config::{Deterministic, Focus, Technique};
use crate::corpus::tune::tune;

/// Short, so that a find is fuzzed within moments.
const TURN: Duration = Duration::from_millis(2);
/// On a slow target a turn is this many runs instead.
const RUNS_PER_TURN: f64 = 16.0;
/// A once-only stage may overdraw its credit by this many turns, so that it can finish.
const OVERDRAFT_TURNS: u32 = 16;

pub struct Adaptive {
    shares: Shares,
    havoc: Havoc,
    last_find: Duration,
    finds_seen: u64,
}

impl Drop for Adaptive {
    fn drop(&mut self) {
        if tune!("dump", 0.0) > 0.0 {
            self.havoc.dump();
        }
    }
}

impl Adaptive {
    pub fn new(_lab: &mut Lab, _bench: &mut Workbench) -> Result<Self> {
        Ok(Self {
            shares: Shares::new(),
            havoc: Havoc::new(),
            last_find: Duration::ZERO,
            finds_seen: 0,
        })
    }

    pub fn fuzz_one(
        &mut self,
        lab: &mut Lab,
        bench: &mut Workbench,
        mut subject: Subject,
        power: f64,
    ) -> Result<()> {
        let (config, index) = (lab.config, subject.index);
        let turn = TURN.max(Duration::from_secs_f64(
            lab.queue.corpus.averages().seconds * RUNS_PER_TURN,
        ));
        let overdraft = turn * OVERDRAFT_TURNS;
        let has_coverage = !config.target.uninstrumented;
        let entry = &lab.queue.corpus[index];
        let is_promising = has_coverage && entry.standing.favored;

        if is_promising && !entry.done.trim && config.search.uses(Technique::Trim) {
            self.if_owed(lab, Stage::Trim, |_, lab, credit| {
                trim::run(lab, &mut subject, &mut bench.batch, credit + overdraft)
            })?;
        }
        if !config.plugins.only && deterministic::is_due(lab, index) {
            match config.search.deterministic {
                Deterministic::Always => {
                    deterministic::run(lab, bench, &subject, None, Duration::MAX)?
                }
                Deterministic::Auto | Deterministic::Never => {}
            }
        }
        let time = turn.mul_f64(power);
        let start = lab.tally();
        let round = Round {
            subject: &subject,
            fields: &[],
            time,
            splices: false,
            exploiting: self.is_exploiting(lab),
        };
        let result = self.randomise(lab, bench, round);
        let spent = lab.since(start);
        lab.queue
            .corpus
            .charge(index, spent.runs, spent.time, spent.reward as f32);
        result
    }

    /// The stages that never run out.
    fn randomise(&mut self, lab: &mut Lab, bench: &mut Workbench, round: Round) -> Result<()> {
        plugins::fuzz(
            lab,
            round.subject,
            lab.runs_in(round.time).clamp(12, 1024),
            &mut bench.rng,
        )?;
        if lab.config.plugins.only {
            return Ok(());
        }
        if let Some(data) = lab
            .ijon
            .as_ref()
            .and_then(|records| records.pick(&mut bench.rng))
        {
            lab.enter("ijon-max");
            let subject = &Subject {
                data,
                ..*round.subject
            };
            self.havoc.run(
                lab,
                bench,
                Round {
                    subject,
                    fields: &[],
                    time: round.time * 2,
                    ..round
                },
            )?;
        }
        lab.enter("havoc");
        self.measure(lab, Stage::Havoc, |search, lab| {
            search.havoc.run(lab, bench, round)
        })?;
        let is_owed = self.shares.credit(Stage::Splice, lab.clock.now()).is_some();
        if (is_owed || lab.config.search.force_splice) && lab.queue.corpus.len() > 1 {
            lab.enter("splice");
            let round = Round {
                splices: true,
                ..round
            };
            self.measure(lab, Stage::Splice, |search, lab| {
                search.havoc.run(lab, bench, round)
            })?;
        }
        Ok(())
    }

    fn if_owed(
        &mut self,
        lab: &mut Lab,
        stage: Stage,
        work: impl FnOnce(&mut Self, &mut Lab, Duration) -> Result<()>,
    ) -> Result<()> {
        match self.shares.credit(stage, lab.clock.now()) {
            Some(credit) => self.measure(lab, stage, |search, lab| work(search, lab, credit)),
            None => Ok(()),
        }
    }

    fn measure(
        &mut self,
        lab: &mut Lab,
        stage: Stage,
        work: impl FnOnce(&mut Self, &mut Lab) -> Result<()>,
    ) -> Result<()> {
        let start = lab.tally();
        let result = work(self, lab);
        self.shares.record(stage, lab.since(start));
        result
    }

    fn is_exploiting(&mut self, lab: &mut Lab) -> bool {
        let tally = lab.tally();
        if std::mem::replace(&mut self.finds_seen, tally.finds) != tally.finds {
            self.last_find = tally.time;
        }
        let exploiting = match lab.config.search.focus {
            Focus::Explore => false,
            Focus::Exploit => true,
            Focus::SwitchAfter(drought) => tally.time - self.last_find >= drought,
        };
        (if exploiting { "exploit" } else { "explore" })
            .clone_into(&mut lab.monitor.snapshot.progress.focus);
        exploiting
    }
}
