//! Recognises a `memcmp` or `strcmp` against a constant that the compiler has expanded in place.
//!
//! Each piece of the data is loaded and set against a constant by `xor` or a vector compare, and
//! the results are merged for one branch.

use std::collections::HashMap;

use iced_x86::{Instruction, Mnemonic, OpKind, Register};

use super::elf::ElfFile;
use crate::compare::{MAX_OPERAND_LEN, Operand};

pub struct InlineMemcmp {
    /// The instruction that reads the start of the data.
    pub first_load: u64,
    pub constant: Operand,
}

#[derive(Clone)]
enum PieceValue {
    Constant(Vec<u8>),
    /// The instruction that read it.
    Loaded(Instruction),
}

/// `block` is the code before the branch.
pub fn find(elf: &ElfFile, block: &[Instruction]) -> Option<InlineMemcmp> {
    use Mnemonic::{
        Mov, Movd, Movdqa, Movdqu, Movq, Movzx, Pcmpeqb, Pxor, Vmovd, Vmovdqa, Vmovdqu, Vmovq,
        Vpcmpeqb, Vpxor, Xor,
    };
    let mut registers: HashMap<Register, PieceValue> = HashMap::new();
    let mut pieces: Vec<(Instruction, Vec<u8>)> = Vec::new();
    for instruction in block.iter().filter(|it| it.op_count() > 0) {
        let value = |operand: u32| match instruction.op_kind(operand) {
            OpKind::Register => registers
                .get(&instruction.op_register(operand).full_register())
                .cloned(),
            OpKind::Memory => Some(in_memory(elf, instruction)),
            _ => {
                let number = instruction.try_immediate(operand).ok()?;
                Some(PieceValue::Constant(number.to_le_bytes().into()))
            }
        };
        let last = instruction.op_count() - 1;
        let result = match instruction.mnemonic() {
            Mov | Movzx | Movd | Movq | Movdqu | Movdqa | Vmovd | Vmovq | Vmovdqu | Vmovdqa => {
                value(1)
            }
            Xor | Pxor | Vpxor | Pcmpeqb | Vpcmpeqb if last > 0 => {
                use PieceValue::{Constant, Loaded};
                if let (Some(Loaded(load)), Some(Constant(mut bytes)))
                | (Some(Constant(mut bytes)), Some(Loaded(load))) =
                    (value(last - 1), value(last))
                {
                    bytes.resize(load.memory_size().size(), 0);
                    pieces.push((load, bytes));
                }
                None
            }
            _ => None,
        };
        if instruction.op0_kind() == OpKind::Register {
            let register = instruction.op0_register().full_register();
            registers.remove(&register);
            registers.extend(result.map(|value| (register, value)));
        }
    }
    join(pieces)
}

fn in_memory(elf: &ElfFile, instruction: &Instruction) -> PieceValue {
    let address = elf
        .reference(instruction)
        .filter(|it| elf.is_read_only(*it));
    let constant =
        address.and_then(|it| elf.bytes_from(it).get(..instruction.memory_size().size()));
    constant.map_or(PieceValue::Loaded(*instruction), |bytes| {
        PieceValue::Constant(bytes.into())
    })
}

/// The pieces must lie side by side, or overlap.
fn join(mut pieces: Vec<(Instruction, Vec<u8>)>) -> Option<InlineMemcmp> {
    let offset = |load: &Instruction| load.memory_displacement64() as i64;
    let base = |load: &Instruction| (load.memory_base(), load.memory_index());
    pieces.sort_by_key(|(load, _)| offset(load));
    let (first, _) = pieces.first()?;
    let mut constant = Vec::new();
    for (load, bytes) in &pieces {
        let start = offset(load).wrapping_sub(offset(first)) as usize;
        if base(load) != base(first) || start > constant.len() {
            return None;
        }
        constant.extend(bytes.iter().skip(constant.len() - start));
    }
    // One piece alone is the program's own `xor`, unless it is a whole vector.
    let is_expansion = pieces.len() > 1 || constant.len() > size_of::<u64>();
    constant.truncate(MAX_OPERAND_LEN);
    is_expansion.then(|| InlineMemcmp {
        first_load: first.ip(),
        constant: Operand::new(&constant),
    })
}
