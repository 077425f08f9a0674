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
        marks: &["library/std/", "/rust/deps/", "RUST_", "__rust_", "DW_", ".debug_", "rustc-demangle"],
        // Generic code puts such paths among the program's own strings too.
        max_gap: 4,
    },
];

const COMPLAINTS: [&str; 5] = ["_error", "fail", "invalid", "corrupt", "unsupported"];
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
            let bare = without_folders(literal.bytes);
            finders.iter().any(|mark| {
                let names_folder = mark.needle().contains(&b'/');
                let text = if names_folder { literal.bytes } else { bare };
                mark.find(text).is_some()
            })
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

/// The name alone of a source file: the user's own may well lie in `afl-work/`.
fn without_folders(bytes: &[u8]) -> &[u8] {
    let is_source = (SOURCE_SUFFIXES.iter()).any(|suffix| bytes.ends_with(suffix.as_bytes()));
    match memchr::memrchr(b'/', bytes) {
        Some(slash) if is_source => &bytes[slash + 1..],
        _ => bytes,
    }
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
        pair[0] == b'%' && (pair[1].is_ascii_lowercase() || b"0123456789.*-+#X".contains(&pair[1]))
    });
    let is_complaint = COMPLAINTS.iter().any(|word| text.contains(word));
    // Phrases that a parser looks for are nearly always in capitals.
    let is_phrase = text.split_whitespace().count() <= 2
        && text.contains(|letter: char| letter.is_ascii_uppercase())
        && !text.contains(|letter: char| letter.is_ascii_lowercase());
    is_format || is_complaint || (text.contains(' ') && !is_phrase)
}

/// A source file, a system path, an asserted expression, or a C++ name, mangled or not.
fn is_programmers_name(text: &str) -> bool {
    let after_prefix = text.trim_start_matches(['*', 'N', 'P', 'K', 'S', 't']);
    let name = after_prefix.trim_start_matches(|letter: char| letter.is_ascii_digit());
    let name_len = after_prefix[..after_prefix.len() - name.len()].parse::<usize>();
    let is_mangled = name_len.is_ok_and(|len| (3..=name.len()).contains(&len));
    is_mangled
        || (text.len() > 6 && ["::", "()", "->"].iter().any(|mark| text.contains(mark)))
        || SOURCE_SUFFIXES
            .iter()
            .any(|suffix| text.len() > suffix.len() && text.ends_with(suffix))
        || SYSTEM_PREFIXES
            .iter()
            .any(|prefix| text.starts_with(prefix))
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use super::*;

    /// The tokens of `testbins/words/keywords.c`, built by this command.
    fn tokens_of(compiler: &[&str]) -> Vec<String> {
        let directory = tempfile::tempdir().unwrap();
        let source = concat!(env!("CARGO_MANIFEST_DIR"), "/testbins/words/keywords.c");
        let binary = directory.path().join("keywords");
        let mut command = Command::new(compiler[0]);
        command
            .args(&compiler[1..])
            .args([source, "-O2", "-o"])
            .arg(&binary);
        assert!(command.output().unwrap().status.success());
        let tokens = binary_tokens(&std::fs::read(binary).unwrap());
        tokens
            .iter()
            .map(|token| token.escape_ascii().to_string())
            .collect()
    }

    #[test]
    fn keywords_and_magic_survive_and_messages_and_runtimes_do_not() {
        let wanted = [
            "select",
            "where",
            "in",
            "join",
            "GROUP BY",
            "<!--",
            r"\x89MAGIC\r\n",
            "CHNK",
        ];
        for compiler in [
            &["gcc"][..],
            &["afl-clang-fast", "-s"],
            &["afl-clang-fast", "-fsanitize=address"],
        ] {
            let tokens = tokens_of(compiler);
            let best = &tokens[..tokens.len().min(30)];
            assert!(
                wanted.iter().all(|word| best.contains(&word.to_string())),
                "{compiler:?}: {tokens:?}"
            );
            let is_noise = |token: &String| {
                ["%", "AFL", "san", "cannot", ".c"]
                    .iter()
                    .any(|part| token.contains(part))
            };
            assert!(
                !tokens.iter().any(is_noise) && tokens.len() < 60,
                "{compiler:?}: {tokens:?}"
            );
        }
    }

    #[test]
    fn a_file_that_is_not_elf_has_no_tokens() {
        assert!(binary_tokens(b"#!/bin/sh\nkeyword\0").is_empty());
        assert!(binary_tokens(b"\x7fELF\x02\x01\x01").is_empty());
    }
}
