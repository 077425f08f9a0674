//! Follows operands that the target computed from the input, rather than just read.

use base64::prelude::{BASE64_STANDARD_NO_PAD, Engine};

use super::haystack::CONVINCING;
use super::integers::Values;
use super::{Clue, Solver, strings};
use crate::compare::CompareKind;
use crate::mutate::integer::{self, mask};
use crate::mutate::words::meaningful;

/// These searches have no index, so they look only this far.
const SEARCHED_LEN: usize = 4096;
/// How much of a string must follow the colouring for its key to be taken as found.
const KEYED_START: usize = 4;

type Encoding = fn(&[u8]) -> Vec<u8>;

const CASES: [Encoding; 2] = [<[u8]>::to_ascii_lowercase, <[u8]>::to_ascii_uppercase];
const ENCODINGS: [Encoding; 5] = [
    |bytes| hex::encode(bytes).into(),
    |bytes| hex::encode_upper(bytes).into(),
    // Without padding, as more may follow in the input.
    |bytes| BASE64_STANDARD_NO_PAD.encode(bytes).into(),
    |bytes| bytes.iter().flat_map(|&byte| [byte, 0]).collect(),
    |bytes| bytes.iter().flat_map(|&byte| [0, byte]).collect(),
];

pub fn follow(solver: &mut Solver, clue: Clue) {
    let options = solver.options;
    if clue.kind == CompareKind::Integer {
        let Some(values) = Values::of(clue) else {
            return;
        };
        if options.arithmetic {
            follow_integer(solver, values, u64::wrapping_sub, u64::wrapping_add);
        }
        if options.transforms {
            follow_integer(solver, values, |a, b| a ^ b, |a, b| a ^ b);
        }
        return;
    }
    // Folding case is so common that it needs no flag.
    let encodings = CASES
        .iter()
        .chain(ENCODINGS.iter().filter(|_| options.transforms));
    let changes = |encode: &&Encoding| encode(clue.seen) != clue.seen;
    if (encodings.filter(changes)).any(|encode| strings::follow_encoded(solver, clue, encode)) {
        return;
    }
    if options.arithmetic {
        follow_keyed(solver, clue, u8::wrapping_sub, u8::wrapping_add);
    }
    if options.transforms {
        follow_keyed(solver, clue, |a, b| a ^ b, |a, b| a ^ b);
    }
}

/// Finds integers that colouring moved exactly as it moved the operand, and moves them by the
/// `difference` between the wanted operand and the seen one.
fn follow_integer(
    solver: &mut Solver,
    values: Values,
    difference: fn(u64, u64) -> u64,
    shift: fn(u64, u64) -> u64,
) {
    let Some(recoloured) = values.recoloured else {
        return;
    };
    let (input, coloured) = (solver.haystack.input, solver.haystack.coloured);
    let lens = [8, 4, 2, 1]
        .into_iter()
        .filter(|&len| len <= values.width && len <= input.len());
    for (len, big_endian) in lens.flat_map(|len| [(len, false), (len, true)].into_iter().take(len))
    {
        let read = |bytes: &[u8], at: usize| integer::read(&bytes[at..at + len], big_endian);
        let moved = difference(recoloured, values.seen) & mask(len);
        let positions = (0..=input.len().min(SEARCHED_LEN) - len).filter(|&at| {
            moved != 0 && difference(read(coloured, at), read(input, at)) & mask(len) == moved
        });
        solver.meter.charge(input.len().min(SEARCHED_LEN));
        let matches = solver.haystack.matches(positions, 6 * len as i32);
        for &at in &matches.positions {
            for (goal, penalty) in values.goals() {
                let mut bytes = [0; 8];
                let value = shift(read(input, at), difference(goal, values.seen));
                integer::write(&mut bytes[..len], value, big_endian);
                solver
                    .proposals
                    .overwrite(at, &bytes[..len], matches.confidence - penalty);
            }
        }
    }
}

/// As [`follow_integer`], byte by byte: undoes any key that does not depend on the input.
fn follow_keyed(
    solver: &mut Solver,
    clue: Clue,
    difference: fn(u8, u8) -> u8,
    shift: fn(u8, u8) -> u8,
) {
    let (input, coloured) = (solver.haystack.input, solver.haystack.coloured);
    let differences = |after: &[u8], before: &[u8]| -> Vec<u8> {
        let pairs = after.iter().zip(before).take(SEARCHED_LEN);
        pairs
            .map(|(&after, &before)| difference(after, before))
            .collect()
    };
    let mut moved = differences(clue.recoloured.unwrap_or_default(), clue.seen);
    moved.truncate(KEYED_START);
    let evidence = 5 * moved.iter().filter(|&&by| by != 0).count() as i32;
    if evidence < CONVINCING {
        return;
    }
    solver.meter.charge(input.len().min(SEARCHED_LEN) / 8);
    let input_moved = differences(coloured, input);
    let matches =
        (solver.haystack).matches(memchr::memmem::find_iter(&input_moved, &moved), evidence);
    let needed = differences(meaningful(clue.wanted, clue.kind), clue.seen);
    for &at in &matches.positions {
        let bytes: Vec<u8> = (input[at..].iter().zip(&needed))
            .map(|(&old, &by)| shift(old, by))
            .collect();
        solver.proposals.overwrite(at, &bytes, matches.confidence);
    }
}
