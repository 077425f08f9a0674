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
    /// The least, the first and the greatest: it follows the stage's yield.
    Learned([f64; 3]),
    /// Whatever the others leave. Its yield is what theirs is weighed against.
    Rest,
    Unlimited,
}

pub struct Budgets {
    yields: Bandit,
    accounts: Vec<(Share, Account)>,
}

#[derive(Clone, Copy, Default)]
struct Account {
    allowed: Duration,
    spent: Duration,
    last_visit: Option<Duration>,
}

impl Budgets {
    pub fn new(shares: impl Iterator<Item = Share>) -> Self {
        let accounts = Vec::from_iter(shares.map(|share| (share, Account::default())));
        Self {
            yields: Bandit::new(accounts.len(), 5.0),
            accounts,
        }
    }

    /// The time that a stage is owed at `now`; none if it has had its share.
    pub fn credit(&mut self, stage: usize, now: Duration) -> Option<Duration> {
        let (share, account) = &mut self.accounts[stage];
        let share = match *share {
            Share::Fixed(share) => share,
            Share::Learned([least, first, greatest]) => {
                (first * self.yields.score(stage).powi(2)).clamp(least, greatest)
            }
            Share::Rest | Share::Unlimited => return Some(Duration::MAX),
        };
        // A new share counts only from now on, or each change would owe a burst for all the past.
        // The same goes for a stage that has had nothing to do so far.
        let passed = now.saturating_sub(account.last_visit.replace(now).unwrap_or(now));
        account.allowed = (account.allowed + passed.mul_f64(share)).min(account.spent + MAX_CREDIT);
        account.allowed.checked_sub(account.spent)
    }

    pub fn charge(&mut self, stage: usize, spent: Spent) {
        let (share, account) = &mut self.accounts[stage];
        account.spent += spent.time;
        if matches!(share, Share::Learned(_) | Share::Rest) {
            self.yields.charge(stage, spent.time.as_secs_f64());
            self.yields.reward(stage, spent.reward);
            self.yields.settle();
        }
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
            let (stage, reward) = match budgets.credit(splice, now) {
                Some(_) => (splice, relative_yield),
                None => (havoc, 1.0),
            };
            budgets.charge(
                stage,
                Spent {
                    time,
                    reward,
                    ..Spent::default()
                },
            );
            now += time;
        }
        budgets.accounts[splice].1.spent.div_duration_f64(now)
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
