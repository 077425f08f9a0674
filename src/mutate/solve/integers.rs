//! Follows an integer operand to the bytes or the digits that it was read from.

use super::haystack::{CONVINCING, evidence};
use super::{Clue, Solver, strings};
use crate::compare::CompareKind;
use crate::mutate::integer::{self, mask, reorder};

/// The wanted value, and its neighbours in case the test is `<` or `>`, each with its penalty.
const NUDGES: [(i64, i32); 3] = [(0, 0), (1, 5), (-1, 5)];

/// A clue about an integer of up to 8 bytes.
#[derive(Clone, Copy)]
pub struct Values {
    pub width: usize,
    pub seen: u64,
    pub recoloured: Option<u64>,
    pub wanted: u64,
}

impl Values {
    pub fn of(clue: Clue) -> Option<Self> {
        let width = clue.seen.len();
        let read = |bytes: &[u8]| (bytes.len() == width).then(|| integer::read(bytes, false));
        (1..=8).contains(&width).then_some(())?;
        Some(Self {
            width,
            seen: read(clue.seen)?,
            recoloured: clue.recoloured.and_then(read),
            wanted: read(clue.wanted)?,
        })
    }

    /// Whether `value` can have been read from `len` bytes.
    pub fn fits(&self, value: u64, len: usize) -> bool {
        integer::fits(value, self.width, len)
    }

    /// The values worth writing, each with its penalty.
    pub fn goals(self) -> [(u64, i32); 3] {
        NUDGES.map(|(nudge, penalty)| {
            (
                self.wanted.wrapping_add_signed(nudge) & mask(self.width),
                penalty,
            )
        })
    }
}

/// True if the operand's place is known.
pub fn follow(solver: &mut Solver, clue: Clue) -> bool {
    let Some(values) = Values::of(clue) else {
        return follow_wide(solver, clue);
    };
    let mut confidence = follow_digits(solver, values);
    for len in (1..=values.width).rev() {
        let holds = |value| values.fits(value, len);
        if !holds(values.seen) || !values.recoloured.is_none_or(holds) {
            break;
        }
        for big_endian in [false, true].into_iter().take(len) {
            let found = follow_bytes(solver, values, len, big_endian, clue.is_constant);
            confidence = confidence.max(found);
        }
    }
    confidence >= CONVINCING
}

/// Looks for the operand as `len` bytes, and returns the confidence of the match.
fn follow_bytes(
    solver: &mut Solver,
    values: Values,
    len: usize,
    big_endian: bool,
    learn: bool,
) -> i32 {
    let encode = |value, len| reorder(value, len, big_endian).to_le_bytes();
    let recoloured = values.recoloured.map(|value| encode(value, len));
    let matches = (solver.haystack).find(
        &encode(values.seen, len)[..len],
        recoloured.as_ref().map(|bytes| &bytes[..len]),
    );
    if matches.positions.is_empty() {
        return 0;
    }
    for &at in &matches.positions {
        // A read that ran off the end of the input found fewer bytes than it would take.
        let cut_short = at + len == solver.haystack.input.len() && !big_endian;
        for (goal, penalty) in values.goals() {
            let len = match values.fits(goal, len) {
                true => len,
                false if cut_short => values.width,
                false => continue,
            };
            let score = matches.confidence - penalty;
            solver
                .proposals
                .overwrite(at, &encode(goal, len)[..len], score);
        }
    }
    let token = &encode(values.wanted, len)[..len];
    let is_magic = values.fits(values.wanted, len) && evidence(token, None) >= 12;
    if learn && is_magic && matches.confidence >= CONVINCING {
        solver.proposals.learn(token);
    }
    matches.confidence
}

/// Looks for the operand as a number in text, and returns the confidence of the match.
fn follow_digits(solver: &mut Solver, values: Values) -> i32 {
    let (input, numerals) = (solver.haystack.input, &solver.numerals);
    let evidence = match values.recoloured {
        Some(recoloured) if recoloured != values.seen => 12,
        _ => 2,
    };
    let length = 3 * values.seen.checked_ilog10().unwrap_or(0) as i32;
    let matches = solver
        .haystack
        .matches(numerals.find(values), evidence + length);
    for &index in &matches.positions {
        let numeral = numerals.get(index);
        for (goal, penalty) in values.goals() {
            for text in numeral.respellings(input, goal, values.width) {
                let score = matches.confidence - penalty;
                solver
                    .proposals
                    .replace(numeral.range.clone(), text.as_bytes(), score);
            }
        }
    }
    if matches.positions.is_empty() {
        0
    } else {
        matches.confidence
    }
}

/// An integer of more than 8 bytes is followed as memory, in both orders.
fn follow_wide(solver: &mut Solver, clue: Clue) -> bool {
    let reversed = |bytes: &[u8]| bytes.iter().rev().copied().collect::<Vec<u8>>();
    let forwards = Clue {
        kind: CompareKind::Memory,
        ..clue
    };
    strings::follow(solver, forwards) || strings::follow_encoded(solver, forwards, reversed)
}
