//! Colouring: changes as many bytes as can be changed without changing the trace.
//!
//! A compare operand that changes along with some bytes of the input came from them.

use std::collections::VecDeque;
use std::ops::Range;

use crate::batch::Batch;
use crate::rng::Rng;

/// A byte becomes another of its class, so that numbers and names still parse. No digit becomes
/// zero, which would shorten a number.
const CLASSES: [&[u8]; 8] = [
    b"1234567",
    b"89",
    b"abcdef",
    b"ABCDEF",
    b"ghijklmnopqrstuvwxyz",
    b"GHIJKLMNOPQRSTUVWXYZ",
    b" \t",
    b"!#$%&*+-./:=?@^_|~",
];

struct Colouring<Run> {
    /// The input with every change accepted so far.
    coloured: Vec<u8>,
    /// For each byte not yet changed, the one to try in its place.
    replacement: Vec<u8>,
    runs_left: usize,
    run: Run,
    batch: Batch,
    hashes: Vec<u64>,
}

/// Colours `input` in about `max_runs` runs at most. With `random`, bytes leave their class.
///
/// `run` pushes the trace hash of each input of the batch.
pub fn colour<E>(
    input: &[u8],
    random: bool,
    max_runs: usize,
    rng: &mut Rng,
    run: impl FnMut(&Batch, &mut Vec<u64>) -> Result<(), E>,
) -> Result<Vec<u8>, E> {
    let mut colouring = Colouring {
        coloured: input.to_vec(),
        replacement: input
            .iter()
            .map(|&byte| other_byte(byte, random, rng))
            .collect(),
        runs_left: max_runs,
        run,
        batch: Batch::default(),
        hashes: Vec::new(),
    };
    if let Some(trace) = colouring.stable_trace()? {
        colouring.bisect(trace)?;
    }
    Ok(colouring.coloured)
}

fn other_byte(byte: u8, random: bool, rng: &mut Rng) -> u8 {
    let in_class = |class: &&[u8]| class.contains(&byte) || (byte, class[0]) == (b'0', b'1');
    match CLASSES.into_iter().find(in_class) {
        Some(class) if !random => {
            let pick = class[rng.below(class.len() - 1)];
            if pick == byte {
                class[class.len() - 1]
            } else {
                pick
            }
        }
        _ => byte ^ rng.between(1, 255) as u8,
    }
}

impl<E, Run: FnMut(&Batch, &mut Vec<u64>) -> Result<(), E>> Colouring<Run> {
    /// The input's trace hash, unless it varies, in which case nothing can be learned.
    fn stable_trace(&mut self) -> Result<Option<u64>, E> {
        self.push_changed(&[]);
        self.push_changed(&[]);
        Ok(match self.run_batch()? {
            &[first, second] if first == second => Some(first),
            _ => None,
        })
    }

    /// Tries the whole input, then the halves of whatever failed, a batch of ranges at a time.
    fn bisect(&mut self, trace: u64) -> Result<(), E> {
        let mut pending = VecDeque::from_iter(std::iter::once(0..self.coloured.len()));
        while !pending.is_empty() && self.runs_left > 0 {
            let mut tried = Vec::new();
            while tried.len() < self.runs_left
                && !self.batch.is_full()
                && let Some(range) = pending.pop_front()
            {
                self.push_changed(std::slice::from_ref(&range));
                tried.push(range);
            }
            let mut harmless = Vec::new();
            for (range, &hash) in tried.into_iter().zip(self.run_batch()?) {
                if hash == trace {
                    harmless.push(range);
                } else if range.len() > 1 {
                    let middle = range.start + range.len() / 2;
                    pending.extend([range.start..middle, middle..range.end]);
                }
            }
            self.accept(&harmless, trace)?;
        }
        Ok(())
    }

    /// Ranges that are each harmless may not be so together: keeps those that are.
    fn accept(&mut self, ranges: &[Range<usize>], trace: u64) -> Result<(), E> {
        if ranges.is_empty() {
            return Ok(());
        }
        self.push_changed(ranges);
        if self.run_batch()? == [trace] {
            self.exchange(ranges);
        } else if ranges.len() > 1 && self.runs_left > 0 {
            let (first, second) = ranges.split_at(ranges.len() / 2);
            self.accept(first, trace)?;
            self.accept(second, trace)?;
        }
        Ok(())
    }

    fn push_changed(&mut self, ranges: &[Range<usize>]) {
        self.exchange(ranges);
        self.batch.push(&self.coloured);
        self.exchange(ranges);
    }

    fn exchange(&mut self, ranges: &[Range<usize>]) {
        for range in ranges {
            self.coloured[range.clone()].swap_with_slice(&mut self.replacement[range.clone()]);
        }
    }

    fn run_batch(&mut self) -> Result<&[u64], E> {
        self.hashes.clear();
        self.runs_left = self.runs_left.saturating_sub(self.batch.len());
        (self.run)(&self.batch, &mut self.hashes)?;
        self.batch.clear();
        Ok(&self.hashes)
    }
}
