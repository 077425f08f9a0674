//! What users and compilers write.

use xxhash_rust::xxh3::xxh3_64;

use super::scratch_file;
use crate::cli::values;
use crate::mutate::havoc::syntax::Unit;
use crate::mutate::repetition::repeatable_piece;
use crate::mutate::templates::{Outcome, Templates, generalize};
use crate::mutate::words::MAX_TOKEN_LEN;
use crate::mutate::words::dictionary::{encoding, line};
use crate::rng::Rng;
use crate::tools::cc::inline::{clang, gcc_assembly, llvm_ir, rewrite};
use crate::tools::cc::invocation::Invocation;
use crate::tools::coverage::source_text::SourceText;

/// Generalising takes time in the square of the length.
const MAX_TEMPLATE_LEN: usize = 512;

pub fn check_dictionary(file: &[u8]) {
    for text in encoding::lines(&encoding::decode(file)) {
        if let Ok(Some(entry)) = line::parse(text) {
            assert!((1..=MAX_TOKEN_LEN).contains(&entry.token.len()));
        }
    }
}

/// gcc's assembly, LLVM's IR and the jobs that `clang -###` lists.
pub fn check_compiler_output(text: &[u8]) {
    rewrite(text, gcc_assembly::rewrite);
    rewrite(text, llvm_ir::rewrite);
    clang::Plan::parse(text);
}

/// The words of a response file, which `rfuzz cc` reads as it does its command line.
pub fn check_compiler_words(words: &[u8]) {
    // No file is opened by a name that the input chose.
    let words = Vec::from_iter(words.iter().copied().filter(|&byte| byte != b'@'));
    let file = format!("@{}", scratch_file("words", &words).display());
    Invocation::read([file.into()]).product();
}

pub fn check_source_file(bytes: &[u8]) {
    let text = SourceText::read(&scratch_file("source.c", bytes)).unwrap();
    assert!((1..=text.line_count()).all(|number| text.line(number).is_some()));
}

/// The pieces and templates that mutators find in an input.
pub fn check_structure(text: &[u8]) {
    let rng = &mut Rng::new(xxh3_64(text));
    for _ in 0..8 {
        let units = [Unit::Lexeme, Unit::Group, Unit::Item].map(|unit| unit.find(text, rng));
        let pieces = units.into_iter().chain([repeatable_piece(text, true, rng)]);
        assert!(pieces.flatten().all(|piece| text.get(piece).is_some()));
    }
    let run = |changed: &[u8]| match xxh3_64(changed) {
        hash if hash % 3 == 0 => Ok(Outcome::Kept(hash)),
        _ => Ok(Outcome::Lost),
    };
    let template = generalize(&text[..text.len().min(MAX_TEMPLATE_LEN)], 0, run).unwrap();
    let mut templates = Templates::default();
    templates.add(0, template, rng);
    for _ in 0..8 {
        templates.recombine(0, rng, &mut Vec::new());
    }
}

pub fn check_option_value(text: &str) {
    let _ = (values::seconds(text), values::timeout(text));
    let _ = (values::length(text), values::map_size(text));
    let _ = (values::main_instance(text), values::compare_options(text));
    let _ = (values::signal(text), values::assignments(text.as_ref()));
    let _ = values::distance_start(text);
    let _ = text.parse::<crate::target::MemoryLimit>();
    let _ = text.parse::<crate::source_coverage::paths::PathMapping>();
}
