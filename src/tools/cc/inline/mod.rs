//! Replaces the calls that a compiler adds for coverage: with inline counters, and with compare
//! probes that cost one `nop` until a logging process turns them on.
//!
//! Neither compiler can do that without a plugin, which would have to match its version. So their
//! intermediate text is rewritten. A call that is left alone still works, only slower.

pub mod clang;
pub mod gcc;
mod gcc_assembly;
mod gcc_flow;
mod gcc_lines;
mod llvm_ir;
mod probe;

use std::fs;
use std::path::Path;
use std::process::{Command, ExitStatus};

use anyhow::{Context as _, Result};

type Rewriter = fn(&str) -> String;

fn is_supported(triple: &str) -> bool {
    triple.starts_with("x86_64") && triple.contains("linux") && !triple.ends_with("x32")
}

/// Each byte stands for one character, so that text in any encoding comes back unchanged.
fn rewrite(text: &[u8], rewriter: Rewriter) -> Vec<u8> {
    match str::from_utf8(text) {
        Ok(text) => rewriter(text).into_bytes(),
        Err(_) => {
            let text: String = text.iter().copied().map(char::from).collect();
            rewriter(&text).chars().map(|it| it as u8).collect()
        }
    }
}

fn rewrite_file(path: &Path, rewriter: Rewriter) -> Result<()> {
    fs::read(path)
        .and_then(|text| fs::write(path, rewrite(&text, rewriter)))
        .with_context(|| format!("cannot rewrite {}", path.display()))
}

fn run(command: &mut Command) -> Result<ExitStatus> {
    let status = command.status();
    status.with_context(|| format!("cannot run {}", command.get_program().display()))
}
