//! Learns which of several choices earns the most for the time that it takes.
//!
//! Finds grow scarce as a campaign ages, so a plain rate would favour whatever was tried early.
//! Instead, the rewards of each short window are also shared out by the time spent in it. That is
//! what an arm would have earned by luck, and its score is what it did earn over that.

/// Evidence fades over about this much reward, as what pays changes with the queue.
const MEMORY: f64 = 400.0;
/// Arms are compared within a window of at least this many rounds, so that several have run in it.
const WINDOW_ROUNDS: u32 = 48;

#[derive(Clone, Copy, Debug, Default)]
struct Arm {
    earned: f64,
    expected: f64,
    unsettled_time: f64,
    unsettled_reward: f64,
}

#[derive(Clone, Debug)]
pub struct Bandit {
    arms: Vec<Arm>,
    unsettled_rounds: u32,
    has_unsettled_reward: bool,
    /// The reward that an arm needs on record before its score moves far from 1.
    caution: f64,
}

impl Bandit {
    pub fn new(arms: usize, caution: f64) -> Self {
        Self {
            arms: vec![Arm::default(); arms],
            unsettled_rounds: 0,
            has_unsettled_reward: false,
            caution,
        }
    }

    #[inline]
    pub fn charge(&mut self, arm: usize, seconds: f64) {
        self.arms[arm].unsettled_time += seconds;
    }

    pub fn reward(&mut self, arm: usize, amount: f64) {
        self.arms[arm].unsettled_reward += amount;
        self.has_unsettled_reward |= amount > 0.0;
    }

    /// Ends a round of charges and rewards. True if that closed a window, and so moved the scores.
    pub fn settle(&mut self) -> bool {
        self.unsettled_rounds = self.unsettled_rounds.saturating_add(1);
        if !self.has_unsettled_reward || self.unsettled_rounds < WINDOW_ROUNDS {
            return false;
        }
        (self.unsettled_rounds, self.has_unsettled_reward) = (0, false);
        let time: f64 = self.arms.iter().map(|arm| arm.unsettled_time).sum();
        let reward: f64 = self.arms.iter().map(|arm| arm.unsettled_reward).sum();
        let kept = (-reward / MEMORY).exp();
        for arm in &mut self.arms {
            let share = std::mem::take(&mut arm.unsettled_time) / time.max(f64::MIN_POSITIVE);
            arm.expected = arm.expected * kept + reward * share;
            arm.earned = arm.earned * kept + std::mem::take(&mut arm.unsettled_reward);
        }
        true
    }

    /// 1 for an average arm, 2 for one that earns twice as much in the same time.
    pub fn score(&self, arm: usize) -> f64 {
        let Arm {
            earned, expected, ..
        } = self.arms[arm];
        (earned + self.caution) / (expected + self.caution)
    }
}

/// Draws an arm by weight with one look-up.
#[derive(Clone, Debug)]
pub struct SamplingTable([u8; 1 << SamplingTable::BITS]);

impl SamplingTable {
    /// The random bits that one draw takes.
    pub const BITS: u32 = 11;

    /// Takes at most 256 weights, of which one must be positive.
    pub fn new(weights: impl Iterator<Item = f64> + Clone) -> Self {
        let mut slots = [0; 1 << Self::BITS];
        let slots_per_weight = slots.len() as f64 / weights.clone().sum::<f64>();
        let (mut start, mut sum) = (0, 0.0);
        for (arm, weight) in weights.enumerate() {
            sum += weight;
            let end = ((sum * slots_per_weight).round() as usize).clamp(start, slots.len());
            slots[start..end].fill(arm as u8);
            start = end;
        }
        Self(slots)
    }

    #[inline]
    pub fn draw(&self, bits: u64) -> usize {
        usize::from(self.0[bits as usize % self.0.len()])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn of_two_arms_with_equal_finds_the_quicker_scores_higher() {
        let mut bandit = Bandit::new(2, 1.0);
        for _ in 0..100 {
            for (arm, seconds) in [(0, 1.0), (1, 3.0)] {
                bandit.charge(arm, seconds);
                bandit.reward(arm, 1.0);
            }
            bandit.settle();
        }
        assert!((1.9..2.0).contains(&bandit.score(0)));
        assert!((0.6..0.7).contains(&bandit.score(1)));
    }

    #[test]
    fn an_arm_gains_nothing_from_having_run_when_finds_were_easy() {
        let mut bandit = Bandit::new(2, 1.0);
        for (arm, seconds) in [(0, 0.01), (1, 100.0)] {
            for _ in 0..WINDOW_ROUNDS {
                bandit.charge(arm, seconds);
                bandit.reward(arm, 1.0);
                bandit.settle();
            }
        }
        assert!((bandit.score(0) - bandit.score(1)).abs() < 1e-9);
    }

    #[test]
    fn a_sampling_table_gives_each_arm_its_share() {
        let table = SamplingTable::new([1.0, 0.0, 3.0].into_iter());
        let count = |arm| (0..2048).filter(|&bits| table.draw(bits) == arm).count();
        assert_eq!([count(0), count(1), count(2)], [512, 0, 1536]);
    }
}
