//! Shrinks an input for as long as a test still holds for it.
//!
//! afl-tmin's steps come first and in its order, so the result is never larger than afl-tmin's.
//! Two kinds of cut that those steps cannot make then take it further.

use std::collections::HashSet;
use std::ops::Range;

use anyhow::Result;
use xxhash_rust::xxh3::xxh3_128;

/// What bytes that do not matter become: harmless in text, and easy to see past.
const FILLER: u8 = b'0';
const FILL_STEPS: usize = 128;
const SMALLEST_FILL: usize = 4;
const DELETE_STEPS: usize = 16;
/// The longest run of bytes that is tried at every offset.
const LONGEST_WINDOW: usize = 16;
/// Trying windows takes up to 15 runs for each byte, so longer inputs do without.
const MAX_LEN_FOR_WINDOWS: usize = 1024;
const BRACKETS: [[u8; 2]; 4] = [*b"()", *b"[]", *b"{}", *b"<>"];

/// Leaves in `input` the best that `keeps` accepted, also when `keeps` fails.
///
/// No block under `smallest_cut` bytes is deleted; 1 gives the smallest result.
pub fn minimize(
    input: &mut Vec<u8>,
    smallest_cut: usize,
    keeps: &mut dyn FnMut(&[u8]) -> Result<bool>,
) -> Result<()> {
    let mut search = Search {
        best: input,
        keeps,
        rejected: HashSet::new(),
        candidate: Vec::new(),
        changed: false,
    };
    search.fill_blocks()?;
    loop {
        search.delete_blocks(smallest_cut)?;
        search.fill_values()?;
        search.fill_bytes()?;
        if !search.changed && smallest_cut <= 1 {
            search.delete_windows()?;
            search.delete_brackets()?;
        }
        if !std::mem::take(&mut search.changed) {
            return Ok(());
        }
    }
}

struct Search<'a> {
    best: &'a mut Vec<u8>,
    keeps: &'a mut dyn FnMut(&[u8]) -> Result<bool>,
    /// Hashes of candidates that failed: later rounds, and runs of equal bytes, repeat many.
    rejected: HashSet<u128>,
    candidate: Vec<u8>,
    changed: bool,
}

impl Search<'_> {
    /// Tries an edit of the best input, and returns whether it stays.
    fn attempt(&mut self, edit: impl FnOnce(&mut Vec<u8>)) -> Result<bool> {
        self.candidate.clone_from(self.best);
        edit(&mut self.candidate);
        let hash = xxh3_128(&self.candidate);
        if self.candidate == *self.best || self.rejected.contains(&hash) {
            return Ok(false);
        }
        if !(self.keeps)(&self.candidate)? {
            self.rejected.insert(hash);
            return Ok(false);
        }
        std::mem::swap(self.best, &mut self.candidate);
        self.changed = true;
        Ok(true)
    }

    fn clipped(&self, start: usize, len: usize) -> Range<usize> {
        start..self.best.len().min(start + len)
    }

    fn fill(&mut self, len: usize) -> Result<()> {
        for start in (0..self.best.len()).step_by(len) {
            let block = self.clipped(start, len);
            if self.best[block.clone()].iter().any(|&byte| byte != FILLER) {
                self.attempt(|input| input[block].fill(FILLER))?;
            }
        }
        Ok(())
    }

    fn fill_blocks(&mut self) -> Result<()> {
        self.fill(
            (self.best.len() / FILL_STEPS)
                .next_power_of_two()
                .max(SMALLEST_FILL),
        )
    }

    fn fill_bytes(&mut self) -> Result<()> {
        self.fill(1)
    }

    /// Replaces all bytes of one value at once, which keeps fields equal that must be.
    fn fill_values(&mut self) -> Result<()> {
        for value in 0..=u8::MAX {
            if self.best.contains(&value) {
                self.attempt(|input| {
                    input
                        .iter_mut()
                        .filter(|byte| **byte == value)
                        .for_each(|byte| *byte = FILLER)
                })?;
            }
        }
        Ok(())
    }

    /// Tries to delete `len` bytes at every multiple of `stride`.
    fn delete(&mut self, len: usize, stride: usize) -> Result<()> {
        let (mut start, mut was_rejected) = (0, false);
        while start < self.best.len() {
            let block = self.clipped(start, len);
            // Deleting the second of two equal neighbours gives what was just rejected.
            let repeats = was_rejected
                && stride == len
                && self.best[start - len..start] == self.best[block.clone()];
            was_rejected = repeats || !self.attempt(|input| drop(input.drain(block)))?;
            if was_rejected {
                start += stride;
            }
        }
        Ok(())
    }

    fn delete_blocks(&mut self, smallest: usize) -> Result<()> {
        let mut len = (self.best.len() / DELETE_STEPS).next_power_of_two();
        loop {
            self.delete(len.max(smallest), len.max(smallest))?;
            if len <= smallest.max(1) {
                return Ok(());
            }
            len /= 2;
        }
    }

    /// Finds records and tokens that can only go whole, whatever their length and offset.
    fn delete_windows(&mut self) -> Result<()> {
        if self.best.len() > MAX_LEN_FOR_WINDOWS {
            return Ok(());
        }
        (2..=LONGEST_WINDOW)
            .rev()
            .try_for_each(|len| self.delete(len, 1))
    }

    /// Removes a pair of brackets with what they hold, or only the one or the other.
    fn delete_brackets(&mut self) -> Result<()> {
        let mut open = 0;
        while open < self.best.len() {
            let shrank = match closing_bracket(self.best, open) {
                Some(close) => {
                    self.attempt(|input| drop(input.drain(open..=close)))?
                        || self.attempt(|input| drop(input.drain(open + 1..close)))?
                        || self.attempt(|input| {
                            input.remove(close);
                            input.remove(open);
                        })?
                }
                None => false,
            };
            open += usize::from(!shrank);
        }
        Ok(())
    }
}

fn closing_bracket(input: &[u8], open: usize) -> Option<usize> {
    let &[opener, closer] = BRACKETS.iter().find(|pair| pair[0] == input[open])?;
    let mut depth = 0;
    (open..input.len()).find(|&at| {
        depth += isize::from(input[at] == opener) - isize::from(input[at] == closer);
        depth == 0
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shrunk(input: &[u8], smallest_cut: usize, test: impl Fn(&[u8]) -> bool) -> Vec<u8> {
        let mut input = input.to_vec();
        minimize(&mut input, smallest_cut, &mut |candidate| {
            Ok(test(candidate))
        })
        .unwrap();
        input
    }

    fn holds_bug(input: &[u8]) -> bool {
        input.windows(3).any(|window| window == b"BUG")
    }

    #[test]
    fn only_what_matters_is_left_and_the_rest_becomes_filler() {
        let input = [&[7; 5000][..], b"BUG", &[9; 3000]].concat();
        assert_eq!(shrunk(&input, 1, holds_bug), b"BUG");
        assert_eq!(
            shrunk(b"abcdefBUG", 1, |it| it.get(2..).is_some_and(holds_bug)),
            b"00BUG"
        );
        assert_eq!(shrunk(b"anything", 1, |_| true), b"");
    }

    #[test]
    fn records_of_an_odd_length_go_whole() {
        let test = |input: &[u8]| input.len().is_multiple_of(3) && holds_bug(input);
        assert_eq!(shrunk(b"abcdefBUGghi", 1, test), b"BUG");
    }

    #[test]
    fn brackets_go_in_pairs() {
        let needed = b"a long stretch that is needed";
        let test = |input: &[u8]| {
            let depth = input.iter().take_while(|&&byte| byte == b'(').count();
            input[depth..].strip_prefix(needed) == Some(&vec![b')'; depth])
        };
        assert_eq!(
            shrunk(&[b"(((", &needed[..], b")))"].concat(), 1, test),
            needed
        );
    }

    #[test]
    fn no_cut_is_under_the_smallest_but_the_last() {
        assert_eq!(shrunk(b"aaaaaBUGaaaa", 4, holds_bug), b"0BUG");
    }

    #[test]
    fn a_failing_test_leaves_the_best_so_far() {
        let mut input = [&[7; 500][..], b"BUG"].concat();
        let mut test = |candidate: &[u8]| {
            anyhow::ensure!(candidate.len() > 200, "interrupted");
            Ok(holds_bug(candidate))
        };
        assert!(minimize(&mut input, 1, &mut test).is_err());
        assert!(holds_bug(&input) && (201..300).contains(&input.len()));
    }
}
