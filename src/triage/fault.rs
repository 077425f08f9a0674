//! What went wrong in one run, and where.

use super::class::FaultClass;
use super::code::Failure;
use super::crash_report::CrashReport;
use super::evidence::{Evidence, StackSource};
use super::frame::Frame;
use super::runtime;
use super::signature::Signature;
use super::stack::Shape;
use super::stack_reader::{HelperChain, StackReader};

/// How many frames a report shows.
const SHOWN_FRAMES: usize = 8;
/// No runtime puts more frames than this between the target's code and a signal or a message.
const RUNTIME_FRAMES: usize = 24;
/// glibc's `abort` sends its signal through `raise` and two frames of `pthread_kill`.
const ABORT_FRAMES: usize = 4;

#[derive(Clone, Debug)]
pub struct Fault {
    /// Such as `SIGSEGV`, `heap-buffer-overflow` or `panic`.
    pub kind: String,
    pub detail: Option<String>,
    /// The frame at fault and its callers, without the runtime's.
    pub frames: Vec<Frame>,
    pub signature: Signature,
    /// The target's exit status does not show it.
    pub is_hidden: bool,
}

impl Fault {
    /// A crash of which nothing is known but its class.
    pub fn bare(class: FaultClass, kind: String) -> Self {
        Self {
            kind,
            detail: None,
            frames: Vec::new(),
            signature: Signature::nowhere(class),
            is_hidden: false,
        }
    }

    /// `depth` frames tell bugs apart, from the one at fault.
    pub fn of(evidence: Evidence, reader: &mut StackReader, depth: usize) -> Self {
        let all = reader.frames(&evidence.stack);
        let mut site = FaultSite {
            report: evidence.report,
            source: evidence.source,
            message: evidence.last_line,
            all: &all,
            reader,
        };
        if let StackSource::Instruction(shape) = site.source {
            site.notice_smash(shape);
        }
        let (mut frames, signature) = site.locate(depth);
        // What calls a harness is only its driver.
        let harness = frames.iter().position(runtime::is_harness);
        frames.truncate(harness.map_or(SHOWN_FRAMES, |index| SHOWN_FRAMES.min(index + 1)));
        Self {
            kind: site.report.kind,
            detail: Some(site.report.detail).filter(|detail| !detail.is_empty()),
            frames,
            signature,
            is_hidden: evidence.is_hidden,
        }
    }
}

struct FaultSite<'a> {
    report: CrashReport,
    source: StackSource,
    /// The last line on stderr.
    message: String,
    /// With the runtime's frames.
    all: &'a [Frame],
    reader: &'a mut StackReader,
}

impl FaultSite<'_> {
    /// Damage to a frame further out than the faulting one is not what caused this fault.
    fn notice_smash(&mut self, shape: Shape) {
        let own = own_frames(self.all);
        let detail = match shape {
            _ if self.report.class != FaultClass::Memory => return,
            Shape::Smashed if own.iter().filter(|frame| !frame.is_inlined).count() <= 1 => {
                "a return address was overwritten"
            }
            Shape::Overrun => "an access ran off the end of the stack",
            _ => return,
        };
        self.report = CrashReport::new("stack-smash", FaultClass::StackSmash, detail);
    }

    /// The frames to show, and the signature.
    fn locate(&mut self, depth: usize) -> (Vec<Frame>, Signature) {
        let class = self.report.class;
        let (start, is_sure) = self.first_own_frame();
        let mut frames = own_frames(&self.all[start..]);
        if frames.is_empty() && self.report.place.is_none() && self.source != StackSource::Exit {
            frames = self.all.to_vec();
        }
        let signature = match class {
            FaultClass::StackOverflow => Signature::of_recursion(&frames),
            FaultClass::StackSmash => {
                Signature::in_function(class, frames.iter().find(|frame| !frame.is_inlined))
            }
            _ if !is_sure => {
                let stack = frames.clone();
                frames.splice(..0, self.report.place.clone());
                Signature::by_whole_stack(class, frames.first(), &stack)
            }
            _ => self.blame(start, &mut frames, depth),
        };
        (frames, signature)
    }

    /// Its index, and whether it is sure to be the target's own. In a stripped file, a runtime that
    /// was linked in looks like any other code.
    fn first_own_frame(&mut self) -> (usize, bool) {
        let inner = &self.all[..self.all.len().min(4 * RUNTIME_FRAMES)];
        // A panic hook is called by the runtime, and an allocator's insides may have no names.
        let entered = match self.source {
            StackSource::Mapping => inner.iter().rposition(runtime::is_allocator),
            _ => inner.iter().rposition(runtime::raises_panic),
        };
        let from = entered.map_or(0, |index| index + 1);
        let own_from = |from: usize| {
            let skipped = self.all[from..].iter().take_while(|it| runtime::owns(it));
            from + skipped.count()
        };
        let start = own_from(from);
        let is_nameless = self.all.get(start).is_some_and(|it| it.function.is_none());
        let named = self.report.place.as_ref();
        let is_in_runtime = named.is_some_and(runtime::owns);
        match self.frame_named_by_message(start) {
            Some(index) if is_in_runtime && is_nameless => (index + 1, false),
            Some(index) if !is_in_runtime => (index, true),
            _ if !is_nameless => (start, true),
            _ if self.report.is_from_rust => (start, false),
            _ if start == 0 && self.source == StackSource::Raise => self.below_static_abort(),
            _ => (start, true),
        }
    }

    fn frame_named_by_message(&mut self, start: usize) -> Option<usize> {
        let place = self.report.place.as_ref()?;
        let mut indices = start..self.all.len();
        let described = indices.clone().find(|at| self.all[*at].is_at(place));
        if described.is_some() || self.report.class != FaultClass::Panic {
            return described;
        }
        let (line, column) = (place.line?, self.report.column?);
        indices.end = indices.end.min(start + RUNTIME_FRAMES);
        indices.find(|at| {
            let routine = self.reader.routine(&self.all[*at..]);
            self.all[*at].file.is_none() && routine.is_some_and(|it| it.uses_location(line, column))
        })
    }

    /// `abort` is the first function that never returns. The C library's own checks lie too deep
    /// below their callers to be followed.
    fn below_static_abort(&mut self) -> (usize, bool) {
        let abort = (0..self.all.len().min(ABORT_FRAMES)).find(|at| {
            let routine = self.reader.routine(&self.all[*at..]);
            routine.is_some_and(|routine| routine.never_returns())
        });
        let is_direct = matches!(
            self.report.class,
            FaultClass::Signal(_) | FaultClass::Assertion
        );
        abort.map_or((0, false), |index| (index + 1, is_direct))
    }

    fn blame(&mut self, start: usize, frames: &mut Vec<Frame>, depth: usize) -> Signature {
        let stack = &self.all[start..];
        let failure = self.failure(start);
        let is_stop = matches!(failure, Some(Failure::Stopped | Failure::NamedCheck));
        let mut chain = failure.map_or_else(HelperChain::default, |failure| {
            self.reader.helpers(stack, failure)
        });
        let place = self.report.place.take();
        let place = place.filter(|place| !runtime::owns(place) || frames.is_empty());
        let mut marks = Vec::from_iter(self.report.mark.clone());
        if is_stop {
            marks.extend(self.constant_words(stack, chain, place.is_some()));
        }
        let counted = frames.iter().take(chain.len + depth);
        let mut places: Vec<String> = counted.map(Frame::identity).collect();
        if let Some(place) = &place {
            places.push(place.place());
            if name_first_frame(frames, place) {
                chain.shared += usize::from(chain.shared > 0);
            }
        }
        // The line of `abort` in a function such as `die` tells nothing.
        let is_plain_stop = is_stop && place.is_none() && !self.report.is_from_rust;
        if is_plain_stop && chain.shared > 0 && !frames[chain.shared - 1].is_inlined {
            frames.drain(..std::mem::take(&mut chain.shared));
        }
        let mut signature = Signature::at(self.report.class, frames.first(), &places, &marks);
        if let Some(caller) = frames.get(chain.shared).filter(|_| chain.shared > 0) {
            signature.title += &format!(", called from {caller}");
        }
        self.add_release(&mut signature);
        signature
    }

    /// What went wrong at the frame, if that can be laid on a caller.
    fn failure(&mut self, start: usize) -> Option<Failure> {
        let is_innermost = self.all[..start].iter().all(|frame| frame.is_inlined);
        let is_instruction = matches!(self.source, StackSource::Instruction(_));
        let writes = match self.all.first() {
            Some(innermost) if is_instruction => self.reader.writes(innermost),
            _ => self.report.writes,
        };
        let is_search = self.all[..start].last().is_some_and(runtime::searches);
        let condition = self.report.mark.as_deref().unwrap_or_default();
        let class = match self.report.class {
            // The null that an allocator returned was used.
            FaultClass::OutOfMemory if is_instruction => FaultClass::Memory,
            class => class,
        };
        Some(match class {
            FaultClass::Assertion
                if condition.contains(['=', '<', '>']) && !condition.contains("->") =>
            {
                Failure::NamedCheck
            }
            FaultClass::Panic => Failure::NamedCheck,
            // The target raised a signal that is usually the processor's.
            _ if self.source == StackSource::Raise && self.report.kind.starts_with("SIG") => {
                Failure::Stopped
            }
            FaultClass::Memory | FaultClass::Signal(libc::SIGFPE)
                if is_innermost && is_instruction =>
            {
                Failure::Faulted
            }
            // MSan's check is passed nothing.
            FaultClass::Memory if self.report.kind.contains("uninitialized") => return None,
            // Library functions take what they write or free first, and what they read first or second.
            FaultClass::Memory if !is_innermost && writes == Some(false) && !is_search => {
                Failure::PassedOneOf(vec![0, 1])
            }
            FaultClass::Memory | FaultClass::Race | FaultClass::Deadlock | FaultClass::Mutex => {
                Failure::Passed(vec![0])
            }
            // UBSan's handlers take a description of the place, and then the operands.
            FaultClass::Undefined => Failure::Passed(vec![1]),
            FaultClass::Leak => Failure::Leaked,
            _ => Failure::Stopped,
        })
    }

    /// The part of the target's last message that no input can change.
    fn constant_words(
        &mut self,
        stack: &[Frame],
        chain: HelperChain,
        is_named: bool,
    ) -> Vec<String> {
        let message = self.report.message.as_ref();
        let whole = (message.zip(stack.first()))
            .filter(|(message, frame)| self.reader.is_constant(frame, message));
        match whole {
            Some((message, _)) => vec![message.clone()],
            None if is_named || self.report.class == FaultClass::OutOfMemory => Vec::new(),
            None => (self.reader).quoted_texts(stack, chain.len + 1, &self.message),
        }
    }

    /// Two blocks that are each freed too early are two bugs, even if one line uses both.
    fn add_release(&mut self, signature: &mut Signature) {
        let all = self.reader.frames(&self.report.release);
        let Some(start) = all.iter().position(|frame| !runtime::owns(frame)) else {
            return;
        };
        let stack = &all[start..];
        let chain = self.reader.helpers(stack, Failure::Passed(vec![0]));
        signature.add_place(&stack[chain.len].identity());
        signature.title += &format!(", freed in {}", stack[chain.shared]);
    }
}

fn own_frames(frames: &[Frame]) -> Vec<Frame> {
    let own = frames.iter().filter(|frame| !runtime::owns(frame));
    own.cloned().collect()
}

/// Makes the line that the target itself named the first frame. Returns whether that added one.
fn name_first_frame(frames: &mut Vec<Frame>, place: &Frame) -> bool {
    let is_new = !frames.first().is_some_and(|first| first.is_at(place));
    if is_new {
        frames.insert(0, place.clone());
    } else if place.function.is_none() {
        frames[0].file.clone_from(&place.file);
    }
    is_new
}
