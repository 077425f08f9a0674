//! Copies a function, with a counter at the start of each block.

use std::collections::HashMap;
use std::ops::Range;

use iced_x86::{Code, IcedError, Instruction};

use super::assembler::{Assembler, JUMP, LoaderHelper, after_pushing};
use super::probe;
use crate::source_coverage::binary::blocks::{BasicBlock, calls_hook, is_call};
use crate::source_coverage::binary::condition::OperandProbe;
use crate::source_coverage::binary::elf::ElfFile;

/// By the compare's address, each with the offset of its record in the coverage map.
pub type ProbesByAddress = HashMap<u64, Vec<(OperandProbe, usize)>>;

/// The blocks' counters start at `counters` in the map. Gives the address of each block's copy.
pub fn function(
    out: &mut Assembler,
    elf: &ElfFile,
    blocks: &[BasicBlock],
    counters: usize,
    probes: &ProbesByAddress,
) -> Result<Vec<u64>, IcedError> {
    let (mut copies, mut jumps) = (Vec::new(), Vec::new());
    for (counter, block) in (counters..).zip(blocks) {
        copies.push(out.here());
        count(out, counter, block.needs_flags);
        for instruction in elf.decode(&block.range) {
            for (probe, record) in probes.get(&instruction.ip()).into_iter().flatten() {
                probe::emit(out, probe, &instruction, *record)?;
            }
            let bytes = &elf.bytes_from(instruction.ip())[..instruction.len()];
            let target = instruction.near_branch_target();
            if let Some(opcode) = jump_opcode(&instruction, bytes) {
                match blocks.binary_search_by_key(&target, |it| it.range.start) {
                    Ok(block) => {
                        out.refer_to_copy(&opcode, 0);
                        jumps.push((out.code.len(), block));
                    }
                    Err(_) => out.refer_to_module(&opcode, target),
                }
            } else if is_call(&instruction) {
                call(out, &instruction, calls_hook(elf, &instruction))?;
            } else if instruction.is_ip_rel_memory_operand() {
                out.encode(&instruction)?;
            } else {
                out.bytes(bytes);
            }
        }
    }
    if let Some(last) = blocks.last() {
        out.refer_to_module(&[JUMP], last.range.end);
    }
    for (end, block) in jumps {
        out.aim(end, copies[block]);
    }
    Ok(copies)
}

/// Goes before the copy of the persistent loop's function. `counters` is a range of the map.
pub fn clear_on_first_call(out: &mut Assembler, counters: &Range<usize>) {
    /// `push rdi; lea rdi, [rip + …]`
    const LOAD_START: [u8; 4] = [0x57, 0x48, 0x8d, 0x3d];
    const MOVE_TO_ESI: u8 = 0xbe;
    const POP_RDI: u8 = 0x5f;
    out.refer_to_map(&LOAD_START, counters.start, &[]);
    out.bytes(&[MOVE_TO_ESI]);
    out.bytes(&(counters.len() as u32).to_le_bytes());
    out.call(LoaderHelper::ClearOnce);
    out.bytes(&[POP_RDI]);
}

/// Counts up to 255, or only to 1 where the flags must be kept.
fn count(out: &mut Assembler, counter: usize, keeps_flags: bool) {
    const MOVE: [u8; 2] = [0xc6, 0x05];
    const ADD: [u8; 2] = [0x80, 0x05];
    const SUBTRACT_CARRY: [u8; 2] = [0x80, 0x1d];
    if keeps_flags {
        out.refer_to_map(&MOVE, counter, &[1]);
    } else {
        out.refer_to_map(&ADD, counter, &[1]);
        out.refer_to_map(&SUBTRACT_CARRY, counter, &[0]);
    }
}

/// That of a direct jump, in its form with a 32-bit distance.
fn jump_opcode(instruction: &Instruction, bytes: &[u8]) -> Option<Vec<u8>> {
    let conditional = |distance_len: usize| {
        let condition = bytes[bytes.len() - distance_len - 1] & 0x0f;
        vec![0x0f, 0x80 | condition]
    };
    if instruction.is_jcc_short() {
        Some(conditional(1))
    } else if instruction.is_jcc_near() {
        Some(conditional(4))
    } else {
        instruction.is_jmp_short_or_near().then(|| vec![JUMP])
    }
}

/// The callee gets the original return address, which exceptions and stack traces depend on.
fn call(out: &mut Assembler, instruction: &Instruction, is_hook: bool) -> Result<(), IcedError> {
    const CALL: u8 = 0xe8;
    /// `push rax; push rax; lea rax, [rip + …]`
    const LOAD_RETURN_ADDRESS: [u8; 5] = [0x50, 0x50, 0x48, 0x8d, 0x05];
    /// `mov [rsp + 8], rax; pop rax`
    const STORE_RETURN_ADDRESS: [u8; 6] = [0x48, 0x89, 0x44, 0x24, 0x08, 0x58];
    if !is_hook {
        out.refer_to_module(&LOAD_RETURN_ADDRESS, instruction.next_ip());
        out.bytes(&STORE_RETURN_ADDRESS);
    }
    if instruction.is_call_near() {
        let opcode = if is_hook { CALL } else { JUMP };
        out.refer_to_module(&[opcode], instruction.near_branch_target());
        return Ok(());
    }
    if is_hook {
        return out.encode(instruction);
    }
    let mut jump = after_pushing(*instruction, 8);
    jump.set_code(Code::Jmp_rm64);
    out.encode(&jump)
}
