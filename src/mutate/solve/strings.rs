//! Follows a string or memory operand to the input.
//!
//! Often only its start is there: the target copied part of the input, or the runtime logged more
//! than was compared. So the longest start that can be found is taken as its place.

use super::effort::CLUE_COST;
use super::haystack::{CONVINCING, Matches};
use super::proposals::common_len;
use super::{Clue, Solver};
use crate::compare::{CompareKind, MAX_OPERAND_LEN};
use crate::mutate::words::meaningful;

/// The lengths of start that are looked for, after the whole operand.
const STARTS: [usize; 6] = [16, 8, 4, 3, 2, 1];
/// The penalty for a patch that is right only in rarer cases.
const UNUSUAL: i32 = 4;

/// True if the operand's place is known.
pub fn follow(solver: &mut Solver, clue: Clue) -> bool {
    let clue = without_terminators(clue);
    let word = meaningful(clue.wanted, clue.kind);
    if clue.seen == clue.wanted || (!word.is_empty() && meaningful(clue.seen, clue.kind) == word) {
        return true;
    }
    let matches = locate(solver, clue);
    for &at in &matches.positions {
        propose(solver, clue, at, matches.confidence);
    }
    if clue.seen.is_empty() {
        solver
            .proposals
            .overwrite(solver.haystack.input.len(), word, UNUSUAL);
    }
    let located = !matches.positions.is_empty() && matches.confidence >= CONVINCING;
    let is_name = word.iter().all(u8::is_ascii_graphic);
    let is_absent = || solver.haystack.find(word, None).positions.is_empty();
    if word.len() >= 2 && (is_name || (located && clue.is_constant)) && is_absent() {
        solver.proposals.learn(word);
    }
    located
}

/// Follows an operand that the input holds in another form. True if its place is known.
pub fn follow_encoded(solver: &mut Solver, clue: Clue, encode: impl Fn(&[u8]) -> Vec<u8>) -> bool {
    let clue = without_terminators(clue);
    solver.meter.charge(CLUE_COST);
    let (seen, recoloured) = (encode(clue.seen), clue.recoloured.map(&encode));
    let wanted = encode(meaningful(clue.wanted, clue.kind));
    let encoded = Clue {
        seen: &seen,
        recoloured: recoloured.as_deref(),
        wanted: &wanted,
        ..clue
    };
    let matches = locate(solver, encoded);
    let located = !matches.positions.is_empty() && matches.confidence >= CONVINCING;
    for &at in matches.positions.iter().filter(|_| located) {
        solver.proposals.overwrite(at, &wanted, matches.confidence);
        replace_match(solver, encoded, at, matches.confidence - UNUSUAL);
    }
    located
}

fn without_terminators<'a>(clue: Clue<'a>) -> Clue<'a> {
    let cut = |bytes: &'a [u8]| match clue.kind {
        CompareKind::Text => meaningful(bytes, clue.kind),
        _ => bytes,
    };
    Clue {
        seen: cut(clue.seen),
        recoloured: clue.recoloured.map(cut),
        wanted: cut(clue.wanted),
        ..clue
    }
}

fn locate(solver: &Solver, clue: Clue) -> Matches {
    let shorter = STARTS.into_iter().filter(|&len| len < clue.seen.len());
    let found = [clue.seen.len()].into_iter().chain(shorter).map(|len| {
        let recoloured = clue.recoloured.map(|bytes| &bytes[..len.min(bytes.len())]);
        let mut matches = solver.haystack.find(&clue.seen[..len], recoloured);
        // Nearly any operand shares its first byte with something in the input.
        if len == 1 && clue.seen.len() > 1 {
            matches.confidence -= CONVINCING / 2;
            matches.positions.retain(|_| matches.confidence > 0);
        }
        Some(matches).filter(|matches| !matches.positions.is_empty())
    });
    found.flatten().next().unwrap_or_default()
}

fn propose(solver: &mut Solver, clue: Clue, at: usize, score: i32) {
    let word = meaningful(clue.wanted, clue.kind);
    if clue.kind == CompareKind::Text {
        replace_match(solver, clue, at, score);
        solver.proposals.overwrite(at, word, score - 1);
        solver
            .proposals
            .overwrite(at, &[word, b"\0"].concat(), score - UNUSUAL);
        return;
    }
    solver.proposals.overwrite(at, word, score);
    solver.proposals.replace(at..at, word, score - 2 * UNUSUAL);
    if clue.wanted.len() >= MAX_OPERAND_LEN - 1 {
        // The true length is unknown, and writing too much may spoil what follows.
        for len in [clue.wanted.len()].into_iter().chain(STARTS) {
            solver
                .proposals
                .overwrite(at, &clue.wanted[..len], score - UNUSUAL);
        }
    }
}

/// Replaces as much as matches, whatever the length of what is wanted.
fn replace_match(solver: &mut Solver, clue: Clue, at: usize, score: i32) {
    let len = common_len(solver.haystack.input[at..].iter(), clue.seen.iter());
    solver.proposals.replace(at..at + len, clue.wanted, score);
}
