//! The default search: short turns, in which each stage runs if it is owed time.

use std::time::Duration;

use anyhow::Result;

use super::lab::{Lab, Subject, Tally};
use super::plugins;
use super::shares::{Shares, Stage};
use super::stages::compares::Compares;
use super::stages::harness::Harness;
use super::stages::havoc::{self, Havoc, Round};
use super::stages::{Workbench, deterministic, size_fields, trim};
use crate::config::{Deterministic, Focus, Technique};
use crate::corpus::{Effort, Entry};

/// Short, so that a find is fuzzed within moments.
const TURN: Duration = Duration::from_millis(2);
/// On a slow target a turn is this many runs instead.
const RUNS_PER_TURN: f64 = 16.0;
/// A once-only stage may overdraw its credit by this many turns, so that it can finish.
const OVERDRAFT_TURNS: u32 = 16;

pub struct Adaptive {
    shares: Shares,
    havoc: Havoc,
    compares: Compares,
    harness: Option<Harness>,
    last_find: Duration,
    finds_seen: u64,
}

impl Adaptive {
    pub fn new(lab: &Lab) -> Result<Self> {
        Ok(Self {
            shares: Shares::new(),
            havoc: Havoc::new(),
            compares: Compares::default(),
            harness: Harness::start(lab)?,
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
        let turn = turn_time(lab);
        if !lab.config.target.uninstrumented {
            self.study(lab, bench, &mut subject, turn * OVERDRAFT_TURNS)?;
        }
        if lab.config.search.deterministic == Deterministic::Always
            && !lab.config.plugins.only
            && deterministic::is_due(lab, subject.index)
        {
            deterministic::run(lab, bench, &subject, None, Duration::MAX)?;
        }
        let fields = bench.size_fields.get(&subject.index).cloned();
        let round = Round {
            subject: &subject,
            fields: fields.as_deref().unwrap_or_default(),
            time: turn.mul_f64(power),
            splices: false,
            exploiting: self.is_exploiting(lab),
        };
        let start = lab.tally();
        let result = self.randomise(lab, bench, round);
        let Tally {
            runs,
            time,
            reward,
            timeouts,
            ..
        } = lab.since(start);
        let spent = Effort {
            runs,
            time,
            reward: reward as f32,
            timeouts,
            picks: 0,
        };
        lab.queue.corpus.charge(subject.index, spent);
        result
    }

    /// The stages that an entry gets once. One that has no credit now waits for a later turn.
    fn study(
        &mut self,
        lab: &mut Lab,
        bench: &mut Workbench,
        subject: &mut Subject,
        overdraft: Duration,
    ) -> Result<()> {
        let (search, index) = (&lab.config.search, subject.index);
        let Entry {
            standing,
            done,
            has_new_edge,
            ..
        } = lab.queue.corpus[index];
        let is_promising = standing.favored || has_new_edge;
        let has_own_form = self.harness.as_ref().is_some_and(Harness::knows_best);
        let (shares, compares) = (&mut self.shares, &mut self.compares);

        if standing.favored && !done.trim && !has_own_form && search.uses(Technique::Trim) {
            let len = subject.data.len();
            shares.if_owed(lab, Stage::Trim, |lab, credit| {
                trim::run(lab, subject, &mut bench.batch, credit + overdraft)
            })?;
            if subject.data.len() != len {
                bench.size_fields.remove(&index);
                lab.queue.corpus[index].done.size_fields = false;
            }
        }
        if lab.config.plugins.only {
            return Ok(());
        }
        let may_have_fields = search.uses(Technique::SizeFields)
            && !search.only_ascii
            && !havoc::is_text(search, &subject.data);
        if is_promising && !done.size_fields && may_have_fields {
            shares.if_owed(lab, Stage::SizeFields, |lab, credit| {
                size_fields::run(lab, bench, subject, credit + overdraft)
            })?;
        }
        if (is_promising || search.compares.level > 1) && Compares::is_due(lab, index) {
            shares.if_owed(lab, Stage::Compares, |lab, credit| {
                compares.run(lab, bench, subject, credit + overdraft)
            })?;
        }
        if standing.favored
            && search.deterministic == Deterministic::Auto
            && deterministic::is_due(lab, index)
        {
            shares.if_owed(lab, Stage::Deterministic, |lab, credit| {
                deterministic::run_if_affordable(lab, bench, subject, credit)
            })?;
        }
        Ok(())
    }

    /// The stages that never run out.
    fn randomise(&mut self, lab: &mut Lab, bench: &mut Workbench, round: Round) -> Result<()> {
        let (shares, havoc) = (&mut self.shares, &mut self.havoc);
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
            let round = Round {
                subject,
                fields: &[],
                time: round.time * 2,
                ..round
            };
            havoc.run(lab, bench, round)?;
        }
        if let Some(harness) = &mut self.harness {
            shares.if_owed(lab, Stage::HarnessMutator, |lab, credit| {
                let time = credit.clamp(round.time, round.time * OVERDRAFT_TURNS);
                harness.run(lab, bench, round.subject, time)
            })?;
        }
        lab.enter("havoc");
        shares.measure(lab, Stage::Havoc, |lab| havoc.run(lab, bench, round))?;
        let is_owed = shares.credit(Stage::Splice, lab.clock.now()).is_some();
        if (is_owed || lab.config.search.force_splice) && lab.queue.corpus.len() > 1 {
            lab.enter("splice");
            let round = Round {
                splices: true,
                ..round
            };
            shares.measure(lab, Stage::Splice, |lab| havoc.run(lab, bench, round))?;
        }
        Ok(())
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

/// Wears an entry down as a turn would. One that is always refused would otherwise stay fresh,
/// and in time win every draw.
pub fn forfeit_turn(lab: &mut Lab, index: usize) {
    let time = turn_time(lab);
    let spent = Effort {
        runs: lab.runs_in(time).max(1) as u64,
        time,
        ..Effort::default()
    };
    lab.queue.corpus.charge(index, spent);
}

fn turn_time(lab: &Lab) -> Duration {
    let typical_run = Duration::from_secs_f64(lab.queue.corpus.averages().typical_seconds);
    TURN.max(typical_run.mul_f64(RUNS_PER_TURN))
}
