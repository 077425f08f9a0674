//! AFL 2.57's havoc and splice, with its odds.

use super::MutationContext;
use super::Operator::{self, *};
use crate::mutate::Mutant;
use crate::rng::Rng;

/// AFL's cases that are one operator each. It counts adding and subtracting apart.
#[rustfmt::skip]
const PLAIN_CASES: [Operator; 13] = [
    FlipBit, Interesting8, Interesting16, Interesting32, Add8, Add8, Add16, Add16, Add32, Add32,
    RandomByte, DeleteBlock, DeleteBlock,
];

/// Stacks 2, 4, ... or 128 operations on the mutant, and returns how many.
pub fn classic_havoc(mutant: &mut Mutant, rng: &mut Rng, context: &MutationContext) -> usize {
    let has_user = InsertUserToken.is_available(context);
    let has_auto = InsertAutoToken.is_available(context);
    let depth = 2 << rng.below(7);
    for _ in 0..depth {
        choose(rng, has_user, has_auto).apply(mutant, rng, context);
    }
    depth
}

#[inline]
pub(super) fn choose(rng: &mut Rng, has_user: bool, has_auto: bool) -> Operator {
    let case = rng.below(if has_user || has_auto { 17 } else { 15 });
    let mut auto = || !has_user || (has_auto && rng.one_in(2));
    match case {
        15 if auto() => OverwriteAutoToken,
        15 => OverwriteUserToken,
        16 if auto() => InsertAutoToken,
        16 => InsertUserToken,
        13 if rng.one_in(4) => InsertRun,
        13 => InsertCopy,
        14 if rng.one_in(4) => OverwriteRun,
        14 => OverwriteCopy,
        plain => PLAIN_CASES[plain],
    }
}

/// Joins the entry's head to the donor's tail, between their first and last difference.
/// False when they are too much alike.
pub fn splice(entry: &[u8], donor: &[u8], rng: &mut Rng, spliced: &mut Vec<u8>) -> bool {
    let mut differences = (0..entry.len().min(donor.len())).filter(|&at| entry[at] != donor[at]);
    let (Some(first), Some(last @ 2..)) = (differences.next(), differences.next_back()) else {
        return false;
    };
    let cut = first + rng.below(last - first);
    spliced.clear();
    spliced.extend_from_slice(&entry[..cut]);
    spliced.extend_from_slice(&donor[cut..]);
    true
}
