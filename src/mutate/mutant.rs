//! The buffer in which an input is mutated.
//!
//! Every change of length goes through [`Mutant::open`] or [`Mutant::delete`], which is how size
//! fields stay right whichever operator moved the bytes.

use std::ops::Range;

use super::size_fields::{SizeField, Tracked};
use super::{MutationContext, WordUse};
use crate::batch::MAX_INPUT_LEN;
use crate::rng::Rng;

/// Reused from mutant to mutant, so that mutating allocates nothing.
pub struct Mutant {
    /// Always [`MAX_INPUT_LEN`] long. Pages that no input reaches are never touched.
    buffer: Box<[u8]>,
    len: usize,
    fields: Vec<Tracked>,
    words: Vec<WordUse>,
    scratch: Vec<u8>,
}

impl Default for Mutant {
    fn default() -> Self {
        Self {
            buffer: vec![0; MAX_INPUT_LEN].into_boxed_slice(),
            len: 0,
            fields: Vec::new(),
            words: Vec::new(),
            scratch: Vec::new(),
        }
    }
}

impl Mutant {
    /// Starts again from `input`. Fields that do not lie within it are ignored.
    #[inline]
    pub fn reset(&mut self, input: &[u8], fields: &[SizeField]) {
        let len = input.len().min(MAX_INPUT_LEN);
        self.buffer[..len].copy_from_slice(&input[..len]);
        self.len = len;
        self.words.clear();
        self.fields.clear();
        for field in fields {
            if field.fits(len) {
                self.fields.push(Tracked::new(*field));
            }
        }
    }

    /// Makes the input fit to run: within the length limits, with its size fields right.
    #[inline]
    pub fn finish(&mut self, rng: &mut Rng, context: &MutationContext) -> &[u8] {
        if self.len > context.max_len {
            self.delete(context.max_len..self.len);
        }
        self.repair_size_fields();
        if self.len < context.min_len {
            self.pad(context.min_len.min(MAX_INPUT_LEN), rng);
        }
        if context.only_ascii {
            self.bytes_mut().iter_mut().for_each(|b| *b = to_ascii(*b));
        }
        self.bytes()
    }

    #[inline]
    pub(super) fn repair_size_fields(&mut self) {
        for tracked in &mut self.fields {
            tracked.repair(&mut self.buffer);
        }
    }

    /// Padding trails the data, so no size field counts it.
    #[cold]
    fn pad(&mut self, len: usize, rng: &mut Rng) {
        self.buffer[self.len..len].fill_with(|| rng.byte());
        self.len = len;
    }

    #[inline]
    pub fn bytes(&self) -> &[u8] {
        &self.buffer[..self.len]
    }

    /// The words put in since the last reset.
    #[inline]
    pub fn words(&self) -> &[WordUse] {
        &self.words
    }

    /// The size fields that survive, where they lie now.
    pub fn size_fields(&self) -> impl Iterator<Item = SizeField> {
        self.fields.iter().map(|tracked| tracked.field)
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub(super) fn bytes_mut(&mut self) -> &mut [u8] {
        &mut self.buffer[..self.len]
    }

    /// How many bytes may be added.
    #[inline]
    pub(super) fn room(&self, max_len: usize) -> usize {
        max_len.min(MAX_INPUT_LEN).saturating_sub(self.len)
    }

    #[inline]
    pub(super) fn note_word(&mut self, word: WordUse) {
        self.words.push(word);
    }

    /// Opens a gap, which the caller must have room for and must fill.
    #[inline]
    pub(super) fn open(&mut self, at: usize, len: usize) -> &mut [u8] {
        self.buffer.copy_within(at..self.len, at + len);
        self.len += len;
        if !self.fields.is_empty() && len > 0 {
            self.fields
                .retain_mut(|tracked| tracked.inserted(at as u32, len as u32));
        }
        &mut self.buffer[at..at + len]
    }

    #[inline]
    pub(super) fn delete(&mut self, range: Range<usize>) {
        self.buffer.copy_within(range.end..self.len, range.start);
        self.len -= range.len();
        if !self.fields.is_empty() && !range.is_empty() {
            self.fields
                .retain_mut(|tracked| tracked.deleted(range.start as u32, range.len() as u32));
        }
    }

    /// Puts `bytes` in the place of `range`. False, with nothing changed, if they do not fit.
    #[inline]
    pub(super) fn replace(&mut self, range: Range<usize>, bytes: &[u8], max_len: usize) -> bool {
        let end = range.start + bytes.len();
        if end > range.end {
            if end - range.end > self.room(max_len) {
                return false;
            }
            self.open(range.end, end - range.end);
        } else if end < range.end {
            self.delete(end..range.end);
        }
        self.buffer[range.start..end].copy_from_slice(bytes);
        true
    }

    /// Inserts a copy of `source`, which the caller must have room for.
    #[inline]
    pub(super) fn insert_copy(&mut self, at: usize, source: Range<usize>) {
        let len = source.len();
        self.open(at, len);
        // The gap has moved whatever part of the source lay at or after it.
        let split = at.clamp(source.start, source.end);
        self.buffer.copy_within(source.start..split, at);
        self.buffer
            .copy_within(split + len..source.end + len, at + split - source.start);
    }

    /// Exchanges two ranges, of which `first` ends before `second` starts.
    pub(super) fn swap(&mut self, first: Range<usize>, second: Range<usize>) {
        self.with_scratch(|mutant, scratch| {
            scratch.extend_from_slice(&mutant.buffer[second.clone()]);
            scratch.extend_from_slice(&mutant.buffer[first.end..second.start]);
            scratch.extend_from_slice(&mutant.buffer[first.clone()]);
            mutant.buffer[first.start..second.end].copy_from_slice(scratch);
        });
        if first.len() != second.len() {
            let moved = first.start..second.end;
            let position = |tracked: &Tracked| tracked.field.position as usize;
            self.fields
                .retain(|tracked| !moved.contains(&position(tracked)));
        }
    }

    /// Lends an empty second buffer, for assembling bytes that come from this one.
    #[inline]
    pub(super) fn with_scratch<T>(&mut self, work: impl FnOnce(&mut Self, &mut Vec<u8>) -> T) -> T {
        let mut scratch = std::mem::take(&mut self.scratch);
        scratch.clear();
        let result = work(self, &mut scratch);
        self.scratch = scratch;
        result
    }
}

/// Whether a byte is printable ASCII or white space.
#[inline]
pub(super) fn is_plain_ascii(byte: u8) -> bool {
    matches!(byte, b' '..=b'~' | b'\t'..=b'\r')
}

#[inline]
fn to_ascii(byte: u8) -> u8 {
    let low = byte & 0x7f;
    if is_plain_ascii(low) { low } else { b' ' }
}
