//! What went wrong in one run, from its signal, its stack and its last words.

use super::class::{FaultClass, signal_name};
use super::crash_report::{self, CrashReport};
use super::ptrace::Cause;
use super::runtime;
use super::signature::Signature;
use super::stack::Shape;
use super::symbols::{Frame, Symbols};
use super::tracer::{Strike, Trace, TraceEnd};

/// How many frames a report shows.
const SHOWN_FRAMES: usize = 8;
/// glibc's `abort` sends its signal through `raise` and `pthread_kill`.
const ABORT_FRAMES: usize = 3;
/// What a failed `assert` puts between `abort` and the code at fault.
const ASSERT_FRAMES: usize = 2;
/// Accesses below this address come from a null pointer.
const NULL_PAGE: u64 = 4096;

#[derive(Clone, Debug)]
pub struct Fault {
    /// Such as `SIGSEGV`, `heap-buffer-overflow` or `panic`.
    pub kind: String,
    pub detail: Option<String>,
    /// The frame at fault and its callers, without the runtime's.
    pub frames: Vec<Frame>,
    pub signature: Signature,
}

impl Fault {
    /// A crash of which nothing is known but its class.
    pub fn bare(class: FaultClass, kind: String) -> Self {
        Self {
            kind,
            detail: None,
            frames: Vec::new(),
            signature: Signature::nowhere(class),
        }
    }

    /// None if the run did not crash. `depth` frames tell bugs apart.
    pub fn of(
        trace: &Trace,
        crash_code: Option<u8>,
        symbols: &mut Symbols,
        depth: usize,
    ) -> Option<Self> {
        let report = explain(trace, crash_code)?;
        let strike = trace.strike.as_ref();
        let stack = match strike {
            Some(strike) if report.stack.is_empty() => &strike.stack.frames,
            _ => &report.stack,
        };
        let all = symbols.resolve(stack);
        let mut frames: Vec<Frame> = all
            .iter()
            .filter(|frame| !runtime::owns(frame))
            .cloned()
            .collect();
        // In a static, stripped binary `abort` looks like any other function.
        let is_nameless =
            all.iter().all(|frame| frame.function.is_none()) && frames.len() == all.len();
        let depth = if is_nameless && strike.is_some_and(|strike| strike.cause == Cause::Sent) {
            frames.drain(..ABORT_FRAMES.min(frames.len()));
            depth + ASSERT_FRAMES
        } else {
            depth
        };
        if frames.is_empty() && report.place.is_none() {
            frames = all;
        }
        Some(Self::blame(report, strike, frames, depth))
    }

    fn blame(
        mut report: CrashReport,
        strike: Option<&Strike>,
        mut frames: Vec<Frame>,
        depth: usize,
    ) -> Self {
        if let Some(strike) =
            strike.filter(|_| report.class == FaultClass::Memory && report.stack.is_empty())
        {
            report = smash(strike.stack.shape, &frames).unwrap_or(report);
        }
        let class = report.class;
        if let Some(place) = report.place {
            start_at(place, &mut frames);
        } else if class != FaultClass::Memory && class != FaultClass::StackOverflow {
            let helpers = frames
                .iter()
                .take_while(|frame| runtime::is_last_word(frame))
                .count();
            frames.drain(..helpers.min(frames.len().saturating_sub(1)));
        }
        let signature = match class {
            FaultClass::StackOverflow => Signature::of_recursion(&frames),
            FaultClass::StackSmash => {
                Signature::in_function(class, frames.iter().find(|frame| !frame.is_inlined))
            }
            _ => Signature::at_line(class, &frames, depth),
        };
        // What calls a harness is only its driver.
        let harness = frames
            .iter()
            .position(|frame| frame.function.as_deref() == Some("LLVMFuzzerTestOneInput"));
        frames.truncate(harness.map_or(SHOWN_FRAMES, |index| SHOWN_FRAMES.min(index + 1)));
        Self {
            kind: report.kind,
            detail: Some(report.detail).filter(|detail| !detail.is_empty()),
            frames,
            signature,
        }
    }
}

/// The best account of the crash, if there was one.
fn explain(trace: &Trace, crash_code: Option<u8>) -> Option<CrashReport> {
    let strike = trace.strike.as_ref();
    let is_hardware_fault = strike.is_some_and(|strike| strike.cause != Cause::Sent);
    if trace.end == TraceEnd::Cut || trace.end == TraceEnd::Exit(0) && crash_code != Some(0) {
        return None;
    }
    let readers = [
        crash_report::sanitizer,
        crash_report::panic,
        crash_report::traceback,
    ];
    let said = readers.iter().find_map(|read| read(&trace.stderr));
    // A sanitizer's report of a signal tells less than the signal itself.
    if let Some(said) = said.filter(|_| !is_hardware_fault) {
        return Some(said);
    }
    let signal = match (strike, trace.end) {
        (Some(strike), _) => strike.signal,
        (None, TraceEnd::Signal(signal)) => signal,
        (None, TraceEnd::Exit(code)) if crash_code.map(i32::from) == Some(code) => {
            return Some(CrashReport::new(
                "exit-code",
                FaultClass::Exit(code),
                &code.to_string(),
            ));
        }
        (None, _) => return None,
    };
    let complaint = crash_report::last_message(&trace.stderr).filter(|_| signal == libc::SIGABRT);
    Some(complaint.unwrap_or_else(|| of_signal(signal, strike)))
}

fn of_signal(signal: i32, strike: Option<&Strike>) -> CrashReport {
    if strike.is_some_and(|strike| strike.stack.shape == Shape::Overflowed) {
        return CrashReport::new("stack-overflow", FaultClass::StackOverflow, "");
    }
    let class = FaultClass::of_signal(signal);
    let detail = match strike.map(|strike| strike.cause) {
        _ if class != FaultClass::Memory => String::new(),
        Some(Cause::Access(address @ ..NULL_PAGE)) => format!("null pointer, address {address:#x}"),
        Some(Cause::Access(address)) => format!("address {address:#x}"),
        Some(Cause::Instruction) => "wild pointer".into(),
        _ => String::new(),
    };
    CrashReport::new(&signal_name(signal), class, &detail)
}

/// Damage to a frame further out than the faulting one is not what caused this fault.
fn smash(shape: Shape, own: &[Frame]) -> Option<CrashReport> {
    let own_frames = own.iter().filter(|frame| !frame.is_inlined).count();
    let detail = match shape {
        Shape::Smashed if own_frames <= 1 => "a return address was overwritten",
        Shape::Overrun => "an access ran off the end of the stack",
        _ => return None,
    };
    Some(CrashReport::new(
        "stack-smash",
        FaultClass::StackSmash,
        detail,
    ))
}

/// Makes the line that the target itself named the first frame, unless that is the runtime's.
fn start_at(mut place: Frame, frames: &mut Vec<Frame>) {
    let file = place.file.clone().unwrap_or_default();
    if runtime::is_source(&file) && !frames.is_empty() {
        return;
    }
    let name = file.rsplit('/').next().unwrap_or_default();
    let is_there = |frame: &Frame| {
        frame
            .file
            .as_ref()
            .is_some_and(|other| other.ends_with(name))
    };
    let exact = frames
        .iter()
        .position(|frame| is_there(frame) && frame.line == place.line);
    if let Some(index) = exact {
        place = Frame {
            file: place.file,
            ..frames[index].clone()
        };
        frames.drain(..=index);
    }
    frames.insert(0, place);
}
