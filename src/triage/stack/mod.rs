//! The call stack of a stopped thread, with no debugger and no help from the target.
//!
//! Frames come from each binary's call-frame information, so frame pointers are not needed. Where
//! that fails (a wild jump, hand-written assembly), the stack is searched for return addresses.

mod memory;
mod module;
mod registers;
mod unwind;

use std::path::PathBuf;

use memory::Memory;
pub use memory::VDSO;
use module::Modules;
use registers::Registers;
use unwind::UnwindStep;

use crate::ptrace;

/// Enough to see a recursion go round many times.
const MAX_FRAMES: usize = 256;
/// How far from the stack pointer return addresses are looked for.
const SEARCH_BYTES: u64 = 64 << 10;
/// A generous size for the frame, and for the code, of a function with no unwinding information.
const SMALL_FUNCTION_BYTES: u64 = 1024;
/// A stack overflow with fewer frames than this was probably unwound wrongly.
const DEEP: usize = 16;
/// How many starting points are tried for such a stack.
const MAX_RESTARTS: usize = 32;

/// An instruction, as the linker addressed it.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Address {
    pub module: PathBuf,
    pub offset: u64,
}

impl Address {
    /// Another in the same module.
    pub fn at(&self, offset: u64) -> Self {
        Self {
            module: self.module.clone(),
            offset,
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Shape {
    #[default]
    Sound,
    /// The thread ran out of stack.
    Overflowed,
    /// The return address of the last frame was overwritten.
    Smashed,
    /// An access ran out of a local buffer, past every frame and off the stack.
    Overrun,
}

#[derive(Clone, Debug, Default)]
pub struct Stack {
    /// Innermost first.
    pub frames: Vec<Address>,
    pub shape: Shape,
    /// The thread is inside a signal handler.
    pub in_handler: bool,
    /// The frames that the handler interrupted could not be unwound.
    pub is_cut_at_handler: bool,
    /// The thread has jumped to where there is no code.
    pub is_off_code: bool,
}

/// `fault` is the address that a segmentation fault named.
pub fn capture(thread: i32, fault: Option<u64>) -> Option<Stack> {
    let registers = Registers::from_record(&ptrace::registers(thread)?)?;
    let memory = Memory::of(thread, registers.word_size())?;
    let mut walker = Walker {
        memory: &memory,
        modules: Modules::default(),
    };
    Some(if !memory.is_code(registers.pc) {
        Stack {
            is_off_code: true,
            ..walker.after_wild_jump(registers)
        }
    } else if fault.is_some_and(|fault| memory.is_exhausted_stack(registers.sp(), fault)) {
        walker.after_overflow(registers)
    } else if fault.is_some_and(|fault| memory.is_above_stack(registers.sp(), fault)) {
        Stack {
            shape: Shape::Overrun,
            ..walker.walk(registers)
        }
    } else {
        walker.walk(registers)
    })
}

struct Walker<'a> {
    memory: &'a Memory,
    modules: Modules,
}

impl Walker<'_> {
    fn walk(&mut self, mut registers: Registers) -> Stack {
        let mut stack = Stack::default();
        let mut has_guessed = false;
        for _ in 0..MAX_FRAMES {
            stack.frames.extend(self.address(registers.instruction()));
            let step = self.step(&registers);
            stack.in_handler |= matches!(&step, UnwindStep::Caller(caller) if caller.is_exact);
            registers = match step {
                UnwindStep::Caller(caller) if self.memory.is_code(caller.pc) => caller,
                // Coroutines and some C libraries end their stacks so.
                UnwindStep::Caller(caller) if caller.pc == 0 => break,
                // A guessed frame leaves saved registers unknown, so a dead end proves nothing.
                UnwindStep::Caller(_) | UnwindStep::Unreadable if has_guessed => break,
                UnwindStep::Caller(_) | UnwindStep::Unreadable => {
                    stack.shape = Shape::Smashed;
                    break;
                }
                UnwindStep::Unknown if self.memory.ends_handler(registers.pc) => {
                    (stack.in_handler, stack.is_cut_at_handler) = (true, true);
                    break;
                }
                UnwindStep::Unknown => {
                    let Some(caller) = self.likeliest_caller(&registers) else {
                        break;
                    };
                    has_guessed = true;
                    caller
                }
                UnwindStep::Outermost => break,
            };
        }
        stack
    }

    /// AFL's assembly instrumentation moves the stack pointer without saying so, and is often
    /// what runs out of stack.
    fn after_overflow(&mut self, registers: Registers) -> Stack {
        let mut stack = self.walk(registers);
        if stack.frames.len() < DEEP {
            let restarts = self
                .callers_above(&registers)
                .into_iter()
                .take(MAX_RESTARTS);
            let mut stacks = restarts.map(|caller| self.walk(caller));
            stack = stacks
                .find(|stack| stack.frames.len() >= DEEP)
                .unwrap_or(stack);
        }
        Stack {
            shape: Shape::Overflowed,
            ..stack
        }
    }

    /// Either a return to an overwritten address, or a call through a bad pointer.
    fn after_wild_jump(&mut self, registers: Registers) -> Stack {
        let popped = registers.sp().wrapping_sub(registers.word_size());
        let caller = registers.just_after_call(self.memory);
        match caller.filter(|caller| self.memory.follows_call(caller.pc)) {
            Some(caller) if self.memory.word(popped) != Some(registers.pc) || registers.pc == 0 => {
                self.walk(caller)
            }
            _ => Stack {
                frames: self
                    .function_that_returned(&registers)
                    .into_iter()
                    .collect(),
                shape: Shape::Smashed,
                ..Stack::default()
            },
        }
    }

    /// The calls that a function made leave return addresses into it below the stack pointer.
    /// It is the function whose frame, unwound from one of those, ends where the stack now does.
    fn function_that_returned(&mut self, registers: &Registers) -> Option<Address> {
        let sp = registers.sp();
        let slots = self
            .memory
            .return_addresses(sp.saturating_sub(SEARCH_BYTES)..sp);
        let found = slots.into_iter().rev().find(|&(slot, pc)| {
            let before = registers.returning_from(slot, pc).with_frame_ending_at(sp);
            matches!(self.step(&before), UnwindStep::Caller(after) if after.sp() == sp)
        });
        self.address(found?.1 - 1)
    }

    /// A frame may still hold return addresses of calls that are over. The live one follows a call
    /// to the current function, whose start is the closest before the current instruction.
    fn likeliest_caller(&mut self, registers: &Registers) -> Option<Registers> {
        let (callers, memory) = (self.callers_above(registers), self.memory);
        let near = callers
            .iter()
            .take_while(|caller| caller.sp().wrapping_sub(registers.sp()) < SMALL_FUNCTION_BYTES);
        let distances = near.filter_map(|caller| {
            let distance = registers
                .instruction()
                .checked_sub(memory.callee(caller.pc)?)?;
            (distance < SMALL_FUNCTION_BYTES).then_some((distance, caller))
        });
        let mut leads_on = |caller| matches!(self.step(caller), UnwindStep::Caller(next) if memory.is_code(next.pc));
        let closest = distances.min_by_key(|&(distance, caller)| (distance, !leads_on(caller)));
        closest
            .map(|(_, caller)| caller)
            .or(callers.first())
            .copied()
    }

    /// Each return address above the stack pointer, nearest first, as a frame to go on from.
    fn callers_above(&self, registers: &Registers) -> Vec<Registers> {
        let sp = registers.sp();
        let slots = self
            .memory
            .return_addresses(sp..sp.saturating_add(SEARCH_BYTES));
        let callers = slots
            .into_iter()
            .map(|(slot, pc)| registers.returning_from(slot, pc));
        callers.collect()
    }

    fn step(&mut self, registers: &Registers) -> UnwindStep {
        match self.modules.locate(self.memory, registers.instruction()) {
            Some((module, offset)) => unwind::step(module, offset, registers, self.memory),
            None => UnwindStep::Unknown,
        }
    }

    fn address(&mut self, instruction: u64) -> Option<Address> {
        let (module, offset) = self.modules.locate(self.memory, instruction)?;
        Some(Address {
            module: module.path.clone(),
            offset,
        })
    }
}
