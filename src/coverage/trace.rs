//! Reading one trace: its hashes and the edges that it hits.

use super::dispatch::dispatch;
use super::kernel::{BLOCK, Block, Job, Kernel, words};

/// Tells bucketed traces apart. Zero bytes at the end do not change it.
///
/// It is the wrapping sum of [`mix`] over the non-zero little-endian words of the bucketed trace.
pub fn hash(raw: &[u8]) -> u64 {
    dispatch(Hash(raw))
}

/// The [`hash`] of a trace that is zero outside these blocks, each of which comes with its number.
pub fn hash_blocks<'a>(blocks: impl Iterator<Item = (usize, &'a Block)>) -> u64 {
    dispatch(HashBlocks(blocks))
}

/// Tells traces apart by which edges they hit, however often.
pub fn hash_edges(raw: &[u8]) -> u64 {
    dispatch(HashEdges(raw))
}

/// The edges that a trace hits, in order, each with its raw count.
pub fn hits(raw: &[u8]) -> impl Iterator<Item = (u32, u8)> {
    let (mut base, mut next, mut mask) = (0, 0, 0u64);
    std::iter::from_fn(move || {
        while mask == 0 {
            (base, mask) = dispatch(NextHits { raw, from: next })?;
            next = base + BLOCK;
        }
        let edge = base + mask.trailing_zeros() as usize;
        mask &= mask - 1;
        Some((edge as u32, raw[edge]))
    })
}

/// A word, keyed by its position, through the finaliser of SplitMix64.
#[inline(always)]
fn mix(word: u64, position: usize) -> u64 {
    let mut value = word.wrapping_add((position as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15));
    value = (value ^ value >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    value = (value ^ value >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    value ^ value >> 31
}

/// What the block numbered `index` adds to [`hash`].
#[inline(always)]
pub(super) fn hash_block(kernel: impl Kernel, index: usize, raw: &Block) -> u64 {
    let mut sum = 0u64;
    for (offset, word) in words(&kernel.bucketed(raw)).enumerate() {
        if word != 0 {
            sum = sum.wrapping_add(mix(word, index * (BLOCK / 8) + offset));
        }
    }
    sum
}

/// A map's whole blocks, and any bytes after them as one more block, padded with zeros.
#[inline(always)]
pub(super) fn blocks(map: &[u8]) -> (&[Block], Option<Block>) {
    let (whole, rest) = map.as_chunks();
    if rest.is_empty() {
        return (whole, None);
    }
    let mut last = [0; BLOCK];
    last[..rest.len()].copy_from_slice(rest);
    (whole, Some(last))
}

pub(super) struct Hash<'a>(pub &'a [u8]);

impl Job for Hash<'_> {
    type Output = u64;

    #[inline(always)]
    fn run(self, kernel: impl Kernel) -> u64 {
        let (whole, last) = blocks(self.0);
        let mut sum = last.map_or(0, |last| hash_block(kernel, whole.len(), &last));
        for (index, block) in whole.iter().enumerate() {
            if !kernel.is_zero(block) {
                sum = sum.wrapping_add(hash_block(kernel, index, block));
            }
        }
        sum
    }
}

struct HashBlocks<I>(I);

impl<'a, I: Iterator<Item = (usize, &'a Block)>> Job for HashBlocks<I> {
    type Output = u64;

    #[inline(always)]
    fn run(self, kernel: impl Kernel) -> u64 {
        let mut sum = 0u64;
        for (index, block) in self.0 {
            sum = sum.wrapping_add(hash_block(kernel, index, block));
        }
        sum
    }
}

pub(super) struct HashEdges<'a>(pub &'a [u8]);

impl Job for HashEdges<'_> {
    type Output = u64;

    #[inline(always)]
    fn run(self, kernel: impl Kernel) -> u64 {
        let (whole, last) = blocks(self.0);
        let mut sum = 0u64;
        for (index, block) in whole.iter().chain(&last).enumerate() {
            if !kernel.is_zero(block) {
                sum = sum.wrapping_add(mix(kernel.hit_mask(block), index));
            }
        }
        sum
    }
}

/// Finds the offset and hit mask of the first block with a hit, starting at the offset `from`.
pub(super) struct NextHits<'a> {
    pub raw: &'a [u8],
    pub from: usize,
}

impl Job for NextHits<'_> {
    type Output = Option<(usize, u64)>;

    #[inline(always)]
    fn run(self, kernel: impl Kernel) -> Self::Output {
        let (whole, last) = blocks(self.raw.get(self.from..)?);
        for (index, block) in whole.iter().enumerate() {
            if !kernel.is_zero(block) {
                return Some((self.from + index * BLOCK, kernel.hit_mask(block)));
            }
        }
        Some((self.from + whole.len() * BLOCK, kernel.hit_mask(&last?)))
    }
}
