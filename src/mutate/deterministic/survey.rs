//! What the flipping steps learn about an input: which bytes matter, and which form tokens.

use std::ops::{Range, RangeInclusive};

const BLOCK_LEN: usize = 8;
/// A shorter input is cheap enough to walk whole.
const MIN_SELECTIVE_LEN: usize = 128;
/// With more of the blocks mattering than this, skipping the rest is not worth the risk.
const MAX_PERCENT: usize = 90;
const TOKEN_LENS: RangeInclusive<usize> = 3..=32;

/// AFL's effector map: the bytes that later steps spend runs on.
pub struct Effector {
    matters: Vec<bool>,
    /// Bytes whose inversion left the trace as it was.
    inert: Vec<bool>,
}

impl Effector {
    /// Every byte matters until [`Self::settle`].
    pub fn new(len: usize) -> Self {
        Self::known(vec![true; len])
    }

    pub fn known(matters: Vec<bool>) -> Self {
        let inert = vec![false; matters.len()];
        Self { matters, inert }
    }

    pub fn is_selective(&self) -> bool {
        self.matters.len() >= MIN_SELECTIVE_LEN
    }

    pub fn mark_inert(&mut self, position: usize) {
        self.inert[position] = true;
    }

    /// Gives up on the blocks that are inert throughout, but for the first and the last.
    pub fn settle(&mut self) {
        let blocks = self.matters.len().div_ceil(BLOCK_LEN);
        let bytes = |block: usize| block * BLOCK_LEN..(block + 1) * BLOCK_LEN;
        let idle: Vec<usize> = (1..blocks.saturating_sub(1))
            .filter(|&block| !self.inert[bytes(block)].contains(&false))
            .collect();
        if self.is_selective() && (blocks - idle.len()) * 100 / blocks <= MAX_PERCENT {
            for block in idle {
                self.matters[bytes(block)].fill(false);
            }
        }
    }

    /// Whether any byte of `range` that the input has matters.
    #[inline]
    pub fn any(&self, range: Range<usize>) -> bool {
        self.matters[range.start..range.end.min(self.matters.len())].contains(&true)
    }
}

/// Finds runs of bytes that the target checks as a whole: spoiling any of them has one effect.
#[derive(Default)]
pub struct TokenFinder {
    run: Range<usize>,
    effect: Option<u64>,
}

impl TokenFinder {
    /// Takes the changed trace, if any, that spoiling a byte gave. Yields the tokens now complete.
    pub fn feed(
        &mut self,
        position: usize,
        effect: Option<u64>,
        input_len: usize,
    ) -> impl Iterator<Item = Range<usize>> + use<> {
        let mut ended = None;
        if effect != self.effect || position != self.run.end {
            ended = self.token();
            (self.run.start, self.effect) = (position, effect);
        }
        self.run.end = position + 1;
        let last = self.token().filter(|run| run.end == input_len);
        ended.into_iter().chain(last)
    }

    fn token(&self) -> Option<Range<usize>> {
        (self.effect.is_some() && TOKEN_LENS.contains(&self.run.len())).then(|| self.run.clone())
    }
}
