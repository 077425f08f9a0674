//! The few operations on one block of a map that every scan is made of, and their portable form.

/// Maps are read a cache line at a time.
pub const BLOCK: usize = 64;

pub type Block = [u8; BLOCK];

/// The bit that stands for a hit count: 1, 2, 3, 4-7, 8-15, 16-31, 32-127 or 128-255.
pub const fn bucket(count: u8) -> u8 {
    match count {
        0..=2 => count,
        3 => 4,
        4..=7 => 8,
        8..=15 => 16,
        16..=31 => 32,
        32..=127 => 64,
        128.. => 128,
    }
}

const BUCKETS: [u8; 256] = {
    let mut table = [0; 256];
    let mut count = 0;
    while count < table.len() {
        table[count] = bucket(count as u8);
        count += 1;
    }
    table
};

pub trait Kernel: Copy {
    fn is_zero(self, raw: &Block) -> bool;

    /// Bit `n` tells whether byte `n` was hit.
    fn hit_mask(self, raw: &Block) -> u64;

    fn bucketed(self, raw: &Block) -> Block;

    /// Whether `raw` reaches a bucket whose bit is still set in `virgin`.
    fn is_new(self, raw: &Block, virgin: &Block) -> bool;
}

/// Work that is written once and compiled for each kernel.
pub trait Job {
    type Output;

    /// Must be `#[inline(always)]`, or it is compiled without the kernel's instructions.
    fn run(self, kernel: impl Kernel) -> Self::Output;
}

#[inline(always)]
pub fn words(block: &Block) -> impl Iterator<Item = u64> {
    let (words, _) = block.as_chunks();
    words.iter().map(|word| u64::from_le_bytes(*word))
}

#[derive(Clone, Copy)]
pub struct Portable;

impl Kernel for Portable {
    #[inline(always)]
    fn is_zero(self, raw: &Block) -> bool {
        words(raw).fold(0, |all, word| all | word) == 0
    }

    #[inline(always)]
    fn hit_mask(self, raw: &Block) -> u64 {
        let from_the_top = raw.iter().rev();
        from_the_top.fold(0, |mask, &count| mask << 1 | u64::from(count != 0))
    }

    #[inline(always)]
    fn bucketed(self, raw: &Block) -> Block {
        raw.map(|count| BUCKETS[usize::from(count)])
    }

    #[inline(always)]
    fn is_new(self, raw: &Block, virgin: &Block) -> bool {
        let pairs = raw.as_chunks::<8>().0.iter().zip(words(virgin));
        pairs
            .filter(|(counts, _)| **counts != [0; 8])
            .any(|(counts, unseen)| {
                u64::from_le_bytes(counts.map(|count| BUCKETS[usize::from(count)])) & unseen != 0
            })
    }
}
