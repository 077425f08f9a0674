//! Has gcc run its steps through rfuzz, which rewrites the assembly that the compiler proper writes.

use std::env;
use std::ffi::{OsStr, OsString};
use std::fs;
use std::io::{self, Write};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, ExitStatus, Stdio};

use anyhow::{Context as _, Result};

use super::{gcc_assembly, is_supported, rewrite, rewrite_file, run};

/// The first argument of `rfuzz cc` when gcc calls it with one of its steps.
pub const STEP: &str = "--rfuzz-gcc-step";

const COMPILERS: [&str; 2] = ["cc1", "cc1plus"];

/// None if gcc cannot be told where rfuzz is: it splits the value at commas.
pub fn flags() -> Option<[OsString; 2]> {
    let mut wrapper = env::current_exe().ok()?.into_os_string();
    if wrapper.as_encoded_bytes().contains(&b',') {
        return None;
    }
    wrapper.push(format!(",cc,{STEP}"));
    Some(["-wrapper".into(), wrapper])
}

pub fn run_step(program: &OsStr, arguments: &[OsString]) -> Result<ExitStatus> {
    let mut step = Command::new(program);
    step.args(arguments);
    let cannot_run = || format!("cannot run {}", program.display());
    match assembly_output(Path::new(program), arguments) {
        None => Err(step.exec()).with_context(cannot_run),
        Some(path) if path == "-" => {
            step.stdin(Stdio::inherit()).stderr(Stdio::inherit());
            let output = step.output().with_context(cannot_run)?;
            let mut stdout = io::stdout();
            stdout.write_all(&rewrite(&output.stdout, gcc_assembly::rewrite))?;
            stdout.flush()?;
            Ok(output.status)
        }
        Some(path) => {
            let status = run(&mut step)?;
            if status.success() && fs::symlink_metadata(path).is_ok_and(|it| it.is_file()) {
                rewrite_file(Path::new(path), gcc_assembly::rewrite)?;
            }
            Ok(status)
        }
    }
}

/// Where the step writes assembly that can be rewritten, if it does.
fn assembly_output<'a>(program: &Path, arguments: &'a [OsString]) -> Option<&'a OsStr> {
    // gcc keeps it as TRIPLE/VERSION/cc1.
    let mut parts = program.iter().rev().map(OsStr::to_str);
    let (name, triple) = (parts.next()??, parts.nth(1)??);
    let is_other = |word: &OsString| {
        ["-E", "-m16", "-m32", "-mx32", "-masm=intel"]
            .iter()
            .any(|it| word == it)
    };
    if !COMPILERS.contains(&name) || !is_supported(triple) || arguments.iter().any(is_other) {
        return None;
    }
    let at = arguments.iter().rposition(|word| word == "-o")?;
    arguments.get(at + 1).map(OsString::as_os_str)
}
