//! `rfuzz cc` and `rfuzz c++`: the system compiler, with coverage and our runtime added.

mod compiler;
mod flags;
mod inline;
mod invocation;
mod runtime;

use std::ffi::OsString;
use std::os::unix::process::ExitStatusExt;
use std::process::{ExitCode, ExitStatus};

use super::Context;
use compiler::Compiler;
use invocation::Invocation;
use runtime::Runtime;

/// Never parsed: every word belongs to the compiler.
pub struct CcArgs {
    /// Called as `c++`.
    pub cxx: bool,
    pub arguments: Vec<OsString>,
}

pub fn run(args: CcArgs, context: &Context) -> anyhow::Result<ExitCode> {
    let status = match &args.arguments[..] {
        [first, program, rest @ ..] if first == inline::gcc::STEP => {
            inline::gcc::run_step(program, rest)?
        }
        _ => build(args, context)?,
    };
    let as_a_shell_would = status.code().or(status.signal().map(|signal| 128 + signal));
    Ok(ExitCode::from(as_a_shell_would.unwrap_or(1) as u8))
}

fn build(args: CcArgs, context: &Context) -> anyhow::Result<ExitStatus> {
    let compiler = Compiler::find(args.cxx, context)?;
    let words = flags::requested_sanitizers(context).chain(args.arguments);
    let invocation = Invocation::read(words);
    let runtime = invocation.product();
    let runtime = runtime.map(|it| Runtime::prepare(it, &compiler, &invocation.abi, context));
    let runtime = runtime.transpose()?;

    let driver = || {
        let mut command = compiler.command();
        // Ours come first, so that the user's can override them.
        if invocation.has_inputs {
            command.args(flags::instrumentation(&compiler, &invocation));
        }
        command.args(&invocation.words);
        if let Some(runtime) = &runtime {
            command.args(runtime.link_flags());
        }
        command
    };
    let mut command = driver();
    if invocation.has_inputs && !invocation.needs_driver && !context.is_set("RFUZZ_CC_NO_INLINE") {
        if !compiler.is_clang() {
            command.args(inline::gcc::flags().into_iter().flatten());
        } else if let Some(status) = inline::clang::build(driver())? {
            return Ok(status);
        }
    }
    Ok(command.status()?)
}
