//! Divides the campaign's time among the stages, in step with what each has yielded.

use std::time::Duration;

use anyhow::Result;

use super::bandit::Bandit;
use super::lab::{Lab, Tally};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    /// Has whatever time the others leave.
    Havoc,
    Splice,
    Deterministic,
    Compares,
    HarnessMutator,
    Trim,
    SizeFields,
}

/// A stage that had nothing to do for hours must not then have the machine for as long.
const MAX_CREDIT: Duration = Duration::from_secs(30);
const STAGES: usize = Stage::SizeFields as usize + 1;

impl Stage {
    /// The least, the first and the greatest share. Trimming and size fields pay only through
    /// later stages, so theirs is fixed.
    fn shares(self) -> [f64; 3] {
        match self {
            Self::Havoc => [1.0; 3],
            Self::Splice => [0.01, 0.04, 0.3],
            Self::Deterministic => [0.01, 0.02, 0.3],
            Self::Compares => [0.05, 0.15, 0.5],
            Self::HarnessMutator => [0.2, 0.5, 0.9],
            Self::Trim => [0.06; 3],
            Self::SizeFields => [0.04; 3],
        }
    }
}

pub struct Shares {
    yields: Bandit,
    accounts: [Account; STAGES],
}

#[derive(Clone, Copy, Default)]
struct Account {
    allowed: Duration,
    spent: Duration,
    last_visit: Duration,
}

impl Shares {
    pub fn new() -> Self {
        Self {
            yields: Bandit::new(STAGES, 5.0),
            accounts: [Account::default(); STAGES],
        }
    }

    /// The time that a stage is owed at `now`; none if it has had its share.
    pub fn credit(&mut self, stage: Stage, now: Duration) -> Option<Duration> {
        let [least, first, greatest] = stage.shares();
        let share = (first * self.yields.score(stage as usize).powi(2)).clamp(least, greatest);
        // A new share counts only from now on, or each change would owe a burst for all the past.
        let account = &mut self.accounts[stage as usize];
        let passed = now.saturating_sub(std::mem::replace(&mut account.last_visit, now));
        account.allowed = (account.allowed + passed.mul_f64(share)).min(account.spent + MAX_CREDIT);
        account.allowed.checked_sub(account.spent)
    }

    /// Does a stage's work if it is owed time, which `work` is told.
    pub fn if_owed(
        &mut self,
        lab: &mut Lab,
        stage: Stage,
        work: impl FnOnce(&mut Lab, Duration) -> Result<()>,
    ) -> Result<()> {
        match self.credit(stage, lab.clock.now()) {
            Some(credit) => self.measure(lab, stage, |lab| work(lab, credit)),
            None => Ok(()),
        }
    }

    /// Does a stage's work and charges it, also when the turn is cut short.
    pub fn measure(
        &mut self,
        lab: &mut Lab,
        stage: Stage,
        work: impl FnOnce(&mut Lab) -> Result<()>,
    ) -> Result<()> {
        let start = lab.tally();
        let result = work(lab);
        self.record(stage, lab.since(start));
        result
    }

    fn record(&mut self, stage: Stage, spent: Tally) {
        self.accounts[stage as usize].spent += spent.time;
        if !matches!(stage, Stage::Trim | Stage::SizeFields) {
            self.yields.charge(stage as usize, spent.time.as_secs_f64());
            self.yields.reward(stage as usize, spent.reward);
            self.yields.settle();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The share of 100 seconds that splicing gets if it earns at this rate against havoc's.
    fn share_of_splicing(relative_yield: f64) -> f64 {
        let (mut shares, mut now, step) =
            (Shares::new(), Duration::ZERO, Duration::from_millis(10));
        while now < Duration::from_secs(100) {
            let (stage, reward) = match shares.credit(Stage::Splice, now) {
                Some(_) => (Stage::Splice, relative_yield),
                None => (Stage::Havoc, 1.0),
            };
            shares.record(
                stage,
                Tally {
                    time: step,
                    reward,
                    ..Tally::default()
                },
            );
            now += step;
        }
        shares.accounts[Stage::Splice as usize]
            .spent
            .div_duration_f64(now)
    }

    #[test]
    fn a_stage_gets_more_time_the_more_it_yields() {
        let [barren, even, rich] = [0.0, 1.0, 5.0].map(share_of_splicing);
        assert!(
            barren > 0.0 && 1.5 * barren < even && 3.0 * even < rich,
            "{barren} {even} {rich}"
        );
    }
}
