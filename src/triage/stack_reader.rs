//! Finds the frame at fault, below the helpers that only did what it told them to.

use super::code::{CodeReader, Failure, Routine};
use super::frame::Frame;
use super::runtime;
use super::stack::Address;
use super::symbols::Symbols;

/// Tail calls are looked for among this many of the innermost frames.
const INNER_FRAMES: usize = 24;
/// No chain of helpers is followed further.
const MAX_HELPERS: usize = 8;
/// Shorter strings turn up in any message.
const MIN_TEXT_LEN: usize = 3;

/// Reads the target's debug information and its code.
#[derive(Default)]
pub struct StackReader {
    symbols: Symbols,
    code: CodeReader,
}

/// The helpers at the top of a stack.
#[derive(Clone, Copy, Debug, Default)]
pub struct HelperChain {
    pub len: usize,
    /// Up to the last of them that may have other callers too.
    pub shared: usize,
}

impl StackReader {
    /// With the functions that left no frame because they ended in a jump.
    pub fn frames(&mut self, stack: &[Address]) -> Vec<Frame> {
        let mut whole = Vec::new();
        for (index, site) in stack.iter().enumerate() {
            whole.push(site.clone());
            let call = stack.get(index + 1).filter(|_| index < INNER_FRAMES);
            if let Some(call) = call.filter(|call| !runtime::is_library(&call.module)) {
                whole.extend(self.code.tail_calls(site, call));
            }
        }
        let mut frames = self.symbols.resolve(&whole);
        // An interceptor reaches the target's code only through a pointer, as `qsort` does.
        for index in (1..frames.len().min(INNER_FRAMES)).rev() {
            if frames[index].is_interceptor && !frames[index - 1].is_interceptor {
                let callee = self.routine(&frames[index - 1..]);
                frames[index - 1].is_interceptor = callee.is_some_and(|it| it.is_called_directly);
            }
        }
        frames
    }

    /// `failure` happened in the first of `frames`.
    pub fn helpers(&mut self, frames: &[Frame], mut failure: Failure) -> HelperChain {
        let mut chain = HelperChain::default();
        while let [frame, caller, ..] = &frames[chain.len..] {
            if chain.len == MAX_HELPERS || runtime::owns(caller) || runtime::is_harness(frame) {
                break;
            }
            let rest = &frames[chain.len..];
            let Some(routine) = self.routine(rest) else {
                return self.guess(frame, &failure).unwrap_or(chain);
            };
            if frame.is_inlined {
                if !self.is_inlined_helper(rest, &routine, &failure) {
                    break;
                }
            } else {
                // What is called through a pointer and looks at nothing is a case of a dispatch.
                let fault = (routine.judge(&failure, None))
                    .filter(|fault| routine.is_called_directly || !fault.is_blind);
                match fault {
                    Some(fault) if !self.code.is_recursive(&routine) => failure = fault.failure,
                    _ => break,
                }
            }
            chain.len += 1;
            if frame.is_inlined || !routine.has_one_caller() {
                chain.shared = chain.len;
            }
        }
        chain
    }

    /// On a processor whose code is not read, any function that stops the program may be a helper.
    fn guess(&mut self, frame: &Frame, failure: &Failure) -> Option<HelperChain> {
        let image = self.code.image(&frame.address()?.module)?;
        (!image.is_decodable() && matches!(failure, Failure::Stopped | Failure::NamedCheck))
            .then_some(HelperChain { len: 1, shared: 0 })
    }

    fn is_inlined_helper(
        &mut self,
        frames: &[Frame],
        routine: &Routine,
        failure: &Failure,
    ) -> bool {
        let Some(site) = frames[0].address() else {
            return false;
        };
        let depth = frames.iter().take_while(|frame| frame.is_inlined).count();
        // One inlined call is known by its function and the calls that lead to it.
        let call_of = |frames: &[Frame]| {
            let (frame, callers) = frames[frames.len().checked_sub(depth + 1)?..].split_first()?;
            let places: Vec<String> = callers.iter().map(Frame::place).collect();
            Some((frame.function.clone(), places))
        };
        let call = frames.get(..=depth).and_then(call_of);
        let symbols = std::cell::RefCell::new(&mut self.symbols);
        let is_own = |offset| call_of(&symbols.borrow_mut().resolve(&[site.at(offset)])) == call;
        routine.judge(failure, Some(&is_own)).is_some()
    }

    /// The machine function that holds the first of `frames`.
    pub fn routine(&mut self, frames: &[Frame]) -> Option<Routine> {
        let mut from_outermost = frames.iter().skip_while(|frame| frame.is_inlined);
        let site = from_outermost.next()?.address()?;
        let caller = from_outermost.next().and_then(Frame::address);
        self.code.routine(&site, caller.as_ref())
    }

    pub fn writes(&mut self, frame: &Frame) -> Option<bool> {
        self.code.writes(&frame.address()?)
    }

    /// The constants of the first `count` frames' functions that `message` quotes. They tell apart
    /// calls that the optimiser merged, and never vary with the input.
    pub fn quoted_texts(&mut self, frames: &[Frame], count: usize, message: &str) -> Vec<String> {
        let mut quoted = Vec::new();
        for start in 0..count.min(frames.len()) {
            let Some(routine) = self.routine(&frames[start..]) else {
                continue;
            };
            let literals = routine.texts().flat_map(|text| text.split('%').next());
            let literals = literals
                .map(str::trim)
                .filter(|it| it.len() >= MIN_TEXT_LEN);
            quoted.extend(literals.filter(|it| message.contains(it)).map(Into::into));
        }
        quoted.sort();
        quoted.dedup();
        quoted
    }

    /// Whether the whole message is a constant in the frame's file.
    pub fn is_constant(&mut self, frame: &Frame, message: &str) -> bool {
        let image = frame.address().and_then(|at| self.code.image(&at.module));
        message.len() > MIN_TEXT_LEN && image.is_some_and(|image| image.contains(message))
    }
}
