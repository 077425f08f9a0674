//! Keeps solving quick, however long the log.
//!
//! Work is counted rather than timed, so that a seeded run repeats.

use std::cell::Cell;
use std::hash::{BuildHasherDefault, Hasher};

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::LoggedRun;
use crate::compare::Compare;

/// What things cost, in looks at one place of the input, each of which takes some nanoseconds.
pub const SEARCH_COST: usize = 8;
pub const CLUE_COST: usize = 16;
pub const PATCH_COST: usize = 64;

/// The work done so far.
#[derive(Default)]
pub struct Meter(Cell<usize>);

impl Meter {
    #[inline]
    pub fn charge(&self, work: usize) {
        self.0.set(self.0.get() + work);
    }

    pub fn total(&self) -> usize {
        self.0.get()
    }
}

/// Every site's first compare, then every site's second, and so on. The order of the sites differs
/// from input to input, so that the budget does not always run out on the same ones.
pub fn in_fair_order<'a>(observed: LoggedRun<'a>) -> impl Iterator<Item = &'a Compare> {
    let shuffle = xxh3_64(observed.input) as u32 | 1;
    let turn = |compare: &Compare| (compare.hit, compare.site.wrapping_mul(shuffle));
    let mut turns: Vec<_> = observed.log.iter().map(turn).zip(0..).collect();
    turns.sort_unstable();
    turns
        .into_iter()
        .map(move |(_, index): (_, usize)| &observed.log[index])
}

/// Several times quicker than the standard hasher on the short keys used here.
pub type QuickHash = BuildHasherDefault<QuickHasher>;

#[derive(Default)]
pub struct QuickHasher(u64);

impl Hasher for QuickHasher {
    #[inline]
    fn write(&mut self, bytes: &[u8]) {
        self.0 = xxh3_64_with_seed(bytes, self.0);
    }

    fn finish(&self) -> u64 {
        self.0
    }
}
