//! Operators that move whole lexemes, bracket groups and list items, so that text still parses.

use std::ops::Range;

use super::syntax::{self, ByteClass, Unit, class, is_word};
use super::{Applied, Edit, require};
use crate::mutate::words::{Word, WordList};
use crate::rng::Rng;

/// The lists that words for text are drawn from.
pub const WORD_LISTS: [WordList; 4] = [
    WordList::User,
    WordList::Auto,
    WordList::Binary,
    WordList::Proven,
];
/// How many pieces to look at for one of the wanted sort, before making do.
const TRIES: usize = 4;

#[inline]
fn find(edit: &mut Edit, unit: Unit) -> Option<Range<usize>> {
    unit.find(edit.mutant.bytes(), edit.rng)
}

/// A `wanted` piece, if one turns up soon, or else any piece.
#[inline]
fn find_like(
    text: &[u8],
    unit: Unit,
    rng: &mut Rng,
    wanted: impl Fn(&[u8]) -> bool,
) -> Option<Range<usize>> {
    let mut found = None;
    for _ in 0..TRIES {
        found = unit.find(text, rng).or(found);
        if found.clone().is_some_and(|piece| wanted(&text[piece])) {
            break;
        }
    }
    found
}

/// Whether two pieces differ and yet could stand in the same place.
fn are_alternatives(one: &[u8], other: &[u8]) -> bool {
    let interchangeable = match (class(one[0]), class(other[0])) {
        (ByteClass::Opener, _) => one[0] == other[0],
        (ByteClass::Digit | ByteClass::Quote, _) => is_value(other),
        (first, second) => first == second,
    };
    interchangeable && one != other
}

fn is_value(piece: &[u8]) -> bool {
    matches!(
        class(piece[0]),
        ByteClass::Letter | ByteClass::Digit | ByteClass::Quote
    )
}

/// Replaces `target`, adding a space on each side where two words would otherwise run together.
fn put(edit: &mut Edit, target: Range<usize>, piece: &mut Vec<u8>) -> Applied {
    let text = edit.mutant.bytes();
    let fuse = |left: Option<&u8>, right: Option<&u8>| {
        left.is_some_and(|&b| is_word(b)) && right.is_some_and(|&b| is_word(b))
    };
    if fuse(text[..target.start].last(), piece.first()) {
        piece.insert(0, b' ');
    }
    if fuse(piece.last(), text.get(target.end)) {
        piece.push(b' ');
    }
    require(text[target.clone()] != piece[..])?;
    edit.replace(target, piece)
}

/// Puts in the place of `target` whatever `assemble` makes of the input.
#[inline]
fn put_assembled(
    edit: &mut Edit,
    target: Range<usize>,
    assemble: impl FnOnce(&[u8], &mut Rng, &mut Vec<u8>) -> Applied,
) -> Applied {
    let (rng, context) = (&mut *edit.rng, edit.context);
    edit.mutant.with_scratch(|mutant, piece| {
        assemble(mutant.bytes(), rng, piece)?;
        let mut edit = Edit {
            mutant,
            rng,
            context,
        };
        put(&mut edit, target, piece)
    })
}

/// The donor two times in three, as it has more that is new, or else the input itself.
#[inline]
fn source<'a>(own: &'a [u8], donor: &'a [u8], rng: &mut Rng) -> &'a [u8] {
    if donor.is_empty() || rng.one_in(3) {
        own
    } else {
        donor
    }
}

/// A place before or after a lexeme.
fn boundary(edit: &mut Edit) -> usize {
    let lexeme = find(edit, Unit::Lexeme).unwrap_or(0..0);
    if edit.rng.one_in(2) {
        lexeme.start
    } else {
        lexeme.end
    }
}

fn separator_of(text: &[u8], item: &Range<usize>) -> Option<u8> {
    syntax::separator(text, item).map(|at| text[at])
}

pub fn delete(edit: &mut Edit, unit: Unit) -> Applied {
    let mut piece = find(edit, unit)?;
    if unit == Unit::Item
        && let Some(separator) = syntax::separator(edit.mutant.bytes(), &piece)
    {
        piece = piece.start.min(separator)..piece.end.max(separator + 1);
    }
    require(piece.len() <= edit.spare())?;
    edit.mutant.delete(piece);
    Some(())
}

pub fn duplicate(edit: &mut Edit, unit: Unit) -> Applied {
    let piece = find(edit, unit)?;
    put_assembled(edit, piece.start..piece.start, |text, _, copy| {
        copy.extend_from_slice(&text[piece.clone()]);
        if unit == Unit::Item {
            copy.push(separator_of(text, &piece).unwrap_or(b','));
        }
        Some(())
    })
}

pub fn swap(edit: &mut Edit, unit: Unit) -> Applied {
    let one = find(edit, unit)?;
    let text = edit.mutant.bytes();
    let alike = |other: &[u8]| are_alternatives(&text[one.clone()], other);
    let other = find_like(text, unit, edit.rng, alike)?;
    let (first, second) = if one.start < other.start {
        (one, other)
    } else {
        (other, one)
    };
    require(first.end <= second.start)?;
    edit.mutant.swap(first, second);
    Some(())
}

pub fn replace(edit: &mut Edit, unit: Unit) -> Applied {
    let (target, donor) = (find(edit, unit)?, edit.context.donor);
    put_assembled(edit, target.clone(), |text, rng, piece| {
        let source = source(text, donor, rng);
        let alike = |other: &[u8]| are_alternatives(&text[target.clone()], other);
        piece.extend_from_slice(&source[find_like(source, unit, rng, alike)?]);
        Some(())
    })
}

pub fn insert(edit: &mut Edit, unit: Unit) -> Applied {
    let donor = edit.context.donor;
    let (at, list_separator) = if unit == Unit::Item {
        let neighbour = find(edit, unit)?;
        let separator = separator_of(edit.mutant.bytes(), &neighbour);
        (neighbour.start, separator)
    } else {
        (boundary(edit), None)
    };
    put_assembled(edit, at..at, |text, rng, piece| {
        let source = source(text, donor, rng);
        let found = unit.find(source, rng)?;
        piece.extend_from_slice(&source[found.clone()]);
        if unit == Unit::Item {
            let separator = list_separator.or_else(|| separator_of(source, &found));
            piece.push(separator.unwrap_or(b','));
        }
        Some(())
    })
}

/// Puts a copy of a group in the place of a lexeme inside it, which deepens the nesting.
pub fn nest(edit: &mut Edit) -> Applied {
    let group = find(edit, Unit::Group)?;
    let inside = &edit.mutant.bytes()[group.start + 1..group.end - 1];
    let lexeme = find_like(inside, Unit::Lexeme, edit.rng, is_value);
    let lexeme = lexeme.filter(|lexeme| is_value(&inside[lexeme.clone()]));
    let Range { start, end } = lexeme.unwrap_or(0..0);
    let target = group.start + 1 + start..group.start + 1 + end;
    put_assembled(edit, target, |text, _, copy| {
        copy.extend_from_slice(&text[group]);
        Some(())
    })
}

/// Replaces a piece by one of another kind, as a number by a list or an argument by a name.
pub fn graft(edit: &mut Edit) -> Applied {
    use Unit::{Group, Item, Lexeme};
    const GRAFTS: [(Unit, Unit); 6] = [
        (Lexeme, Group),
        (Lexeme, Item),
        (Lexeme, Item),
        (Group, Lexeme),
        (Item, Lexeme),
        (Item, Group),
    ];
    let (&(old, new), donor) = (edit.rng.pick(&GRAFTS)?, edit.context.donor);
    let whole = |unit| move |piece: &[u8]| unit != Lexeme || is_value(piece);
    let target = find_like(edit.mutant.bytes(), old, edit.rng, whole(old))?;
    put_assembled(edit, target, |text, rng, piece| {
        let source = source(text, donor, rng);
        piece.extend_from_slice(&source[find_like(source, new, rng, whole(new))?]);
        Some(())
    })
}

/// A word from a random one of the lists that have any.
fn any_word<'a>(edit: &mut Edit<'a>) -> Option<Word<'a>> {
    let vocabulary = edit.context.vocabulary;
    let mut stocked = (WORD_LISTS.into_iter()).filter(|&list| vocabulary.count(list) > 0);
    let list = stocked.nth(edit.rng.below(stocked.clone().count()))?;
    vocabulary.pick(list, edit.rng)
}

fn put_word(edit: &mut Edit, target: Range<usize>, word: &Word) -> Applied {
    put_assembled(edit, target.clone(), |_, _, piece| {
        piece.extend_from_slice(word.bytes);
        Some(())
    })?;
    edit.mutant.note_word(word.used_at(target.start));
    Some(())
}

pub fn insert_word(edit: &mut Edit) -> Applied {
    let (word, at) = (any_word(edit)?, boundary(edit));
    put_word(edit, at..at, &word)
}

pub fn replace_word(edit: &mut Edit) -> Applied {
    let word = any_word(edit)?;
    let alike = |lexeme: &[u8]| are_alternatives(lexeme, word.bytes);
    let target = find_like(edit.mutant.bytes(), Unit::Lexeme, edit.rng, alike)?;
    put_word(edit, target, &word)
}
