//! Runs saved inputs in fresh processes, and finds the way in which each one crashes.

use std::ffi::OsString;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result};

use super::class::{FaultClass, signal_name};
use super::fault::Fault;
use super::launch::{self, Leaks};
use super::symbols::Symbols;
use super::target::ReplayTarget;
use super::tracer::{self, Trace, TraceEnd};
use crate::problem::Problem;
use crate::signals;
use crate::store::{Name, read};
use crate::target::{Executor, InputFile, Mark, TargetSpec, Verdict};

/// How often an input must run well before it is said not to crash.
const ATTEMPTS: usize = 3;
/// The exit code of `rfuzz triage --replay` after a crash, as of `showmap`.
const CRASHED: u8 = 2;
/// What the dynamic loader says when the target cannot even start.
const LOADER_ERROR: &str = "error while loading shared libraries";

#[derive(Clone, Copy)]
pub struct Settings {
    /// For each run.
    pub timeout: Duration,
    /// How many frames tell bugs apart.
    pub depth: usize,
}

/// How an input is brought to crash.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Method {
    Alone,
    /// With the leak checker on, and so untraced.
    LeakCheck,
    /// In a persistent loop, after the inputs recorded before it.
    AfterHistory,
}

pub struct Replayer<'a> {
    target: &'a ReplayTarget,
    settings: Settings,
    input: InputFile,
    symbols: Symbols,
    timed_out: bool,
}

impl<'a> Replayer<'a> {
    pub fn new(target: &'a ReplayTarget, settings: Settings) -> Result<Self> {
        Ok(Self {
            target,
            settings,
            input: InputFile::new(&target.spec)?,
            symbols: Symbols::default(),
            timed_out: false,
        })
    }

    /// The crash's fault, with the method that brought it out if any did.
    pub(super) fn examine(&mut self, crash: &Path, data: &[u8]) -> Result<(Fault, Option<Method>)> {
        let signal = recorded_signal(crash);
        let may_leak = self.target.program.has(Mark::LeakSanitizer)
            || self.target.program.has(Mark::AddressSanitizer);
        let mut methods = vec![Method::Alone; ATTEMPTS];
        methods.extend(read::history_dir(crash).map(|_| Method::AfterHistory));
        methods.extend(
            (may_leak && [0, libc::SIGABRT].contains(&signal)).then_some(Method::LeakCheck),
        );
        for method in methods {
            if let Some(fault) = self.run(method, crash, data)? {
                return Ok((fault, Some(method)));
            }
            if self.timed_out {
                break;
            }
        }
        let fault = Fault {
            detail: self.timed_out.then(|| "the replay timed out".into()),
            ..Fault::bare(FaultClass::Unrepeated(signal), signal_name(signal))
        };
        Ok((fault, None))
    }

    /// Only [`Method::AfterHistory`] reads `crash` itself.
    pub(super) fn run(
        &mut self,
        method: Method,
        crash: &Path,
        data: &[u8],
    ) -> Result<Option<Fault>> {
        let trace = match method {
            Method::Alone => self.run_target(data, Leaks::Ignore)?,
            Method::LeakCheck => self.run_target(data, Leaks::Check)?,
            Method::AfterHistory => self.run_history(crash)?,
        };
        self.timed_out = trace.end == TraceEnd::Cut;
        if trace.end == TraceEnd::Exit(127) && trace.stderr.contains(LOADER_ERROR) {
            return Err(Problem::new("the target cannot start")
                .evidence(trace.stderr.trim_end())
                .cure("set LD_LIBRARY_PATH as it was for the campaign")
                .into());
        }
        let crash_code = self.target.spec.crash_exit_code;
        Ok(Fault::of(
            &trace,
            crash_code,
            &mut self.symbols,
            self.settings.depth,
        ))
    }

    fn run_target(&mut self, data: &[u8], leaks: Leaks) -> Result<Trace> {
        self.input.write(data)?;
        let command = launch::target(self.target, &self.input, leaks)?;
        self.trace(command, self.settings.timeout, leaks == Leaks::Ignore)
    }

    /// Traces another rfuzz, which speaks to the target's forkserver.
    fn run_history(&mut self, crash: &Path) -> Result<Trace> {
        let mut arguments = self.target.history_arguments(crash);
        let timeout = format!("--timeout={}", self.settings.timeout.as_millis());
        arguments.insert(1, timeout.into());
        let command = launch::rfuzz(&self.target.spec, &arguments);
        // Each input has its own timeout in there.
        let mut trace = self.trace(command, Duration::MAX, true)?;
        if trace.end != TraceEnd::Exit(CRASHED.into()) {
            trace.end = TraceEnd::Exit(0);
        }
        Ok(trace)
    }

    fn trace(&self, command: Command, timeout: Duration, traced: bool) -> Result<Trace> {
        tracer::run(command, timeout, traced)
            .with_context(|| format!("cannot run {}", self.target.program.path.display()))
    }
}

/// The signal in a crash's name, or 0.
pub(super) fn recorded_signal(crash: &Path) -> i32 {
    let name = Name::parse(crash.file_name().unwrap_or_default());
    name.signal.map_or(0, |signal| signal as i32)
}

/// Runs the inputs recorded before `crash`, then `crash`, in one persistent process whose output
/// is shown. Returns the exit code for that outcome. It enters the campaign's working directory.
pub fn replay_in_one_process(
    crash: &Path,
    given: &[OsString],
    template: &TargetSpec,
    timeout: Duration,
) -> Result<u8> {
    let mut inputs = read::history(crash);
    inputs.push(read::input(crash).with_context(|| format!("cannot read {}", crash.display()))?);
    let target = ReplayTarget::of(instance_of(crash).as_ref(), given, template)?;
    if let Some(there) = &target.working_dir {
        std::env::set_current_dir(there)
            .with_context(|| format!("cannot enter {}", there.display()))?;
    }
    let spec = TargetSpec {
        args: target.fuzzing_args,
        no_accelerator: true,
        show_output: true,
        ..target.spec
    };
    let mut executor = Executor::start(&spec)?;
    for input in inputs.iter().take_while(|_| !signals::stop_requested()) {
        match executor.run_plain(input, timeout)?.verdict {
            Verdict::Crash { .. } => return Ok(CRASHED),
            Verdict::Ok => {}
            Verdict::Timeout | Verdict::Interrupted => break,
        }
    }
    Ok(0)
}

pub(super) fn instance_of(crash: &Path) -> Option<read::Instance> {
    let crash = std::path::absolute(crash).ok()?;
    Some(read::Instance::at(crash.parent()?.parent()?))
}
