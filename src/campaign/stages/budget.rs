//! Divides the campaign's time among the stages, in step with what each has yielded.

use std::time::Duration;

use crate::bandit::Bandit;
use crate::campaign::clock::Spent;

/// A stage that had nothing to do for hours must not then have the machine for as long.
const MAX_CREDIT: Duration = Duration::from_secs(30);

/// A stage's part of the campaign's time.
#[derive(Clone, Copy)]
pub enum Share {
    Fixed(f64),
    /// A fixed share, and as much again for slow entries. They are picked so seldom that they would
    /// hardly ever find a common account in credit.
    FixedBySpeed(f64),
    /// The least, the first and the greatest: it follows the stage's yield.
    Learned([f64; 3]),
    /// Whatever the others leave. Its yield is what theirs is weighed against.
    Rest,
    Unlimited,
}

pub struct Budgets {
    yields: Bandit,
    /// The second account is for slow entries.
    accounts: Vec<(Share, [Account; 2])>,
}

#[derive(Clone, Copy, Default)]
struct Account {
    allowed: Duration,
    spent: Duration,
    last_visit: Option<Duration>,
}

impl Budgets {
    pub fn new(shares: impl Iterator<Item = Share>) -> Self {
        let accounts = Vec::from_iter(shares.map(|share| (share, Default::default())));
        Self {
            yields: Bandit::new(accounts.len(), 5.0),
            accounts,
        }
    }

    /// The time that a stage is owed at `now`; none if it has had its share.
    pub fn credit(&mut self, stage: usize, is_slow: bool, now: Duration) -> Option<Duration> {
        let share = match self.accounts[stage].0 {
            Share::Fixed(share) | Share::FixedBySpeed(share) => share,
            Share::Learned([least, first, greatest]) => {
                (first * self.yields.score(stage).powi(2)).clamp(least, greatest)
            }
            Share::Rest | Share::Unlimited => return Some(Duration::MAX),
        };
        // A new share counts only from now on, or each change would owe a burst for all the past.
        // The same goes for a stage that has had nothing to do so far.
        for account in &mut self.accounts[stage].1 {
            let passed = now.saturating_sub(account.last_visit.replace(now).unwrap_or(now));
            account.allowed =
                (account.allowed + passed.mul_f64(share)).min(account.spent + MAX_CREDIT);
        }
        let account = self.account(stage, is_slow);
        account.allowed.checked_sub(account.spent)
    }

    pub fn charge(&mut self, stage: usize, is_slow: bool, spent: Spent) {
        self.account(stage, is_slow).spent += spent.time;
        if matches!(self.accounts[stage].0, Share::Learned(_) | Share::Rest) {
            self.yields.charge(stage, spent.time.as_secs_f64());
            self.yields.reward(stage, spent.reward);
            self.yields.settle();
        }
    }

    fn account(&mut self, stage: usize, is_slow: bool) -> &mut Account {
        let (share, accounts) = &mut self.accounts[stage];
        &mut accounts[usize::from(is_slow && matches!(share, Share::FixedBySpeed(_)))]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The share of 100 seconds that splicing gets if it earns at this rate against havoc's.
    fn share_of_splicing(relative_yield: f64) -> f64 {
        let (havoc, splice) = (0, 1);
        let mut budgets =
            Budgets::new([Share::Rest, Share::Learned([0.01, 0.04, 0.3])].into_iter());
        let (mut now, time) = (Duration::ZERO, Duration::from_millis(10));
        while now < Duration::from_secs(100) {
            let (stage, reward) = match budgets.credit(splice, false, now) {
                Some(_) => (splice, relative_yield),
                None => (havoc, 1.0),
            };
            budgets.charge(
                stage,
                false,
                Spent {
                    time,
                    reward,
                    ..Spent::default()
                },
            );
            now += time;
        }
        budgets.accounts[splice].1[0].spent.div_duration_f64(now)
    }

    #[test]
    fn slow_entries_have_an_account_of_their_own_only_where_the_share_says_so() {
        let mut budgets = Budgets::new([Share::FixedBySpeed(0.1), Share::Fixed(0.1)].into_iter());
        let spent = Spent {
            time: Duration::from_secs(2),
            ..Spent::default()
        };
        let is_owed = [0, 1].map(|stage| {
            budgets.credit(stage, false, Duration::ZERO);
            budgets.charge(stage, false, spent);
            [false, true].map(|is_slow| {
                budgets
                    .credit(stage, is_slow, Duration::from_secs(10))
                    .is_some()
            })
        });
        assert_eq!(is_owed, [[false, true], [false, false]]);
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
