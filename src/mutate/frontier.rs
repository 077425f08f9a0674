//! The compares whose sides have never met, each with the input that brought them closest.
//!
//! The log does not say which way a compare went. But sides that have always been apart in one
//! direction have left one branch untaken, and sides that meet are where off-by-one faults lie.

use std::collections::BTreeMap;
use std::rc::Rc;

use super::branches::Sides;
use crate::compare::Compare;
use crate::rng::Rng;

/// Momentum doubles from round to round, up to this.
const MOST_MOMENTUM: f64 = 64.0;

#[derive(Default)]
pub struct Frontier {
    /// By site: the least distance so far.
    records: Vec<Option<u64>>,
    /// By site: those whose distance has fallen, but not to zero.
    branches: BTreeMap<u32, Branch>,
}

struct Branch {
    closest: Rc<[u8]>,
    /// Grows while rounds spent on it bring it closer.
    momentum: f64,
    /// Rounds since it last came closer.
    misses: u32,
}

impl Frontier {
    /// Notes the distances in a build's log, and keeps the input for each that it lessens.
    pub fn observe(&mut self, input: &[u8], log: &[Compare]) {
        let mut shared: Option<Rc<[u8]>> = None;
        for executions in log.chunk_by(|one, next| one.site == next.site) {
            let distances = executions.iter().filter_map(Sides::of).map(Sides::nearness);
            let (site, Some(distance)) = (executions[0].site, distances.min()) else {
                continue;
            };
            if self.records.len() <= site as usize {
                self.records.resize(site as usize + 1, None);
            }
            let record = &mut self.records[site as usize];
            if record.is_some_and(|record| record <= distance) {
                continue;
            }
            // A first sight says nothing of whether the input has any effect on the compare.
            let has_fallen = record.replace(distance).is_some();
            if distance == 0 {
                self.branches.remove(&site);
            } else if has_fallen {
                let closest = Rc::clone(shared.get_or_insert_with(|| input.into()));
                let momentum = self.branches.get(&site).map_or(1.0, |it| it.momentum);
                let branch = Branch {
                    closest,
                    momentum,
                    misses: 0,
                };
                self.branches.insert(site, branch);
            }
        }
    }

    /// A site to work on. Those whose distance keeps falling are by far the likeliest.
    pub fn pick(&self, rng: &mut Rng) -> Option<u32> {
        let weight = |branch: &Branch| (branch.momentum / (1.0 + f64::from(branch.misses))).powi(2);
        let mut rest = rng.fraction() * self.branches.values().map(weight).sum::<f64>();
        let picked = self.branches.iter().find(|(_, branch)| {
            rest -= weight(branch);
            rest < 0.0
        });
        picked.map(|(&site, _)| site)
    }

    /// None once its sides have met.
    pub fn closest(&self, site: u32) -> Option<Rc<[u8]>> {
        (self.branches.get(&site)).map(|branch| Rc::clone(&branch.closest))
    }

    /// Ends a round of mutants that were made for this site.
    pub fn finish_round(&mut self, site: u32, came_closer: bool) {
        let Some(branch) = self.branches.get_mut(&site) else {
            return;
        };
        if came_closer {
            branch.momentum = (branch.momentum * 2.0).min(MOST_MOMENTUM);
        } else {
            branch.misses = branch.misses.saturating_add(1);
        }
    }
}

/// Makes once more the change that led from `before` to `after`, if it was one insertion or kept
/// the length.
pub fn repeat_step(before: &[u8], after: &[u8]) -> Option<Vec<u8>> {
    if before.len() == after.len() {
        let again = |(&old, &new): (&u8, &u8)| new.wrapping_add(new.wrapping_sub(old));
        return Some(before.iter().zip(after).map(again).collect());
    }
    let added = after.len().checked_sub(before.len())?;
    let at = before.iter().zip(after).take_while(|(a, b)| a == b).count();
    (after[at + added..] == before[at..]).then(|| [&after[..at + added], &after[at..]].concat())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::compare::{CompareKind, Operand};

    fn observe(frontier: &mut Frontier, site: u32, input: &str, left: i32, right: i32) {
        let [left, right] = [left, right].map(|side| Operand::new(&side.to_le_bytes()));
        let compare = Compare {
            site,
            hit: 0,
            kind: CompareKind::Integer,
            left,
            right,
        };
        frontier.observe(input.as_bytes(), &[compare]);
    }

    #[test]
    fn only_the_closest_input_is_kept_and_only_until_the_sides_meet() {
        let mut frontier = Frontier::default();
        for (input, left) in [("first", 900), ("closer", -3), ("further", 20)] {
            observe(&mut frontier, 7, input, left, 5);
        }
        assert_eq!(frontier.pick(&mut Rng::new(1)), Some(7));
        assert_eq!(frontier.closest(7).as_deref(), Some(&b"closer"[..]));
        observe(&mut frontier, 7, "equal", 5, 5);
        assert_eq!(frontier.pick(&mut Rng::new(1)), None);
    }

    #[test]
    fn a_branch_that_keeps_coming_closer_gets_most_of_the_rounds() {
        let (mut frontier, mut rng) = (Frontier::default(), Rng::new(1));
        for (site, came_closer) in [(1, true), (2, false)] {
            observe(&mut frontier, site, "first", 900, 5);
            observe(&mut frontier, site, "closer", 800, 5);
            frontier.finish_round(site, came_closer);
        }
        let stuck = (0..1700).filter(|_| frontier.pick(&mut rng) == Some(2));
        assert!((70..130).contains(&stuck.count()));
    }

    #[test]
    fn an_insertion_or_a_change_of_values_is_repeated() {
        assert_eq!(repeat_step(b"ad", b"abcd").unwrap(), b"abcbcd");
        assert_eq!(repeat_step(b"a1", b"a3").unwrap(), b"a5");
        assert_eq!(repeat_step(b"abc", b"ac"), None);
        assert_eq!(repeat_step(b"ab", b"xyz"), None);
    }
}
