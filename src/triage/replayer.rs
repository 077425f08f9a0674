//! Runs saved inputs in fresh processes, and finds the way in which each one crashes.

use std::ffi::OsString;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result};

use super::class::{FaultClass, signal_name};
use super::command;
use super::evidence::Evidence;
use super::fault::Fault;
use super::launch::{self, SanitizerChecks};
use super::process_tree::TraceEnd;
use super::settings::{CRASHED, Method, Settings};
use super::stack_reader::StackReader;
use super::target::{ReplayTarget, is_driver};
use super::tracer::{self, Trace};
use super::watch::Watchlist;
use crate::problem::Problem;
use crate::signals;
use crate::store::{Name, read};
use crate::target::{Executor, InputFile, Sandbox, TargetSpec, Verdict};

/// How often an input must run well before it is said not to crash.
const ATTEMPTS: usize = 3;
/// What the dynamic loader says when the target cannot even start.
const LOADER_ERROR: &str = "error while loading shared libraries";

pub struct Replayer<'a> {
    target: &'a ReplayTarget,
    settings: Settings,
    reader: StackReader,
    timed_out: bool,
    /// The target has been seen to start a harness, which ignored the input on stdin.
    wraps_harness: bool,
    /// The target has had a fault whose stack is gone by the end, unless system calls are watched.
    watches_system_calls: bool,
}

impl<'a> Replayer<'a> {
    pub fn new(target: &'a ReplayTarget, settings: Settings) -> Self {
        Self {
            target,
            settings,
            reader: StackReader::default(),
            timed_out: false,
            wraps_harness: false,
            watches_system_calls: false,
        }
    }

    /// The crash's fault, with the method that brought it out if any did.
    pub(super) fn examine(&mut self, crash: &Path, data: &[u8]) -> Result<(Fault, Option<Method>)> {
        let signal = recorded_signal(crash);
        let may_have_leaked = self.target.may_have_leaked(signal) && !is_marked(crash, "+oom");
        let mut hidden = None;
        let others = [
            Method::Named,
            Method::AfterHistory,
            Method::UnderForkserver,
            Method::LeakCheck,
            Method::NamedLeakCheck,
        ];
        self.timed_out = false;
        for method in [Method::Alone; ATTEMPTS].into_iter().chain(others) {
            let is_worthwhile = match method {
                Method::Named => self.wraps_harness,
                _ if self.timed_out => false,
                Method::Alone => hidden.is_none(),
                Method::UnderForkserver => self.wraps_harness && hidden.is_none(),
                Method::AfterHistory => read::history_dir(crash).is_some(),
                Method::LeakCheck => may_have_leaked && !self.wraps_harness,
                Method::NamedLeakCheck => may_have_leaked && self.wraps_harness,
            };
            if !is_worthwhile {
                continue;
            }
            match self.run(method, crash, data)? {
                // Any input may kill a child, so another fault is the likelier reason to save this one.
                Some(fault) if fault.is_hidden => {
                    if fault.signature.class == FaultClass::OutOfMemory {
                        return Ok((fault, Some(method)));
                    }
                    hidden.get_or_insert((fault, Some(method)));
                }
                Some(fault) => return Ok((fault, Some(method))),
                None => {}
            }
        }
        let fault = Fault {
            detail: self.timed_out.then(|| "the replay timed out".into()),
            ..Fault::bare(FaultClass::Unrepeated(signal), signal_name(signal))
        };
        Ok(hidden.unwrap_or((fault, None)))
    }

    pub(super) fn run(
        &mut self,
        method: Method,
        crash: &Path,
        data: &[u8],
    ) -> Result<Option<Fault>> {
        let Some(mut evidence) = self.observe(method, crash, data, false)? else {
            return Ok(None);
        };
        // Some stacks cost so much that they are taken only in a second run, once they are needed.
        let report = &evidence.report;
        let needs_heap_stacks = report.class == FaultClass::Leak || !report.release.is_empty();
        let needs_system_calls = report.class == FaultClass::Panic || report.is_over_rss_limit;
        if needs_heap_stacks || needs_system_calls && !self.watches_system_calls {
            self.watches_system_calls |= needs_system_calls;
            let closer = self.observe(method, crash, data, needs_heap_stacks)?;
            evidence = closer
                .filter(|it| it.report.class == report.class)
                .unwrap_or(evidence);
        }
        Ok(Some(Fault::of(
            evidence,
            &mut self.reader,
            self.settings.depth,
        )))
    }

    fn observe(
        &mut self,
        method: Method,
        crash: &Path,
        data: &[u8],
        whole_heap_stacks: bool,
    ) -> Result<Option<Evidence>> {
        let watchlist = Watchlist {
            exit_code: (self.target.spec.crash_exit_code)
                .or(self.target.program.oracle_exit_code()),
            rss_limit: self
                .target
                .rss_limit()
                .filter(|_| !method.uses_forkserver()),
            system_calls: self.watches_system_calls,
        };
        let checks = SanitizerChecks {
            leaks: matches!(method, Method::LeakCheck | Method::NamedLeakCheck),
            whole_heap_stacks,
        };
        let trace = match method {
            Method::UnderForkserver | Method::AfterHistory => {
                self.run_forkserver(crash, watchlist)?
            }
            Method::Alone | Method::LeakCheck => {
                self.run_target(self.target, data, checks, watchlist)?
            }
            Method::Named | Method::NamedLeakCheck => {
                self.run_target(&self.target.naming_input(), data, checks, watchlist)?
            }
        };
        self.timed_out = trace.end == TraceEnd::Cut;
        if trace.end == TraceEnd::Exit(127) && trace.stderr.contains(LOADER_ERROR) {
            return Err(Problem::new("the target cannot start")
                .evidence(trace.stderr.trim_end())
                .cure("set LD_LIBRARY_PATH as it was for the campaign")
                .into());
        }
        let evidence = Evidence::of(&trace, watchlist);
        if method == Method::Alone && evidence.is_none() && self.target.reads_stdin() {
            self.wraps_harness |= trace.observations.programs.iter().any(|it| is_driver(it));
        }
        Ok(evidence)
    }

    /// Each run gets a new folder for its input, since the target may leave files beside it.
    fn run_target(
        &self,
        target: &ReplayTarget,
        data: &[u8],
        checks: SanitizerChecks,
        watchlist: Watchlist,
    ) -> Result<Trace> {
        let mut folder_owner = InputFile::new(&target.spec)?;
        let base = target.working_dir.as_deref().unwrap_or(".".as_ref());
        let sandbox = Sandbox::new(&target.spec, base, folder_owner.place())?;
        let wanted = folder_owner
            .path()
            .map(|it| it.with_file_name(target.input_name()));
        let mut renamed = None;
        if wanted.as_deref() != folder_owner.path() {
            let mut spec = target.spec.clone();
            spec.input.file = wanted;
            renamed = Some(InputFile::new(&spec)?);
        }
        let input = renamed.as_mut().unwrap_or(&mut folder_owner);
        input.write(data)?;
        let command = launch::target(target, input, sandbox.as_ref(), checks)?;
        self.trace(
            command,
            self.settings.timeout,
            (!checks.leaks).then_some(watchlist),
        )
    }

    /// Traces another rfuzz, which speaks to the target's forkserver.
    fn run_forkserver(&self, crash: &Path, watchlist: Watchlist) -> Result<Trace> {
        let arguments = command::triage_arguments(self.target, "--replay", crash, self.settings);
        let command = launch::rfuzz(&self.target.spec, &arguments);
        // Each input has its own timeout in there.
        let mut trace = self.trace(command, Duration::MAX, Some(watchlist))?;
        // From here on the end is the target's own.
        let has_crashed = trace.end == TraceEnd::Exit(CRASHED.into());
        if let Some(caught) = &mut trace.caught {
            caught.is_in_child = false;
        }
        trace.end = match (&trace.caught, watchlist.exit_code) {
            (Some(caught), _) if has_crashed => TraceEnd::Signal(caught.signal),
            (None, Some(code)) if has_crashed => TraceEnd::Exit(code.into()),
            (None, None) if has_crashed => trace.end,
            (_, code) => TraceEnd::Exit((code == Some(0)).into()),
        };
        Ok(trace)
    }

    fn trace(
        &self,
        command: Command,
        timeout: Duration,
        watchlist: Option<Watchlist>,
    ) -> Result<Trace> {
        tracer::run(command, timeout, watchlist)
            .with_context(|| format!("cannot run {}", self.target.program.path.display()))
    }
}

/// The signal in a crash's name, or 0.
pub(super) fn recorded_signal(crash: &Path) -> i32 {
    let name = Name::parse(crash.file_name().unwrap_or_default());
    name.signal.map_or(0, |signal| signal as i32)
}

/// Whether the campaign put this mark in the crash's name.
pub(super) fn is_marked(crash: &Path, mark: &str) -> bool {
    let name = crash.file_name().unwrap_or_default().to_string_lossy();
    name.split([',', '.']).any(|part| part.ends_with(mark))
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
        skip_binary_check: true,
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

pub fn instance_of(crash: &Path) -> Option<read::Instance> {
    let crash = std::path::absolute(crash).ok()?;
    Some(read::Instance::at(crash.parent()?.parent()?))
}
