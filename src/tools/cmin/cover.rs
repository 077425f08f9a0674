//! Chooses few sets that together hold every element.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap};

/// Returns indices into `sets`, ascending, and the number of distinct elements. Where sets do
/// equally well the earlier is taken.
///
/// Two greedy rules are tried, as each wins on some corpora. One of them is afl-cmin's.
pub fn choose(mut sets: Vec<Vec<u32>>) -> (Vec<usize>, usize) {
    let elements = renumber(&mut sets);
    let mut holders = vec![0; elements];
    for &element in sets.iter().flatten() {
        holders[element as usize] += 1;
    }
    let covers = [
        rarest_first(&sets, &holders),
        largest_gain_first(&sets, &holders),
    ];
    let pruned = covers.map(|cover| prune(&sets, elements, cover));
    (
        pruned.into_iter().min_by_key(Vec::len).unwrap_or_default(),
        elements,
    )
}

/// Numbers the elements from 0 with no gaps, and returns how many there are.
fn renumber(sets: &mut [Vec<u32>]) -> usize {
    let mut numbers = HashMap::new();
    for element in sets.iter_mut().flatten() {
        let next = numbers.len() as u32;
        *element = *numbers.entry(*element).or_insert(next);
    }
    numbers.len()
}

struct Cover<'a> {
    sets: &'a [Vec<u32>],
    chosen: Vec<usize>,
    is_covered: Vec<bool>,
}

impl<'a> Cover<'a> {
    fn new(sets: &'a [Vec<u32>], elements: usize) -> Self {
        Self {
            sets,
            chosen: Vec::new(),
            is_covered: vec![false; elements],
        }
    }

    fn gain(&self, set: usize) -> usize {
        self.sets[set]
            .iter()
            .filter(|&&element| !self.is_covered[element as usize])
            .count()
    }

    fn take(&mut self, set: usize) {
        self.chosen.push(set);
        for &element in &self.sets[set] {
            self.is_covered[element as usize] = true;
        }
    }
}

/// For each element still uncovered, from the rarest on, takes the first set that holds it.
fn rarest_first(sets: &[Vec<u32>], holders: &[u32]) -> Vec<usize> {
    let mut first_holder = vec![0; holders.len()];
    for (index, set) in sets.iter().enumerate().rev() {
        for &element in set {
            first_holder[element as usize] = index;
        }
    }
    let mut elements: Vec<_> = (0..holders.len()).collect();
    elements.sort_by_key(|&element| holders[element]);
    let mut cover = Cover::new(sets, holders.len());
    for element in elements {
        if !cover.is_covered[element] {
            cover.take(first_holder[element]);
        }
    }
    cover.chosen
}

/// Takes the sets that nothing can replace, then always the one that adds the most.
fn largest_gain_first(sets: &[Vec<u32>], holders: &[u32]) -> Vec<usize> {
    let mut cover = Cover::new(sets, holders.len());
    for (index, set) in sets.iter().enumerate() {
        if set.iter().any(|&element| holders[element as usize] == 1) {
            cover.take(index);
        }
    }
    // Gains only fall, so a stale one is an upper bound and need be counted again only at the top.
    let mut waiting: BinaryHeap<_> = (0..sets.len())
        .map(|set| (cover.gain(set), Reverse(set)))
        .collect();
    while let Some((stale @ 1.., Reverse(set))) = waiting.pop() {
        match cover.gain(set) {
            gain if gain == stale => cover.take(set),
            gain => waiting.push((gain, Reverse(set))),
        }
    }
    cover.chosen
}

/// Drops sets that later choices made needless, the last in order first.
fn prune(sets: &[Vec<u32>], elements: usize, mut cover: Vec<usize>) -> Vec<usize> {
    let mut holders = vec![0u32; elements];
    for &element in cover.iter().flat_map(|&set| &sets[set]) {
        holders[element as usize] += 1;
    }
    cover.sort_unstable_by_key(|&set| Reverse(set));
    cover.retain(|&set| {
        let is_needed = sets[set]
            .iter()
            .any(|&element| holders[element as usize] == 1);
        if !is_needed {
            sets[set]
                .iter()
                .for_each(|&element| holders[element as usize] -= 1);
        }
        is_needed
    });
    cover.reverse();
    cover
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::collection::{btree_set, vec};
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn one_set_replaces_many_and_the_earlier_of_equals_wins() {
        let sets = vec![vec![1], vec![2], vec![3], vec![1, 2, 3], vec![1, 2, 3]];
        assert_eq!(choose(sets), (vec![3], 3));
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: proptest::test_runner::RngSeed::Fixed(1),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn the_choice_holds_everything_and_nothing_in_it_is_needless(
            sets in vec(btree_set(0u32..40, 0..8), 0..30)
        ) {
            let (chosen, _) = choose(sets.iter().map(|set| set.iter().copied().collect()).collect());
            let union_without = |left_out: usize| -> BTreeSet<u32> {
                chosen.iter().filter(|&&set| set != left_out).flat_map(|&set| sets[set].clone()).collect()
            };
            let everything: BTreeSet<u32> = sets.iter().flatten().copied().collect();
            prop_assert_eq!(&union_without(usize::MAX), &everything);
            prop_assert!(chosen.iter().all(|&set| union_without(set) != everything));
        }
    }
}
