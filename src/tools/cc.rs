//! `rfuzz cc` and `rfuzz c++`.

use std::ffi::OsString;
use std::process::ExitCode;

use super::Context;

/// Never parsed: every word belongs to the compiler.
pub struct Args {
    /// Called as `c++`.
    pub cxx: bool,
    pub arguments: Vec<OsString>,
}

pub fn run(_args: Args, _context: &Context) -> anyhow::Result<ExitCode> {
    anyhow::bail!("cc is not built yet")
}
