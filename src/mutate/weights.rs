//! The learned weights of each operator and stack depth, for one kind of input.

use super::{Mutant, MutationContext, Operator};
use crate::bandit::{Bandit, SamplingTable};
use crate::batch::Batch;
use crate::rng::Rng;

/// Each depth with its weight before anything is learned.
const DEPTHS: [(usize, f64); 7] = [
    (1, 3.0),
    (2, 4.0),
    (4, 4.0),
    (8, 2.0),
    (16, 1.0),
    (32, 0.3),
    (64, 0.1),
];
/// Operators are many and share each reward, so less evidence must do for them.
const OPERATOR_CAUTION: f64 = 1.5;
const DEPTH_CAUTION: f64 = 4.0;
/// No choice is starved or takes over, since what pays changes as a campaign goes on.
const LEAST_BOOST: f64 = 0.1;
const MOST_BOOST: f64 = 10.0;

/// A set of operators, one bit each.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct OperatorSet(u128);

const _: () = assert!(Operator::COUNT <= u128::BITS as usize);

impl OperatorSet {
    #[inline]
    pub fn add(&mut self, operator: Operator) {
        self.0 |= 1 << operator as usize;
    }

    fn indices(self) -> impl Iterator<Item = usize> {
        let without_lowest = |&bits: &u128| Some(bits & bits.wrapping_sub(1));
        (std::iter::successors(Some(self.0), without_lowest).take_while(|&bits| bits != 0))
            .map(|bits| bits.trailing_zeros() as usize)
    }

    /// Splits an amount evenly among the members.
    fn shares(self, amount: f64) -> impl Iterator<Item = (usize, f64)> {
        let share = amount / f64::from(self.0.count_ones());
        self.indices().map(move |index| (index, share))
    }
}

/// All that the table depends on, beside the scores.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Setting {
    available: OperatorSet,
    exploiting: bool,
}

pub struct HavocWeights {
    for_text: bool,
    operators: Bandit,
    depths: Bandit,
    /// What a batch has lately taken at each depth. On a fast target deep stacks cost more than
    /// the runs, and must be drawn more rarely to get their share of time and no more.
    batch_seconds: [f64; DEPTHS.len()],
    table: SamplingTable,
    /// None when the table is out of date.
    setting: Option<Setting>,
}

impl HavocWeights {
    pub fn new(for_text: bool) -> Self {
        Self {
            for_text,
            operators: Bandit::new(Operator::COUNT, OPERATOR_CAUTION),
            depths: Bandit::new(DEPTHS.len(), DEPTH_CAUTION),
            batch_seconds: [Batch::TIME.as_secs_f64(); DEPTHS.len()],
            table: SamplingTable::new(std::iter::once(1.0)),
            setting: None,
        }
    }

    /// Readies the table for what is at hand. Exploiting favours the values that break programs.
    pub fn prepare(&mut self, context: &MutationContext, exploiting: bool) {
        let mut available = OperatorSet::default();
        let usable = Operator::ALL
            .iter()
            .filter(|operator| operator.is_available(context));
        usable.for_each(|&operator| available.add(operator));
        let setting = Some(Setting {
            available,
            exploiting,
        });
        if std::mem::replace(&mut self.setting, setting) != setting {
            let mut weights = [0.0; Operator::COUNT];
            for index in available.indices() {
                weights[index] =
                    self.prior(Operator::ALL[index], exploiting) * boost(&self.operators, index);
            }
            self.table = SamplingTable::new(weights.into_iter());
        }
    }

    /// Draws an operator and applies it. None if several in a row did not apply.
    #[inline]
    pub fn apply(
        &self,
        mutant: &mut Mutant,
        rng: &mut Rng,
        context: &MutationContext,
    ) -> Option<Operator> {
        let mut bits = rng.bits();
        for _ in 0..u64::BITS / SamplingTable::BITS {
            let operator = Operator::ALL[self.table.draw(bits)];
            if operator.apply(mutant, rng, context) {
                return Some(operator);
            }
            bits >>= SamplingTable::BITS;
        }
        None
    }

    /// An arm to credit, and the number of operators to stack.
    pub fn depth(&self, rng: &mut Rng) -> (usize, usize) {
        let weight =
            |arm: usize| DEPTHS[arm].1 * boost(&self.depths, arm) / self.batch_seconds[arm];
        let mut rest = rng.fraction() * (0..DEPTHS.len()).map(weight).sum::<f64>();
        let arm = (0..DEPTHS.len()).find(|&arm| {
            rest -= weight(arm);
            rest < 0.0
        });
        arm.map_or((0, 1), |arm| (arm, DEPTHS[arm].0))
    }

    pub fn charge_depth(&mut self, arm: usize, seconds: f64) {
        const MEMORY: f64 = 32.0;
        self.depths.charge(arm, seconds);
        self.batch_seconds[arm] += (seconds - self.batch_seconds[arm]) / MEMORY;
    }

    pub fn charge_operators(&mut self, operators: OperatorSet, seconds: f64) {
        operators
            .shares(seconds)
            .for_each(|(arm, share)| self.operators.charge(arm, share));
    }

    pub fn reward(&mut self, depth_arm: usize, operators: OperatorSet, amount: f64) {
        self.depths.reward(depth_arm, amount);
        operators
            .shares(amount)
            .for_each(|(arm, share)| self.operators.reward(arm, share));
    }

    pub fn settle(&mut self) {
        self.depths.settle();
        if self.operators.settle() {
            self.setting = None;
        }
    }

    fn prior(&self, operator: Operator, exploiting: bool) -> f64 {
        use Operator::*;
        let probes_limits = matches!(
            operator,
            Interesting8
                | Interesting16
                | Interesting32
                | InterestingFloat
                | InterestingNumber
                | NegateInteger
                | Add16
                | Add32
                | Add64
                | InsertRun
                | InsertPadding
                | RepeatBlock
                | NestGroup
        );
        let fit = if self.for_text {
            fit_for_text(operator)
        } else {
            fit_for_binary(operator)
        };
        f64::from(operator.weight())
            * fit
            * if exploiting && probes_limits {
                3.0
            } else {
                1.0
            }
    }
}

/// These two follow the scores that the bandit reaches on real programs of each kind.
fn fit_for_text(operator: Operator) -> f64 {
    use Operator::*;
    match operator {
        DuplicateItem | ReplaceGroup => 3.0,
        RepeatBlock | InterestingNumber | ChangeNumber => 1.8,
        InsertWord | InsertLexeme | ReplaceLexeme => 1.0,
        InsertCopy | ReplaceOperand | InsertUserToken | OverwriteUserToken => 1.0,
        _ if operator.is_text() => 1.5,
        _ => 0.6,
    }
}

fn fit_for_binary(operator: Operator) -> f64 {
    use Operator::*;
    match operator {
        ReplaceOperand | OverwriteProvenWord | DonorTail => 1.8,
        // They move all that follows, which offsets do not forgive.
        DeleteBlock | InsertDonor | InsertCopy | InsertByte | InsertBinaryToken
        | InsertAutoToken | InsertOperand | InsertProvenWord => 0.6,
        _ if operator.is_text() => 0.05,
        _ => 1.0,
    }
}

fn boost(bandit: &Bandit, arm: usize) -> f64 {
    bandit.score(arm).powi(2).clamp(LEAST_BOOST, MOST_BOOST)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::mutate::Vocabulary;

    /// How often inverting a byte, flipping a bit, and the first two depths are drawn.
    fn draws(weights: &mut HavocWeights) -> [usize; 4] {
        let context = MutationContext {
            donor: &[],
            vocabulary: &Vocabulary::default(),
            min_len: 1,
            max_len: 100,
            only_ascii: false,
            block_classes: 1,
        };
        weights.prepare(&context, false);
        let mut rng = Rng::new(1);
        let [inverts, flips] = [Operator::InvertByte, Operator::FlipBit].map(|operator| {
            let slots = 0..1 << SamplingTable::BITS;
            slots
                .filter(|&bits| weights.table.draw(bits) == operator as usize)
                .count()
        });
        let [first, second] = [0, 1].map(|arm| {
            (0..2000)
                .filter(|_| weights.depth(&mut rng).0 == arm)
                .count()
        });
        [inverts, flips, first, second]
    }

    #[test]
    fn what_pays_is_drawn_more_and_what_does_not_is_never_starved() {
        let mut weights = HavocWeights::new(false);
        let before = draws(&mut weights);
        let seconds = Batch::TIME.as_secs_f64();
        for _ in 0..1000 {
            for (arm, operator, reward) in
                [(0, Operator::InvertByte, 1.0), (1, Operator::FlipBit, 0.0)]
            {
                let mut recipe = OperatorSet::default();
                recipe.add(operator);
                weights.charge_depth(arm, seconds);
                weights.charge_operators(recipe, seconds);
                weights.reward(arm, recipe, reward);
            }
            weights.settle();
        }
        let after = draws(&mut weights);
        for (paying, barren) in [(0, 1), (2, 3)] {
            assert!(after[paying] > 2 * before[paying], "{before:?} {after:?}");
            assert!(
                (1..before[barren] / 4).contains(&after[barren]),
                "{before:?} {after:?}"
            );
        }
    }
}
