//! Inputs packed end to end: what a stage fills and the executor runs.

use std::time::Duration;

/// The longest input. AFL's runtimes size their test case segment for it.
pub const MAX_INPUT_LEN: usize = 1 << 20;

/// Reused from round to round, so that filling it allocates nothing.
#[derive(Default)]
pub struct Batch {
    bytes: Vec<u8>,
    ends: Vec<u32>,
}

impl Batch {
    /// Long enough to hide the cost of waking the target, short enough to act on a find at once.
    pub const TIME: Duration = Duration::from_millis(2);
    /// A full batch holds at most this many inputs.
    pub const MAX_INPUTS: usize = 4096;
    /// Small enough to stay in the second-level cache. The last input may run past it.
    pub const MAX_BYTES: usize = 256 << 10;

    pub fn clear(&mut self) {
        self.bytes.clear();
        self.ends.clear();
    }

    /// Adds an input, cut to [`MAX_INPUT_LEN`].
    #[inline]
    pub fn push(&mut self, input: &[u8]) {
        self.bytes
            .extend_from_slice(&input[..input.len().min(MAX_INPUT_LEN)]);
        self.ends.push(self.bytes.len() as u32);
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.ends.len()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.ends.is_empty()
    }

    #[inline]
    pub fn is_full(&self) -> bool {
        self.ends.len() >= Self::MAX_INPUTS || self.bytes.len() >= Self::MAX_BYTES
    }

    #[inline]
    pub fn get(&self, index: usize) -> &[u8] {
        &self.bytes[self.start(index) as usize..self.ends[index] as usize]
    }

    /// The offset at which an input starts in [`Self::packed`].
    #[inline]
    pub fn start(&self, index: usize) -> u32 {
        index.checked_sub(1).map_or(0, |before| self.ends[before])
    }

    /// Every input's bytes, and the offset at which each input ends.
    pub fn packed(&self) -> (&[u8], &[u32]) {
        (&self.bytes, &self.ends)
    }
}
