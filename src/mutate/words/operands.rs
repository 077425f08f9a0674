//! The table of recent compares.

use memchr::memmem;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::compare::{Compare, CompareKind, Operand};
use crate::mutate::integer;

const SLOTS: usize = 1024;
/// A longer log is sampled, as the table could not hold it anyway.
const MAX_RECORDED: usize = 4 * SLOTS;
/// Operands are looked for only this far into an input, which bounds the cost of a long log.
const SEARCHED_LEN: usize = 4096;

/// The target compared `seen`, which may have come from the input, with `wanted`.
#[derive(Clone, Copy)]
pub struct Pair {
    pub seen: Operand,
    pub wanted: Operand,
    /// Where `seen` first lay in the input.
    pub position: Option<usize>,
}

/// A newer pair replaces the older one that hashes to its slot.
#[derive(Default)]
pub struct RecentCompares {
    pairs: Vec<Pair>,
    /// For each slot in use, its index in `pairs`, which thus has no holes to draw.
    slots: Vec<Option<u16>>,
}

impl RecentCompares {
    #[inline]
    pub fn pairs(&self) -> &[Pair] {
        &self.pairs
    }

    pub fn record(&mut self, log: &[Compare], input: &[u8]) {
        self.slots.resize(SLOTS, None);
        let input = &input[..input.len().min(SEARCHED_LEN)];
        let sample = log.iter().step_by(log.len() / MAX_RECORDED + 1);
        for compare in sample.filter(|compare| compare.left != compare.right) {
            for (seen, wanted) in [
                (&compare.left, &compare.right),
                (&compare.right, &compare.left),
            ] {
                let pair = match compare.kind {
                    CompareKind::Integer => integer_pair(seen.bytes(), wanted.bytes(), input),
                    kind => string_pair(seen.bytes(), wanted.bytes(), kind, input),
                };
                if let Some(pair) = pair {
                    self.keep(pair);
                }
            }
        }
    }

    fn keep(&mut self, pair: Pair) {
        let slot = &mut self.slots[xxh3_64_with_seed(pair.wanted.bytes(), 0) as usize % SLOTS];
        match *slot {
            Some(index) => self.pairs[usize::from(index)] = pair,
            None => {
                *slot = Some(self.pairs.len() as u16);
                self.pairs.push(pair);
            }
        }
    }
}

/// Most integer compares are of counters and pointers, so one counts only if the input holds it.
fn integer_pair(seen: &[u8], wanted: &[u8], input: &[u8]) -> Option<Pair> {
    let significant = |bytes: &[u8]| match bytes.len() {
        width @ 1..=8 => integer::narrowest(integer::read(bytes, false), width),
        width => width,
    };
    let width = significant(seen).max(significant(wanted));
    let (seen, wanted) = (seen.get(..width)?, wanted.get(..width)?);
    let found = |seen: &[u8], wanted: &[u8]| {
        Some(Pair {
            seen: Operand::new(seen),
            wanted: Operand::new(wanted),
            position: Some(memmem::find(input, seen).filter(|_| width > 0)?),
        })
    };
    found(seen, wanted).or_else(|| found(reversed(seen).bytes(), reversed(wanted).bytes()))
}

fn reversed(bytes: &[u8]) -> Operand {
    let mut copy = [0; crate::compare::MAX_OPERAND_LEN];
    copy[..bytes.len()].copy_from_slice(bytes);
    copy[..bytes.len()].reverse();
    Operand::new(&copy[..bytes.len()])
}

fn string_pair(seen: &[u8], wanted: &[u8], kind: CompareKind, input: &[u8]) -> Option<Pair> {
    let wanted = meaningful(wanted, kind);
    let seen = match kind {
        CompareKind::Text => meaningful(seen, kind),
        _ => &seen[..seen.len().min(wanted.len())],
    };
    // What the input holds already is the side that came from it.
    (!wanted.is_empty() && memmem::find(input, wanted).is_none()).then(|| Pair {
        seen: Operand::new(seen),
        wanted: Operand::new(wanted),
        position: memmem::find(input, seen).filter(|_| !seen.is_empty()),
    })
}

/// A string or memory operand, less what a runtime logged beyond its end.
pub fn meaningful(operand: &[u8], kind: CompareKind) -> &[u8] {
    let string = &operand[..memchr::memchr(0, operand).unwrap_or(operand.len())];
    // AFL++ logs 31 or 32 bytes whatever was compared: after a literal come its neighbours.
    let overlong = operand.len() >= crate::compare::MAX_OPERAND_LEN - 1 && string.len() >= 2;
    if kind == CompareKind::Text || overlong {
        string
    } else {
        operand
    }
}
