//! Operators that put a known word into the input.

use super::{Applied, Edit, require};
use crate::mutate::words::{Word, WordList};

/// How far to look for an operand that is no longer where it was seen.
const SEARCH_WINDOW: usize = 2048;

/// Where a word goes in `0..=last`: half the time where it was seen, if that is known.
#[inline]
fn place(edit: &mut Edit, word: &Word, last: usize) -> usize {
    match word.hint {
        Some(hint) if hint <= last && edit.rng.one_in(2) => hint,
        _ => edit.rng.below(last + 1),
    }
}

#[inline]
fn put(edit: &mut Edit, word: &Word, at: usize, replaced: usize) -> Applied {
    edit.replace(at..at + replaced, word.bytes)?;
    edit.mutant.note_word(word.used_at(at));
    Some(())
}

pub fn insert(edit: &mut Edit, list: WordList) -> Applied {
    let word = edit.context.vocabulary.pick(list, edit.rng)?;
    let at = place(edit, &word, edit.len());
    put(edit, &word, at, 0)
}

pub fn overwrite(edit: &mut Edit, list: WordList) -> Applied {
    let word = edit.context.vocabulary.pick(list, edit.rng)?;
    let at = place(edit, &word, edit.len().checked_sub(word.bytes.len())?);
    put(edit, &word, at, word.bytes.len())
}

/// Finds one side of a recent compare in the input, and puts the other side there.
pub fn replace_operand(edit: &mut Edit) -> Applied {
    let vocabulary = edit.context.vocabulary;
    let word = vocabulary.pick(WordList::Operands, edit.rng)?;
    let seen = vocabulary.compared_with(&word);
    require(!seen.is_empty())?;
    let input = edit.mutant.bytes();
    let lies_at = |&at: &usize| input.get(at..at + seen.len()) == Some(seen);
    let search = |from: usize| {
        let window = &input[from..input.len().min(from + SEARCH_WINDOW)];
        let starts = memchr::memchr_iter(seen[0], window).map(|offset| from + offset);
        { starts }.find(lies_at)
    };
    // A short operand occurs in many places, and the hint is only the first of them.
    let trusted = seen.len() >= 4 || edit.rng.one_in(4);
    let at = (word.hint.filter(|at| trusted && lies_at(at)))
        .or_else(|| search(edit.rng.below(input.len())))
        .or_else(|| search(0))?;
    put(edit, &word, at, seen.len())
}
