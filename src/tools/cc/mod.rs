//! `rfuzz cc` and `rfuzz c++`: the system compiler, with coverage and our runtime added.

mod compiler;
mod flags;
mod invocation;
mod runtime;

use std::ffi::OsString;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitCode;

use super::Context;
use compiler::Compiler;
use invocation::Invocation;
use runtime::Runtime;

/// Never parsed: every word belongs to the compiler.
pub struct Args {
    /// Called as `c++`.
    pub cxx: bool,
    pub arguments: Vec<OsString>,
}

pub fn run(args: Args, context: &Context) -> anyhow::Result<ExitCode> {
    let compiler = Compiler::find(args.cxx, context)?;
    let words = flags::requested_sanitizers(context).chain(args.arguments);
    let invocation = Invocation::read(words);
    let runtime = invocation.product();
    let runtime = runtime.map(|it| Runtime::prepare(it, &compiler, &invocation.abi, context));
    let runtime = runtime.transpose()?;

    let mut command = compiler.command();
    // Ours come first, so that the user's can override them.
    if invocation.has_inputs {
        command.args(flags::instrumentation(&compiler, &invocation));
    }
    command.args(&invocation.words);
    if let Some(runtime) = &runtime {
        command.args(runtime.link_flags());
    }
    let status = command.status()?;
    let as_a_shell_would = status.code().or(status.signal().map(|signal| 128 + signal));
    Ok(ExitCode::from(as_a_shell_would.unwrap_or(1) as u8))
}
