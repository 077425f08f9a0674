//! Repeats a piece of an input many times over: what fills a fixed buffer or table, or the stack.

use std::ops::Range;

use super::Mutant;
use super::havoc::syntax::{self, Unit};
use crate::rng::Rng;

const LONGEST_BLOCK: usize = 32;

/// A piece that the format may allow any number of. None if the input is empty.
pub fn repeatable_piece(input: &[u8], is_text: bool, rng: &mut Rng) -> Option<Range<usize>> {
    let at = (!input.is_empty()).then(|| rng.below(input.len()))?;
    let block = |len: usize| at..input.len().min(at + len);
    let piece = match rng.below(if is_text { 10 } else { 4 }) {
        0 | 1 => None,
        2 => Some(block(2 << rng.below(4))),
        3 => Some(block(rng.between(2, LONGEST_BLOCK))),
        4..7 => lexemes(input, at, 1 + rng.below(3)),
        7 => Some(line(input, at)),
        _ => Unit::Item.find(input, rng).map(|item| {
            let separator = syntax::separator(input, &item).unwrap_or(item.start);
            item.start.min(separator)..item.end.max(separator + 1)
        }),
    };
    piece.filter(|it| !it.is_empty()).or(Some(block(1)))
}

/// With the space that follows them.
fn lexemes(text: &[u8], near: usize, count: usize) -> Option<Range<usize>> {
    let mut piece = syntax::lexeme(text, near)?;
    for _ in 1..count {
        let next = syntax::lexeme(text, piece.end.min(text.len() - 1))?;
        piece.end = piece.end.max(next.end);
    }
    piece.end += usize::from(text.get(piece.end) == Some(&b' '));
    Some(piece)
}

fn line(text: &[u8], at: usize) -> Range<usize> {
    let start = memchr::memrchr(b'\n', &text[..at]).map_or(0, |end| end + 1);
    start..memchr::memchr(b'\n', &text[at..]).map_or(text.len(), |end| at + end + 1)
}

/// Follows the piece with up to `copies` more of it, as far as `max_len` allows. Gives their number.
pub fn repeat_piece(
    mutant: &mut Mutant,
    piece: Range<usize>,
    copies: usize,
    max_len: usize,
) -> usize {
    let copies = copies.min(mutant.room(max_len) / piece.len());
    // Inside the piece, so that a size field that counts it also counts the copies.
    mutant.open(piece.end - 1, copies * piece.len());
    let bytes = mutant.bytes_mut();
    bytes[piece.end - 1] = bytes[piece.end - 1 + copies * piece.len()];
    for copy in 0..copies {
        bytes.copy_within(piece.clone(), piece.end + copy * piece.len());
    }
    copies
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_piece_is_repeated_as_often_as_fits() {
        let mut mutant = Mutant::default();
        mutant.reset(b"f(a,b)", &[]);
        assert_eq!(repeat_piece(&mut mutant, 2..4, 100, 13), 3);
        assert_eq!(mutant.bytes(), b"f(a,a,a,a,b)");
    }

    #[test]
    fn pieces_lie_within_any_input_and_include_list_items_and_lines() {
        let (mut rng, mut seen) = (Rng::new(1), Vec::new());
        for text in ["x", " ", "\n\n", "(((", "a = [one,two]\nb\n"] {
            for _ in 0..500 {
                seen.push(&text[repeatable_piece(text.as_bytes(), true, &mut rng).unwrap()]);
            }
        }
        assert!(seen.contains(&"one,") && seen.contains(&"a = [one,two]\n"));
        assert!(!seen.contains(&""));
    }
}
