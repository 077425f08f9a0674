//! regex-syntax: parses, translates and prints a pattern. Rust, built by `cargo afl`.

use std::hint::black_box;

use regex_syntax::ParserBuilder;
use regex_syntax::hir::literal::Extractor;

fn test_one_input(data: &[u8]) {
    let Some(Ok(pattern)) = (data.len() <= 4096).then(|| str::from_utf8(data)) else {
        return;
    };
    match ParserBuilder::new().utf8(false).build().parse(pattern) {
        Ok(hir) => drop(black_box((hir.to_string(), Extractor::new().extract(&hir)))),
        Err(error) => drop(black_box(error.to_string())),
    }
}

#[cfg(feature = "file-main")]
fn main() -> std::io::Result<()> {
    let path = std::env::args_os().nth(1).unwrap_or_default();
    std::fs::read(path).map(|data| test_one_input(&data))
}

#[cfg(not(feature = "file-main"))]
fn main() {
    afl::fuzz!(|data: &[u8]| test_one_input(data));
}
