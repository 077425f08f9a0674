//! Finds the pieces that most text formats are made of, with no grammar.
//!
//! Each search starts at a random place and looks only nearby, so its cost does not grow with the
//! input. Starting in the middle, it can misjudge what is quoted; a mutation is then merely blind.

use std::ops::Range;

use crate::mutate::mutant::is_plain_ascii;
use crate::rng::Rng;

/// How far a search looks, and so the longest group or item.
const REACH: usize = 1024;
/// The longest word or quoted string.
const MAX_LEXEME: usize = 96;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unit {
    /// A word, a number, a quoted string, an operator or one mark.
    Lexeme,
    /// Balanced brackets with what they enclose, or a markup element.
    Group,
    /// A balanced stretch between commas, semicolons, line ends or brackets.
    Item,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ByteClass {
    Letter,
    Digit,
    Space,
    Quote,
    Opener,
    Closer,
    Separator,
    Operator,
    Other,
}

const CLASSES: [ByteClass; 256] = {
    let mut classes = [ByteClass::Other; 256];
    let mut byte = 0;
    while byte < 256 {
        classes[byte] = match byte as u8 {
            b'a'..=b'z' | b'A'..=b'Z' | b'_' | b'$' | 0x80.. => ByteClass::Letter,
            b'0'..=b'9' => ByteClass::Digit,
            b' ' | b'\t' | b'\r' => ByteClass::Space,
            b'"' | b'\'' | b'`' => ByteClass::Quote,
            b'(' | b'[' | b'{' => ByteClass::Opener,
            b')' | b']' | b'}' => ByteClass::Closer,
            b',' | b';' | b'\n' => ByteClass::Separator,
            b'+' | b'-' | b'*' | b'/' | b'%' | b'=' | b'<' | b'>' => ByteClass::Operator,
            b'!' | b'&' | b'|' | b'^' | b'~' | b'?' => ByteClass::Operator,
            _ => ByteClass::Other,
        };
        byte += 1;
    }
    classes
};

#[inline]
pub fn class(byte: u8) -> ByteClass {
    CLASSES[usize::from(byte)]
}

#[inline]
pub fn is_word(byte: u8) -> bool {
    matches!(class(byte), ByteClass::Letter | ByteClass::Digit)
}

/// Whether at least nine in ten of the first bytes are ASCII text or parts of UTF-8 characters.
pub fn looks_like_text(input: &[u8]) -> bool {
    let sample = &input[..input.len().min(4 * REACH)];
    let valid = sample.utf8_chunks().flat_map(|chunk| chunk.valid().bytes());
    let text = valid.filter(|&byte| is_plain_ascii(byte) || !byte.is_ascii());
    !sample.is_empty() && text.count() * 10 >= sample.len() * 9
}

/// The first wanted byte at or after `at`, or else the last one before it.
#[inline]
pub fn find_near(text: &[u8], at: usize, wanted: impl Fn(u8) -> bool) -> Option<usize> {
    let mut after = at..text.len().min(at + REACH);
    let mut before = at.saturating_sub(REACH)..at;
    (after.find(|&at| wanted(text[at]))).or_else(|| before.rfind(|&at| wanted(text[at])))
}

impl Unit {
    /// A random piece of this kind. It is never empty.
    #[inline]
    pub fn find(self, text: &[u8], rng: &mut Rng) -> Option<Range<usize>> {
        let at = rng.below(text.len());
        match self {
            Self::Lexeme => lexeme(text, at),
            Self::Group => group(text, at),
            Self::Item => item(text, at),
        }
    }
}

pub fn lexeme(text: &[u8], near: usize) -> Option<Range<usize>> {
    let at = find_near(text, near, |byte| class(byte) != ByteClass::Space)?;
    Some(match class(text[at]) {
        ByteClass::Letter | ByteClass::Digit => run(text, at, is_word),
        ByteClass::Operator => run(text, at, |byte| class(byte) == ByteClass::Operator),
        ByteClass::Quote => quoted(text, at).unwrap_or(at..at + 1),
        _ => at..at + 1,
    })
}

#[inline]
fn run(text: &[u8], at: usize, belongs: impl Fn(u8) -> bool) -> Range<usize> {
    let before = text[..at]
        .iter()
        .rev()
        .take(MAX_LEXEME)
        .take_while(|&&byte| belongs(byte));
    let after = text[at..]
        .iter()
        .take(MAX_LEXEME)
        .take_while(|&&byte| belongs(byte));
    at - before.count()..at + after.count()
}

/// The string that the quote at `at` opens or closes, going by what stands beside it.
fn quoted(text: &[u8], at: usize) -> Option<Range<usize>> {
    let closes = at > 0 && is_word(text[at - 1])
        || text.get(at + 1).is_none_or(|&next| {
            next == b':' || matches!(class(next), ByteClass::Separator | ByteClass::Closer)
        });
    if !closes {
        return Some(at..string_end(text, at)?);
    }
    let mut before = at.saturating_sub(MAX_LEXEME)..at;
    let escaped = |quote: usize| quote > 0 && text[quote - 1] == b'\\';
    let start = before.rfind(|&quote| text[quote] == text[at] && !escaped(quote))?;
    Some(start..at + 1)
}

/// Just past the quote that closes the one at `start`, if it is on the same line.
fn string_end(text: &[u8], start: usize) -> Option<usize> {
    let limit = text.len().min(start + MAX_LEXEME);
    let mut at = start + 1;
    while at < limit && text[at] != b'\n' {
        if text[at] == text[start] {
            return Some(at + 1);
        }
        at += if text[at] == b'\\' { 2 } else { 1 };
    }
    None
}

/// The first closing bracket from `start` on that nothing opened, or the first separator outside
/// all brackets if those count, or the end of a balanced text.
fn balanced_end(text: &[u8], start: usize, stop_at_separator: bool) -> Option<usize> {
    let limit = text.len().min(start + REACH);
    let (mut at, mut depth) = (start, 0);
    while at < limit {
        match class(text[at]) {
            ByteClass::Opener => depth += 1,
            ByteClass::Closer if depth == 0 => return Some(at),
            ByteClass::Closer => depth -= 1,
            ByteClass::Separator if depth == 0 && stop_at_separator => return Some(at),
            ByteClass::Quote => at = string_end(text, at).map_or(at, |end| end - 1),
            _ => {}
        }
        at += 1;
    }
    (at == text.len() && depth == 0).then_some(at)
}

pub fn group(text: &[u8], near: usize) -> Option<Range<usize>> {
    let start = find_near(text, near, |b| class(b) == ByteClass::Opener || b == b'<')?;
    if text[start] == b'<' {
        return element(text, start);
    }
    let closer = balanced_end(text, start + 1, false)?;
    (closer < text.len()).then_some(start..closer + 1)
}

/// From the tag at `start` to the end of its closing tag, or the one tag if nothing closes it.
fn element(text: &[u8], start: usize) -> Option<Range<usize>> {
    let window = &text[start..text.len().min(start + REACH)];
    let (mut depth, mut tag_start, mut first_tag) = (0, 0, None);
    for at in memchr::memchr2_iter(b'<', b'>', window) {
        if window[at] == b'<' {
            tag_start = at;
            continue;
        }
        depth += match (window[tag_start + 1], window[at - 1]) {
            (b'/', _) => -1,
            (b'!' | b'?', _) | (_, b'/') => 0,
            _ => 1,
        };
        if depth <= 0 {
            return Some(start..start + at + 1);
        }
        first_tag.get_or_insert(start..start + at + 1);
    }
    first_tag
}

/// The item that starts last before `near`, without its separator or leading space.
pub fn item(text: &[u8], near: usize) -> Option<Range<usize>> {
    let starts_item = |&at: &usize| {
        at == 0
            || matches!(
                class(text[at - 1]),
                ByteClass::Separator | ByteClass::Opener
            )
    };
    let boundary = (near.saturating_sub(REACH)..=near).rfind(starts_item)?;
    let mut ahead = boundary..text.len().min(boundary + REACH);
    let start =
        ahead.find(|&at| !matches!(class(text[at]), ByteClass::Space | ByteClass::Separator))?;
    let end = balanced_end(text, start, true)?;
    (start < end).then_some(start..end)
}

/// Where the separator after an item lies or, for the last of a list, the one before it.
pub fn separator(text: &[u8], item: &Range<usize>) -> Option<usize> {
    let mut behind = item.start.saturating_sub(MAX_LEXEME)..item.start;
    let before = || behind.rfind(|&at| class(text[at]) != ByteClass::Space);
    let separates = |&at: &usize| {
        text.get(at)
            .is_some_and(|&b| class(b) == ByteClass::Separator)
    };
    (Some(item.end).filter(separates)).or_else(|| { before }().filter(separates))
}
