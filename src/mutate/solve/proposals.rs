//! Collects patches and tokens, drops repeats, and puts the best first.

use std::cmp::Reverse;
use std::collections::{HashMap, HashSet};
use std::ops::Range;

use super::effort::{Meter, PATCH_COST, QuickHash};
use super::{Patch, Solution};
use crate::mutate::Token;

const MAX_TOKENS: usize = 256;

pub struct Proposals<'a> {
    input: &'a [u8],
    meter: &'a Meter,
    /// The site of the compare being followed.
    pub site: u32,
    patches: Vec<(i32, Patch)>,
    tokens: Vec<Token>,
}

impl<'a> Proposals<'a> {
    pub fn new(input: &'a [u8], meter: &'a Meter) -> Self {
        Self {
            input,
            meter,
            site: 0,
            patches: Vec::new(),
            tokens: Vec::new(),
        }
    }

    /// Proposes `bytes` at `position`, lengthening the input if they run past its end.
    pub fn overwrite(&mut self, position: usize, bytes: &[u8], score: i32) {
        let end = self.input.len().min(position + bytes.len());
        self.replace(position..end, bytes, score);
    }

    /// Proposes `bytes` in the place of `range`, cut down to what differs so that repeats show.
    pub fn replace(&mut self, range: Range<usize>, bytes: &[u8], score: i32) {
        self.meter.charge(PATCH_COST);
        let old = &self.input[range.clone()];
        let head = common_len(old.iter(), bytes.iter());
        let (old, new) = (&old[head..], &bytes[head..]);
        let tail = common_len(old.iter().rev(), new.iter().rev());
        if old != new {
            let patch = Patch {
                site: self.site,
                position: range.start + head,
                removed: old.len() - tail,
                bytes: new[..new.len() - tail].to_vec(),
            };
            self.patches.push((score, patch));
        }
    }

    pub fn learn(&mut self, token: &[u8]) {
        self.meter.charge(PATCH_COST);
        if self.tokens.len() < MAX_TOKENS && !self.tokens.iter().any(|known| known == token) {
            self.tokens.push(token.to_vec());
        }
    }

    /// A site's later patches count for less, so that a short list still reaches many sites.
    pub fn rank(mut self, max_per_site: usize) -> Solution {
        self.patches.sort_by_key(|&(score, _)| Reverse(score));
        let mut distinct = HashSet::<_, QuickHash>::default();
        let mut taken: HashMap<u32, usize, QuickHash> = HashMap::default();
        let mut ranked = Vec::new();
        for (score, patch) in &self.patches {
            let taken = taken.entry(patch.site).or_default();
            if *taken < max_per_site
                && distinct.insert((patch.position, patch.removed, &patch.bytes))
            {
                *taken += 1;
                ranked.push((score - 2 * taken.ilog2() as i32, patch));
            }
        }
        ranked.sort_by_key(|&(score, _)| Reverse(score));
        Solution {
            patches: ranked.into_iter().map(|(_, patch)| patch.clone()).collect(),
            tokens: self.tokens,
        }
    }
}

/// How many items two sequences start with in common.
pub fn common_len<T: PartialEq>(
    one: impl Iterator<Item = T>,
    other: impl Iterator<Item = T>,
) -> usize {
    one.zip(other)
        .take_while(|(one, other)| one == other)
        .count()
}
