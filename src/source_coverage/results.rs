//! What a measurement gives. The field names are those of `rfuzz coverage --json`.

use std::path::PathBuf;

use serde::Serialize;

pub struct SourceCoverage {
    pub inputs: InputTotals,
    /// By path.
    pub files: Vec<FileCoverage>,
    /// By file and line.
    pub functions: Vec<FunctionCoverage>,
    /// By rank.
    pub blockers: Vec<Blocker>,
    /// By file and line.
    pub unstable: Vec<CodeLocation>,
    pub modules: Vec<PathBuf>,
}

#[derive(Serialize)]
pub struct InputTotals {
    pub total: usize,
    pub crashed: usize,
    pub timed_out: usize,
}

#[derive(Clone, Copy, Default)]
pub struct ReachedShare {
    pub reached: u64,
    pub total: u64,
}

impl ReachedShare {
    /// Of items that are each given by the number of inputs that reach them.
    pub fn of(inputs: impl Iterator<Item = u32>) -> Self {
        inputs.fold(Self::default(), |share, inputs| Self {
            reached: share.reached + u64::from(inputs > 0),
            total: share.total + 1,
        })
    }
}

pub struct FileCoverage {
    pub path: PathBuf,
    /// Each line that has code, in order, with the number of inputs that reach it.
    pub lines: Vec<(u32, u32)>,
    /// A range of [`SourceCoverage::functions`].
    pub functions: std::ops::Range<usize>,
}

/// With no debug information there is only the function.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct CodeLocation {
    /// An index into [`SourceCoverage::files`], and a line there.
    pub line: Option<(usize, u32)>,
    pub function: Option<String>,
}

pub struct FunctionCoverage {
    pub name: String,
    /// As the linker has it.
    pub symbol: String,
    /// An index into [`SourceCoverage::modules`].
    pub module: usize,
    pub line: Option<(usize, u32)>,
    pub inputs: u32,
    pub lines: ReachedShare,
    pub bytes: u64,
}

pub struct Blocker {
    pub location: CodeLocation,
    /// The outermost call, if the branch's function is inlined.
    pub inlined_at: Option<(usize, u32)>,
    /// The first line on the side that never runs.
    pub missed_line: Option<(usize, u32)>,
    pub unreached_lines: u32,
    pub unreached_functions: u32,
    pub unreached_bytes: u64,
    /// It runs in the same way if the input cannot be read.
    pub ignores_input: bool,
    /// The shortest input that reaches the branch.
    pub input: PathBuf,
    pub input_size: u64,
    /// With the input that came closest.
    pub values: Option<(super::values::CompareValues, PathBuf)>,
}

impl SourceCoverage {
    pub fn line_share(&self, file: Option<&FileCoverage>) -> ReachedShare {
        let files = file.map_or(&self.files[..], std::slice::from_ref);
        ReachedShare::of(files.iter().flat_map(|file| &file.lines).map(|line| line.1))
    }

    /// Of one file, or of all code.
    pub fn function_share(&self, file: Option<&FileCoverage>) -> ReachedShare {
        let functions = file.map_or(&self.functions[..], |it| {
            &self.functions[it.functions.clone()]
        });
        ReachedShare::of(functions.iter().map(|function| function.inputs))
    }

    /// The largest first.
    pub fn never_entered(&self) -> Vec<&FunctionCoverage> {
        let mut missed: Vec<_> = self.functions.iter().filter(|it| it.inputs == 0).collect();
        missed.sort_by_key(|it| std::cmp::Reverse((it.lines.total, it.bytes)));
        missed
    }
}
