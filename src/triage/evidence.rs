//! The best account of how a run ended, from its signal, its exit status and its stderr.

use super::class::{FaultClass, signal_name};
use super::crash_report::{self, CrashReport};
use super::process_tree::{CaughtSignal, TraceEnd};
use super::sanitizer_report;
use super::stack::{Address, Shape};
use super::tracer::Trace;
use super::watch::Watchlist;
use crate::ptrace::Cause;

/// Accesses below this address come from a null pointer.
const NULL_PAGE: u64 = 4096;
/// A shell exits with this plus the signal that killed its command.
const SHELL_SIGNAL_BASE: i32 = 128;

/// The moment at which a stack was taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StackSource {
    /// An instruction faulted.
    Instruction(Shape),
    /// A signal was sent.
    Raise,
    /// A sanitizer or Rust's runtime reported the fault.
    Report,
    /// The allocator took more memory from the kernel.
    Mapping,
    Exit,
}

pub struct Evidence {
    pub report: CrashReport,
    pub stack: Vec<Address>,
    pub source: StackSource,
    /// Of stderr.
    pub last_line: String,
    /// The target's exit status does not show the fault.
    pub is_hidden: bool,
}

impl Evidence {
    /// None if the run did not crash.
    pub fn of(trace: &Trace, watchlist: Watchlist) -> Option<Self> {
        let exit_code = match trace.end {
            TraceEnd::Cut => return None,
            TraceEnd::Exit(code) => Some(code),
            TraceEnd::Signal(_) => None,
        };
        let crash_code = exit_code.filter(|code| watchlist.exit_code.map(i32::from) == Some(*code));
        let is_failure = exit_code != Some(0) || crash_code.is_some();
        let caught = trace.caught.as_ref();
        let is_passed_on = |caught: &CaughtSignal| {
            exit_code.is_none_or(|code| code == SHELL_SIGNAL_BASE + caught.signal)
        };
        // Programs end their children with SIGTERM or SIGPIPE in the ordinary course of things.
        let caught = caught.filter(|caught| caught.is_fault() || is_passed_on(caught));
        let said = report_on_stderr(trace, caught).filter(|_| is_failure || caught.is_some());
        let excess = (watchlist.rss_limit).filter(|limit| trace.observations.peak_rss > *limit);
        let mut is_hidden = caught.is_some_and(|it| !is_passed_on(it)) && crash_code.is_none();
        let report = match (said, caught, trace.end) {
            (Some(said), ..) => {
                is_hidden &= !is_failure;
                said
            }
            (None, Some(caught), _) => of_signal(caught.signal, Some(caught), &trace.stderr),
            (None, None, TraceEnd::Signal(signal)) => of_signal(signal, None, &trace.stderr),
            _ => match (crash_code, excess) {
                (Some(code), _) => {
                    CrashReport::new("exit-code", FaultClass::Exit(code), &code.to_string())
                }
                // The sanitizer looks only ten times a second.
                (None, limit) => {
                    is_hidden = true;
                    CrashReport::over_rss_limit(&format!("over the limit of {} MB", limit? >> 20))
                }
            },
        };
        let (stack, source) = stack_of(&report, trace, caught);
        let last_line = trace.stderr.trim_end().lines().next_back();
        Some(Self {
            stack: stack.to_vec(),
            source,
            report,
            last_line: last_line.unwrap_or_default().into(),
            is_hidden,
        })
    }
}

fn report_on_stderr(trace: &Trace, caught: Option<&CaughtSignal>) -> Option<CrashReport> {
    let readers = [
        sanitizer_report::first,
        crash_report::panic,
        crash_report::traceback,
    ];
    let said = readers.iter().find_map(|read| read(&trace.stderr))?;
    let Some(caught) = caught.filter(|caught| caught.cause != Cause::Sent) else {
        return Some(said);
    };
    // A sanitizer's report of a signal tells less than the signal itself. Any other report after
    // the death of a child is of a fault that came later.
    let is_later = trace.end == TraceEnd::Signal(libc::SIGABRT)
        && caught.is_in_child
        && !said.stack.is_empty()
        && !sanitizer_report::is_of_signal(&said);
    is_later.then_some(said)
}

fn stack_of<'a>(
    report: &'a CrashReport,
    trace: &'a Trace,
    caught: Option<&'a CaughtSignal>,
) -> (&'a [Address], StackSource) {
    let seen = &trace.observations;
    match caught {
        _ if !report.stack.is_empty() => (&report.stack, StackSource::Report),
        // The thread that checks the limit is not the one that broke it.
        _ if report.is_over_rss_limit => (seen.most_allocating_stack(), StackSource::Mapping),
        _ if report.class == FaultClass::Panic && !seen.panic_stack.is_empty() => {
            (&seen.panic_stack, StackSource::Report)
        }
        // The interpreter's own stack says nothing of the script.
        _ if report.class == FaultClass::Exception && report.place.is_some() => {
            (&[], StackSource::Report)
        }
        Some(caught) if caught.cause == Cause::Sent => (&caught.stack.frames, StackSource::Raise),
        Some(caught) => (
            &caught.stack.frames,
            StackSource::Instruction(caught.stack.shape),
        ),
        None if matches!(report.class, FaultClass::Exit(_)) => {
            (&seen.exit_stack, StackSource::Exit)
        }
        None => (&[], StackSource::Report),
    }
}

fn of_signal(signal: i32, caught: Option<&CaughtSignal>, stderr: &str) -> CrashReport {
    if let Some(complaint) = crash_report::last_message(stderr).filter(|_| signal == libc::SIGABRT)
    {
        return complaint;
    }
    if caught.is_some_and(|caught| caught.stack.shape == Shape::Overflowed) {
        return CrashReport::new("stack-overflow", FaultClass::StackOverflow, "");
    }
    let class = FaultClass::of_signal(signal);
    let is_null = caught.is_some_and(|it| matches!(it.cause, Cause::Access(..NULL_PAGE)));
    if let Some(failure) =
        sanitizer_report::failed_allocation(stderr).filter(|_| is_null || signal == libc::SIGABRT)
    {
        let outcome = signal_name(signal);
        return CrashReport::out_of_memory(&format!("{failure}, and then {outcome}"));
    }
    let detail = match caught.map(|caught| caught.cause) {
        _ if class != FaultClass::Memory => None,
        Some(Cause::Access(address @ ..NULL_PAGE)) => {
            Some(format!("null pointer, address {address:#x}"))
        }
        Some(Cause::Access(address)) => Some(format!("address {address:#x}")),
        Some(Cause::Instruction) => Some("wild pointer".into()),
        _ => None,
    };
    let notes = caught.into_iter().flat_map(|caught| {
        let child = caught.is_in_child.then_some("in a child process");
        child
            .into_iter()
            .chain(caught.ends_in_exit.then_some("its handler exited"))
    });
    let parts: Vec<&str> = detail.as_deref().into_iter().chain(notes).collect();
    CrashReport::new(&signal_name(signal), class, &parts.join("; "))
}
