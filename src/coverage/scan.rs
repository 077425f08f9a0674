//! What follows every run: test the map, and leave it clear for the next.

use super::Virgin;
use super::dispatch::dispatch;
use super::kernel::{BLOCK, Job, Kernel};
use super::trace::hash_block;
use crate::shared_bytes::SharedBytes;

/// Reads the map once, noting the blocks that were hit; only those are tested, hashed and cleared.
#[derive(Default)]
pub struct Sweeper {
    hit_blocks: Vec<u32>,
}

impl Sweeper {
    /// Returns whether `map` is new against `virgin`. A new map is left as it is, any other is
    /// cleared. With `hashes`, pushes the map's [`hash`](super::hash).
    ///
    /// The map's length must be a multiple of [`BLOCK`].
    #[inline]
    pub fn sweep(
        &mut self,
        map: SharedBytes,
        virgin: &Virgin,
        hashes: Option<&mut Vec<u64>>,
    ) -> bool {
        dispatch(self.job(map, virgin, hashes))
    }

    #[inline]
    pub(super) fn job<'a>(
        &'a mut self,
        map: SharedBytes<'a>,
        virgin: &'a Virgin,
        hashes: Option<&'a mut Vec<u64>>,
    ) -> impl Job<Output = bool> {
        debug_assert_eq!(map.len() % BLOCK, 0);
        self.hit_blocks.resize(map.len() / BLOCK, 0);
        Sweep {
            hit_blocks: &mut self.hit_blocks,
            map,
            virgin: virgin.as_bytes(),
            hashes,
        }
    }
}

struct Sweep<'a> {
    hit_blocks: &'a mut [u32],
    map: SharedBytes<'a>,
    virgin: &'a [u8],
    hashes: Option<&'a mut Vec<u64>>,
}

impl Job for Sweep<'_> {
    type Output = bool;

    #[inline(always)]
    fn run(self, kernel: impl Kernel) -> bool {
        let map = self.map;
        let (virgin, _) = self.virgin.as_chunks::<BLOCK>();

        // No branch on the data: which blocks are hit is too irregular to predict.
        let mut count = 0;
        for index in 0..map.len() / BLOCK {
            self.hit_blocks[count] = index as u32;
            count += usize::from(!kernel.is_zero(&map.block(index)));
        }
        let hit_blocks = self.hit_blocks[..count].iter().map(|&index| index as usize);

        if let Some(hashes) = self.hashes {
            let mut sum = 0u64;
            for index in hit_blocks.clone() {
                sum = sum.wrapping_add(hash_block(kernel, index, &map.block(index)));
            }
            hashes.push(sum);
        }
        for index in hit_blocks.clone() {
            if let Some(unseen) = virgin.get(index)
                && kernel.is_new(&map.block(index), unseen)
            {
                return true;
            }
        }
        for index in hit_blocks {
            map.slice(index * BLOCK..(index + 1) * BLOCK).clear();
        }
        false
    }
}
