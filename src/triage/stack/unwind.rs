//! One step up the stack, by DWARF call-frame information.

use gimli::{
    BaseAddresses, CfaRule, DebugFrame, EhFrame, EhFrameHdr, EndianSlice, EvaluationResult,
    FrameDescriptionEntry, LittleEndian, Location, RegisterRule, UnwindContext, UnwindExpression,
    UnwindSection, Value,
};

use super::memory::Memory;
use super::module::Module;
use super::registers::Registers;

type Bytes<'a> = EndianSlice<'a, LittleEndian>;

/// Ends an expression that loops.
const MAX_OPERATIONS: u32 = 1000;

#[expect(clippy::large_enum_variant, reason = "a step is never stored")]
pub enum UnwindStep {
    Caller(Registers),
    Outermost,
    /// The frame is not where its registers say.
    Unreadable,
    /// The module does not describe this instruction.
    Unknown,
}

/// `address` is the linked address of the instruction that `registers` are at.
pub fn step(module: &Module, address: u64, registers: &Registers, memory: &Memory) -> UnwindStep {
    let word_size = registers.word_size() as u8;
    let bases = BaseAddresses::default()
        .set_eh_frame(module.eh_frame.address)
        .set_eh_frame_hdr(module.eh_frame_hdr.address);
    let frame = Frame {
        bases: &bases,
        address,
        registers,
        memory,
    };

    let mut section = EhFrame::new(module.bytes(&module.eh_frame), LittleEndian);
    section.set_address_size(word_size);
    let index = EhFrameHdr::new(module.bytes(&module.eh_frame_hdr), LittleEndian);
    let index = index.parse(&bases, word_size).ok();
    let entry = match index.as_ref().and_then(|index| index.table()) {
        Some(table) => table.fde_for_address(&section, &bases, address, EhFrame::cie_from_offset),
        None => section.fde_for_address(&bases, address, EhFrame::cie_from_offset),
    };
    if let Ok(entry) = entry {
        return frame.caller(&section, &entry);
    }

    let mut section = DebugFrame::new(module.bytes(&module.debug_frame), LittleEndian);
    section.set_address_size(word_size);
    match section.fde_for_address(&bases, address, DebugFrame::cie_from_offset) {
        Ok(entry) => frame.caller(&section, &entry),
        Err(_) => UnwindStep::Unknown,
    }
}

struct Frame<'a> {
    bases: &'a BaseAddresses,
    address: u64,
    registers: &'a Registers,
    memory: &'a Memory,
}

impl Frame<'_> {
    fn caller<'b>(
        &self,
        section: &impl UnwindSection<Bytes<'b>>,
        entry: &FrameDescriptionEntry<Bytes<'b>>,
    ) -> UnwindStep {
        let mut context = UnwindContext::new();
        let Ok(row) =
            entry.unwind_info_for_address(section, self.bases, &mut context, self.address)
        else {
            return UnwindStep::Unknown;
        };
        let link = entry.cie().return_address_register();
        if row.register(link) == Some(RegisterRule::Undefined) {
            return UnwindStep::Outermost;
        }
        let evaluate = |expression: &UnwindExpression<usize>, base| {
            self.evaluate(
                expression
                    .get(section)
                    .ok()?
                    .evaluation(entry.cie().encoding()),
                base,
            )
        };
        let base = match row.cfa() {
            CfaRule::RegisterAndOffset { register, offset } => self
                .registers
                .get(register.0)
                .map(|value| value.wrapping_add_signed(*offset)),
            CfaRule::Expression(expression) => evaluate(expression, None),
        };
        let Some(base) = base else {
            return UnwindStep::Unreadable;
        };
        let mut caller = self.registers.returning_to(0, base);
        for (register, rule) in row.registers() {
            let value = match rule {
                RegisterRule::Offset(offset) => self.memory.word(base.wrapping_add_signed(*offset)),
                RegisterRule::ValOffset(offset) => Some(base.wrapping_add_signed(*offset)),
                RegisterRule::Register(other) => self.registers.get(other.0),
                RegisterRule::Expression(expression) => {
                    evaluate(expression, Some(base)).and_then(|slot| self.memory.word(slot))
                }
                RegisterRule::ValExpression(expression) => evaluate(expression, Some(base)),
                _ => continue,
            };
            match value {
                Some(value) => caller.set(register.0, value),
                None if *register == link => return UnwindStep::Unreadable,
                None => {}
            }
        }
        caller.pc = caller.get(link.0).unwrap_or(0);
        caller.is_exact = entry.is_signal_trampoline();
        UnwindStep::Caller(caller)
    }

    fn evaluate(&self, mut evaluation: gimli::Evaluation<Bytes>, base: Option<u64>) -> Option<u64> {
        evaluation.set_max_iterations(MAX_OPERATIONS);
        if let Some(base) = base {
            evaluation.set_initial_value(base);
        }
        let mut state = evaluation.evaluate();
        loop {
            state = match state.ok()? {
                EvaluationResult::Complete => break,
                EvaluationResult::RequiresMemory { address, .. } => {
                    evaluation.resume_with_memory(Value::Generic(self.memory.word(address)?))
                }
                EvaluationResult::RequiresRegister { register, .. } => {
                    evaluation.resume_with_register(Value::Generic(self.registers.get(register.0)?))
                }
                _ => return None,
            };
        }
        match evaluation.as_result().first()?.location {
            Location::Address { address } => Some(address),
            _ => None,
        }
    }
}
