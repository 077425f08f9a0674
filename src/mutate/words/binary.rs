//! Picks, from all the strings in a target's file, those that its input may need.

use std::cmp::Reverse;
use std::collections::HashSet;

use memchr::memmem;

use super::Token;
use super::elf::{self, Literal};

const MAX_TOKENS: usize = 1024;
const MAX_LEN: usize = 32;
/// The longest signature that may hold bytes other than text.
const MAX_MAGIC_LEN: usize = 12;

/// A library that is linked into targets and never reads their input.
struct Runtime {
    /// Parts of strings that only it has.
    marks: &'static [&'static str],
    /// Its strings lie together, so those between two marked ones this close are its own too.
    max_gap: usize,
}

#[rustfmt::skip]
const RUNTIMES: [Runtime; 3] = [
    Runtime {
        marks: &["AFL", "afl-", "afl_", "afl++", "RFUZZ", "rfuzz", "LLVMFuzzer", "forkserver", "cmplog", "shmat", "IJON"],
        max_gap: 24,
    },
    Runtime {
        marks: &["anitizer", "compiler-rt/", "asan_", "ASan", "ASAN_", "msan_", "lsan_", "ubsan_", "UBSAN_", "tsan_"],
        max_gap: 400,
    },
    Runtime {
        marks: &["library/std/", "library/core/", "library/alloc/", "/rust/deps/", "RUST_", "DW_"],
        max_gap: 24,
    },
];

#[rustfmt::skip]
const MESSAGE_WORDS: [&str; 22] = [
    "error", "fail", "invalid", "bad ", "corrupt", "unknown", "unsupported", "expected", "cannot",
    "can't", "too ", "not ", "no ", "missing", "illegal", "wrong", "overflow", "assert", "warning",
    "out of", "outof", "usage",
];
const SOURCE_SUFFIXES: [&str; 8] = [".c", ".h", ".cc", ".cpp", ".hpp", ".rs", ".inc", ".so"];
const SYSTEM_PREFIXES: [&str; 9] = [
    "/dev/",
    "/proc/",
    "/sys/",
    "/tmp",
    "/usr/",
    "/etc/",
    "_Z",
    "basic_string",
    "vector::",
];

/// Keywords and magic values from an ELF file, the likeliest first.
pub fn binary_tokens(elf: &[u8]) -> Vec<Token> {
    let contents = elf::read(elf);
    let own = outside_runtimes(&contents.literals);
    let mut scored: Vec<(i32, Token)> = (own.into_iter())
        .filter(|literal| !contents.intercepted.contains(literal.bytes))
        .filter_map(|literal| Some((score(literal)?, literal.bytes.to_vec())))
        .collect();
    for immediate in contents.immediates {
        // A tag may have been read as a big-endian integer. Longer ones are often mere copies.
        if immediate.len() == 4 {
            scored.push((10, immediate.iter().rev().copied().collect()));
        }
        scored.push((
            if immediate.len() == 4 { 10 } else { 2 },
            immediate.to_vec(),
        ));
    }
    scored.sort_by_key(|&(score, _)| Reverse(score));
    let mut distinct = HashSet::new();
    let tokens = scored.into_iter().map(|(_, token)| token);
    tokens
        .filter(|token| distinct.insert(token.clone()))
        .take(MAX_TOKENS)
        .collect()
}

fn outside_runtimes<'a>(literals: &'a [Literal<'a>]) -> Vec<&'a Literal<'a>> {
    let mut own: Vec<_> = (literals.iter())
        .filter(|literal| {
            is_text(literal.bytes) || is_magic(literal) || literal.bytes.len() > MAX_LEN
        })
        .map(Some)
        .collect();
    for runtime in &RUNTIMES {
        let finders: Vec<_> = runtime.marks.iter().map(memmem::Finder::new).collect();
        let is_marked = |literal: &Literal| {
            finders
                .iter()
                .any(|mark| mark.find(literal.bytes).is_some())
        };
        let mut previous = None;
        for index in 0..own.len() {
            if own[index].is_some_and(is_marked) {
                let near = previous.filter(|previous| index - previous <= runtime.max_gap);
                own[near.unwrap_or(index)..=index].fill(None);
                previous = Some(index);
            }
        }
    }
    own.into_iter().flatten().collect()
}

fn is_text(bytes: &[u8]) -> bool {
    bytes.len() >= 2
        && bytes
            .iter()
            .all(|byte| matches!(byte, b' '..=b'~' | b'\r' | b'\n'))
}

/// A short signature such as PNG's: some letters in a row among other bytes.
fn is_magic(literal: &Literal) -> bool {
    let has_tag = literal
        .bytes
        .windows(3)
        .any(|three| three.iter().all(u8::is_ascii_uppercase));
    literal.is_referenced && literal.bytes.len() <= MAX_MAGIC_LEN && has_tag
}

/// How much a literal looks like a keyword or a magic value. `None` if it is something else.
fn score(literal: &Literal) -> Option<i32> {
    let bytes = literal.bytes;
    if !is_text(bytes) {
        return is_magic(literal).then_some(10);
    }
    let text = str::from_utf8(bytes).ok()?;
    let is_word = text.bytes().all(|byte| byte.is_ascii_alphanumeric());
    let is_one_case = text == text.to_lowercase() || text == text.to_uppercase();
    // Tables of numbers are full of short runs that happen to be printable.
    let is_chance =
        !literal.is_referenced && (text.len() < 3 || (text.len() < 6 && !(is_word && is_one_case)));
    if text.len() > MAX_LEN || is_chance || is_message(text) || is_programmers_name(text) {
        return None;
    }
    let shape = match () {
        () if is_word => 6,
        () if text.contains([' ', '_']) => 0,
        () => 4,
    };
    Some(shape + 4 * i32::from(literal.is_referenced) - (text.len() / 8) as i32)
}

fn is_message(text: &str) -> bool {
    let is_format = text.as_bytes().windows(2).any(|pair| {
        pair[0] == b'%' && (pair[1].is_ascii_lowercase() || b"0123456789.*-+#".contains(&pair[1]))
    });
    let lower = text.to_lowercase();
    let words = text.split_whitespace().count();
    let is_complaint = MESSAGE_WORDS.iter().any(|word| lower.contains(word));
    let is_prose = text.contains(' ') && text.contains(|letter: char| letter.is_ascii_lowercase());
    is_format
        || words > 2
        || words == 0
        || (is_prose && (is_complaint || text.ends_with(['\n', ' ', '.'])))
}

/// A source file, a system path, or a C++ name, mangled or not.
fn is_programmers_name(text: &str) -> bool {
    let after_prefix = text.trim_start_matches(['*', 'N', 'P', 'K', 'S', 't']);
    let name = after_prefix.trim_start_matches(|letter: char| letter.is_ascii_digit());
    let name_len = after_prefix[..after_prefix.len() - name.len()].parse::<usize>();
    let is_mangled = name_len.is_ok_and(|len| (3..=name.len()).contains(&len));
    is_mangled
        || (text.len() > 4 && text.contains("::"))
        || SOURCE_SUFFIXES
            .iter()
            .any(|suffix| text.len() > suffix.len() && text.ends_with(suffix))
        || SYSTEM_PREFIXES
            .iter()
            .any(|prefix| text.starts_with(prefix))
}
