//! The code that hands a compare's operands to `afl-rt/coverage/x86_64/operands.c`, and its record.

use iced_x86::{Code, IcedError, Instruction, MemoryOperand, OpKind, Register};

use super::assembler::{Assembler, JUMP, LoaderHelper, after_pushing};
use super::entries::NEAR_JUMP_LEN;
use crate::compare::{MAX_OPERAND_LEN, Operand};
use crate::source_coverage::binary::condition::{OperandProbe, ProbeValue};

/// The room for each probe's record in the coverage map.
pub const RECORD_LEN: usize = 80;
/// Four arguments and the saved `rax`, below the 128 bytes that a leaf function may use.
const FRAME: i64 = SAVED_RAX + 8 + 128;
const SAVED_RAX: i64 = 32;
const LEA_RAX: [u8; 3] = [0x48, 0x8d, 0x05];

/// The closest pair of operands in a run.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct OperandRecord {
    pub closeness: u64,
    pub left: Operand,
    pub right: Operand,
}

impl OperandRecord {
    /// None if the compare did not run.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let (closeness, rest) = bytes.split_first_chunk()?;
        let closeness = Some(u64::from_le_bytes(*closeness)).filter(|it| *it != 0)?;
        let operand = |side: usize| {
            let len = usize::from(*rest.get(2 * MAX_OPERAND_LEN + side)?);
            Some(Operand::new(rest[side * MAX_OPERAND_LEN..].get(..len)?))
        };
        Some(Self {
            closeness,
            left: operand(0)?,
            right: operand(1)?,
        })
    }
}

/// `record` is an offset in the coverage map.
pub fn emit(
    out: &mut Assembler,
    probe: &OperandProbe,
    compare: &Instruction,
    record: usize,
) -> Result<(), IcedError> {
    let stack = |offset| MemoryOperand::with_base_displ(Register::RSP, offset);
    let move_stack = |by| Instruction::with2(Code::Lea_r64_m, Register::RSP, stack(by));
    let store = |offset| Instruction::with2(Code::Mov_rm64_r64, stack(offset), Register::RAX);
    let restore = Instruction::with2(Code::Mov_r64_rm64, Register::RAX, stack(SAVED_RAX))?;

    out.encode(&move_stack(-FRAME)?)?;
    out.encode(&store(SAVED_RAX)?)?;
    let kind = ProbeValue::Constant(probe.kind as u64);
    for (offset, value) in (0..)
        .step_by(8)
        .zip([probe.left, probe.right, probe.length, kind])
    {
        load(out, value, compare)?;
        out.encode(&store(offset)?)?;
        out.encode(&restore)?;
    }
    out.refer_to_map(&LEA_RAX, record, &[]);
    out.call(LoaderHelper::LogOperands);
    out.encode(&restore)?;
    out.encode(&move_stack(FRAME)?)
}

/// Puts the value in `rax`.
fn load(out: &mut Assembler, value: ProbeValue, compare: &Instruction) -> Result<(), IcedError> {
    let widening = |width| match width {
        1 => (Code::Movzx_r32_rm8, Register::EAX),
        2 => (Code::Movzx_r32_rm16, Register::EAX),
        4 => (Code::Mov_r32_rm32, Register::EAX),
        _ => (Code::Mov_r64_rm64, Register::RAX),
    };
    let from_register = |register: Register| {
        let (code, destination) = widening(register.size());
        Instruction::with2(code, destination, register)
    };
    let from_memory = |(code, destination)| {
        let mut load = *compare;
        load.set_code(code);
        load.set_has_lock_prefix(false);
        load.set_op0_kind(OpKind::Register);
        load.set_op0_register(destination);
        load.set_op1_kind(OpKind::Memory);
        after_pushing(load, FRAME as u64)
    };
    let instruction = match value {
        ProbeValue::Constant(number) => {
            Instruction::with2(Code::Mov_r64_imm64, Register::RAX, number)?
        }
        ProbeValue::Register(register) => from_register(register)?,
        ProbeValue::Operand(operand) if compare.op_kind(operand) == OpKind::Memory => {
            from_memory(widening(compare.memory_size().size()))
        }
        ProbeValue::Operand(operand) => from_register(compare.op_register(operand))?,
        ProbeValue::Address => from_memory((Code::Lea_r64_m, Register::RAX)),
        ProbeValue::Bytes(constant) => {
            let start = out.here() + NEAR_JUMP_LEN;
            out.refer_to_copy(&[JUMP], start + constant.bytes().len() as u64);
            out.bytes(constant.bytes());
            out.refer_to_copy(&LEA_RAX, start);
            return Ok(());
        }
    };
    out.encode(&instruction)
}
