//! Runs clang's jobs in its driver's stead, and stops each compilation halfway to rewrite its IR.

use std::ffi::{OsStr, OsString};
use std::fs;
use std::io::{self, Write};
use std::os::unix::ffi::OsStringExt;
use std::path::Path;
use std::process::{Command, ExitStatus, Stdio};

use anyhow::Result;
use memchr::memmem;
use tempfile::TempDir;

use super::{is_supported, llvm_ir, rewrite_file, run};

/// Options that name a file for the first half to write, which the second would overwrite.
const SIDE_OUTPUTS: [&str; 4] = [
    "-dependency-file",
    "-header-include-file",
    "-opt-record-file",
    "-serialize-diagnostic-file",
];

/// Does what `driver` would do. None if there is nothing to rewrite, or the driver has an error
/// to report: then nothing has been done.
pub fn build(mut driver: Command) -> Result<Option<ExitStatus>> {
    let Ok(folder) = TempDir::new() else {
        return Ok(None);
    };
    driver.arg("-###").env("TMPDIR", folder.path());
    // ccache would replay the jobs of an earlier build, which name another output.
    driver.env("CCACHE_DISABLE", "1");
    let answer = driver.stdin(Stdio::null()).output()?;
    let plan = Plan::parse(&answer.stderr).filter(|_| answer.status.success());
    let Some(plan) = plan.filter(|plan| plan.jobs.iter().any(Job::generates_code)) else {
        return Ok(None);
    };
    io::stderr().write_all(&plan.warnings)?;
    let mut outcome = ExitStatus::default();
    for job in &plan.jobs {
        // Like the driver, report on every source, but use nothing that is incomplete.
        if !outcome.success() && !job.generates_code() {
            break;
        }
        let status = match job.generates_code() {
            true => job.compile(&folder.path().join("module.ll"))?,
            false => run(Command::new(&job.program).args(&job.arguments))?,
        };
        if !status.success() {
            job.remove_output();
            outcome = status;
        }
    }
    Ok(Some(outcome))
}

/// What `clang -###` prints.
#[derive(Default)]
struct Plan {
    jobs: Vec<Job>,
    warnings: Vec<u8>,
}

impl Plan {
    fn parse(mut text: &[u8]) -> Option<Self> {
        let mut plan = Self::default();
        while !text.is_empty() {
            let mut words = std::iter::from_fn(|| take_word(&mut text));
            if let Some(program) = words.next() {
                let arguments = words.collect();
                plan.jobs.push(Job { program, arguments });
            }
            let line = text.split_inclusive(|&byte| byte == b'\n').next()?;
            text = &text[line.len()..];
            let says = |words: &str| memmem::find(line, words.as_bytes()).is_some();
            // A response file is only written when the driver runs the job.
            if says("error: ") || says("via response file") {
                return None;
            } else if says("warning: ") || says("note: ") {
                plan.warnings.extend(line);
            }
        }
        Some(plan)
    }
}

/// Every word of a job is quoted, and follows a space.
fn take_word(text: &mut &[u8]) -> Option<OsString> {
    let mut bytes = text.strip_prefix(b" \"")?.iter();
    let mut word = Vec::new();
    loop {
        match *bytes.next()? {
            b'"' => break,
            b'\\' => word.push(*bytes.next()?),
            byte => word.push(byte),
        }
    }
    *text = bytes.as_slice();
    Some(OsString::from_vec(word))
}

struct Job {
    program: OsString,
    arguments: Vec<OsString>,
}

impl Job {
    fn value_of(&self, option: &str) -> Option<&OsStr> {
        let at = self.arguments.iter().position(|word| word == option)?;
        self.arguments.get(at + 1).map(OsString::as_os_str)
    }

    fn generates_code(&self) -> bool {
        let has = |option| self.arguments.iter().any(|word| word == option);
        let triple = self.value_of("-triple").and_then(OsStr::to_str);
        let ends_with_source = matches!(&self.arguments[..], [.., x, _, _] if x == "-x");
        has("-cc1")
            && (has("-emit-obj") || has("-S"))
            // Through -Xclang, these overrule the driver's choice.
            && !["-emit-llvm", "-emit-llvm-bc", "-emit-pch", "-ast-dump"].into_iter().any(has)
            && triple.is_some_and(is_supported)
            && ends_with_source
            // A launcher may run the compiler elsewhere, as in a container.
            && Path::new(&self.program).is_file()
    }

    /// Of two actions or outputs, clang takes the later.
    fn compile(&self, ir: &Path) -> Result<ExitStatus> {
        let mut front = Command::new(&self.program);
        front.args(&self.arguments).args(["-emit-llvm", "-o"]);
        let status = run(front.arg(ir))?;
        if !status.success() {
            return Ok(status);
        }
        rewrite_file(ir, llvm_ir::rewrite)?;

        let mut back = Command::new(&self.program);
        let mut options = self.arguments[..self.arguments.len() - 3].iter();
        while let Some(option) = options.next() {
            if SIDE_OUTPUTS.iter().any(|it| option == it) {
                options.next();
            } else {
                back.arg(option);
            }
        }
        run(back.args(["-disable-llvm-passes", "-x", "ir"]).arg(ir))
    }

    /// An output from an earlier build would pass for this one's.
    fn remove_output(&self) {
        let is_file = |path: &&OsStr| fs::symlink_metadata(path).is_ok_and(|it| it.is_file());
        if let Some(path) = self.value_of("-o").filter(|it| *it != "-").filter(is_file) {
            let _ = fs::remove_file(path);
        }
    }
}
