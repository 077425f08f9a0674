//! What has never been seen: one bit for each edge and bucket, cleared on first sight.

use super::dispatch::dispatch;
use super::kernel::{BLOCK, Job, Kernel, bucket};
use super::trace::blocks;

const UNSEEN: u8 = 0xff;
/// The two bits that crash and hang maps use, as in AFL.
const MISSED: u8 = 0x01;
const HIT: u8 = 0x80;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Novelty {
    None,
    /// A known edge, hit a new number of times.
    NewCount,
    NewEdge,
}

/// Edges past its length are never new.
#[derive(Clone)]
pub struct Virgin {
    bytes: Vec<u8>,
    generation: u64,
    edges_found: u32,
    buckets_found: u64,
}

impl Virgin {
    pub fn new(len: usize) -> Self {
        Self {
            bytes: vec![UNSEEN; len],
            generation: 0,
            edges_found: 0,
            buckets_found: 0,
        }
    }

    /// Takes the contents of a `fuzz_bitmap`.
    pub fn from_bytes(bytes: impl Into<Vec<u8>>) -> Self {
        let bytes = bytes.into();
        Self {
            generation: 0,
            edges_found: bytes.iter().filter(|&&byte| byte != UNSEEN).count() as u32,
            buckets_found: bytes.iter().map(|byte| u64::from(byte.count_zeros())).sum(),
            bytes,
        }
    }

    /// The contents of a `fuzz_bitmap`.
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// Moves on each change, so that a copy can tell when it is stale.
    pub fn generation(&self) -> u64 {
        self.generation
    }

    pub fn edges_found(&self) -> u32 {
        self.edges_found
    }

    pub fn buckets_found(&self) -> u64 {
        self.buckets_found
    }

    /// What [`Self::merge`] would return.
    pub fn peek(&self, raw: &[u8]) -> Novelty {
        let (mut novelty, mut from) = (Novelty::None, 0);
        while let Some(edges) = self.next_new_block(raw, from) {
            from = edges.end;
            for edge in edges {
                novelty = novelty.max(novelty_of(self.bytes[edge], bucket(raw[edge])));
            }
        }
        novelty
    }

    /// Marks all that a trace reaches as seen.
    pub fn merge(&mut self, raw: &[u8]) -> Novelty {
        let (mut novelty, mut from) = (Novelty::None, 0);
        while let Some(edges) = self.next_new_block(raw, from) {
            from = edges.end;
            for edge in edges {
                novelty = novelty.max(self.merge_hit(edge as u32, bucket(raw[edge])));
            }
        }
        novelty
    }

    /// For crashes and hangs: counts are ignored, and an edge missed for the first time is new too.
    pub fn is_new_simplified(&self, raw: &[u8]) -> bool {
        let pairs = self.bytes.iter().zip(raw);
        pairs.fold(0, |new, (unseen, &count)| new | unseen & simplified(count)) != 0
    }

    pub fn merge_simplified(&mut self, raw: &[u8]) -> bool {
        if !self.is_new_simplified(raw) {
            return false;
        }
        for (edge, &count) in raw.iter().enumerate() {
            self.merge_hit(edge as u32, simplified(count));
        }
        true
    }

    /// Makes an edge never new again.
    pub fn strike(&mut self, edge: u32) {
        self.merge_hit(edge, UNSEEN);
    }

    /// Marks the given bucket bits of one edge as seen.
    fn merge_hit(&mut self, edge: u32, buckets: u8) -> Novelty {
        let Some(unseen) = self.bytes.get_mut(edge as usize) else {
            return Novelty::None;
        };
        let novelty = novelty_of(*unseen, buckets);
        if novelty != Novelty::None {
            self.edges_found += u32::from(novelty == Novelty::NewEdge);
            self.buckets_found += u64::from((*unseen & buckets).count_ones());
            self.generation += 1;
            *unseen &= !buckets;
        }
        novelty
    }

    fn next_new_block(&self, raw: &[u8], from: usize) -> Option<std::ops::Range<usize>> {
        let len = raw.len().min(self.bytes.len());
        let index = dispatch(FirstNew {
            raw: &raw[from..len],
            virgin: &self.bytes[from..len],
        })?;
        let start = from + index * BLOCK;
        Some(start..len.min(start + BLOCK))
    }
}

fn simplified(count: u8) -> u8 {
    if count == 0 { MISSED } else { HIT }
}

fn novelty_of(unseen: u8, buckets: u8) -> Novelty {
    match (unseen & buckets, unseen) {
        (0, _) => Novelty::None,
        (_, UNSEEN) => Novelty::NewEdge,
        _ => Novelty::NewCount,
    }
}

/// Finds the number of the first block with anything new, in two maps of one length.
pub(super) struct FirstNew<'a> {
    pub raw: &'a [u8],
    pub virgin: &'a [u8],
}

impl Job for FirstNew<'_> {
    type Output = Option<usize>;

    #[inline(always)]
    fn run(self, kernel: impl Kernel) -> Option<usize> {
        let ((raw, last), (virgin, last_unseen)) = (blocks(self.raw), blocks(self.virgin));
        for (index, (block, unseen)) in raw.iter().zip(virgin).enumerate() {
            if !kernel.is_zero(block) && kernel.is_new(block, unseen) {
                return Some(index);
            }
        }
        kernel.is_new(&last?, &last_unseen?).then_some(raw.len())
    }
}
