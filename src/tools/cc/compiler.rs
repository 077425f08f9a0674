//! The compiler that is being wrapped.

use std::process::{Command, Stdio};

use crate::problem::Problem;
use crate::tools::Context;

/// Set for the compiler, so that one which leads back to rfuzz is noticed.
const INSIDE: &str = "__RFUZZ_INSIDE_CC";

#[derive(Hash)]
pub struct Compiler {
    /// More than one with a launcher such as ccache.
    words: Vec<String>,
    version: String,
}

impl Compiler {
    pub fn find(cxx: bool, context: &Context) -> Result<Self, Problem> {
        let (variable, default) = if cxx {
            ("RFUZZ_CXX", "c++")
        } else {
            ("RFUZZ_CC", "cc")
        };
        let name = context
            .variable(variable)
            .map_or(default.into(), |it| it.to_string_lossy());
        let refuse = |why: &str| {
            Problem::new(format!("the compiler `{name}` {why}")).cure(format!(
                "install gcc or clang, or set {variable} to one of them"
            ))
        };
        if context.is_set(INSIDE) {
            return Err(refuse("leads back to rfuzz"));
        }
        let words = shlex::split(&name).filter(|words| !words.is_empty());
        let words = words.ok_or_else(|| refuse("is not a command"))?;
        let mut compiler = Self {
            words,
            version: String::new(),
        };
        let answer = compiler
            .command()
            .arg("--version")
            .stdin(Stdio::null())
            .output();
        let answer = answer.map_err(|error| refuse("cannot be run").evidence(error.to_string()))?;
        if !answer.status.success() {
            let complaint = String::from_utf8_lossy(&answer.stderr);
            let first_line = complaint.lines().next().unwrap_or_default();
            return Err(refuse("does not tell its version").evidence(first_line));
        }
        compiler.version = String::from_utf8_lossy(&answer.stdout).into_owned();
        Ok(compiler)
    }

    /// Asked of the compiler itself, since `cc` may be either.
    pub fn is_clang(&self) -> bool {
        self.version.contains("clang version")
    }

    pub fn command(&self) -> Command {
        let mut command = Command::new(&self.words[0]);
        command.args(&self.words[1..]).env(INSIDE, "1");
        command
    }
}
