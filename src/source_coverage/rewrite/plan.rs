//! The file that tells `afl-rt/coverage/loader.c` how to instrument one module.

use std::ops::Range;

use iced_x86::IcedError;

use super::assembler::{Assembler, JUMP};
use super::copy::{self, ProbesByAddress};
use super::entries::{EntryLayout, NEAR_JUMP_LEN, SHORT_JUMP_LEN};
use crate::source_coverage::binary::{CodeModule, runtime};

const PAGE: usize = 4096;

struct CodePatch {
    address: u64,
    bytes: Vec<u8>,
    /// It jumps to the copy.
    is_far: bool,
}

/// The module's counters start at `counters` in the map, where `added` holds those of all modules
/// and the probes' records. The functions named in `disabled` return 0 at once.
pub fn write(
    module: &CodeModule,
    counters: usize,
    added: &Range<usize>,
    probes: &ProbesByAddress,
    disabled: &[&str],
) -> Result<Vec<u8>, IcedError> {
    const SHORT_JUMP: u8 = 0xeb;
    const RETURN_ZERO: [u8; 3] = [0x31, 0xc0, 0xc3];
    let elf = &module.elf;
    let mut out = Assembler::new(elf.end.next_multiple_of(PAGE as u64));
    let mut patches = Vec::new();
    let mut patch = |address, bytes, is_far| {
        patches.push(CodePatch {
            address,
            bytes,
            is_far,
        });
    };
    for (symbol, range) in &module.functions {
        let blocks = &module.blocks[range.clone()];
        let start = out.here();
        if elf.functions[*symbol].name == runtime::PERSISTENT_LOOP {
            copy::clear_on_first_call(&mut out, added);
        }
        let mut copies = copy::function(&mut out, elf, blocks, counters + range.start, probes)?;
        copies[0] = start;
        for jump in EntryLayout::of(blocks).jumps {
            let distance = copies[jump.block].wrapping_sub(jump.address + NEAR_JUMP_LEN) as u32;
            patch(
                jump.address,
                [&[JUMP], &distance.to_le_bytes()[..]].concat(),
                true,
            );
            let start = blocks[jump.block].range.start;
            if start != jump.address {
                let distance = jump.address.wrapping_sub(start + SHORT_JUMP_LEN) as u8;
                patch(start, vec![SHORT_JUMP, distance], false);
            }
        }
    }
    for function in &elf.functions {
        if disabled.contains(&function.name.as_str()) {
            patch(function.range.start, RETURN_ZERO.into(), false);
        }
    }
    out.finish(PAGE);
    Ok(serialize(&out, &patches))
}

fn serialize(copy: &Assembler, patches: &[CodePatch]) -> Vec<u8> {
    let start = patches.iter().map(|it| it.address).min();
    let end = patches
        .iter()
        .map(|it| it.address + it.bytes.len() as u64)
        .max();
    let header = [
        copy.address,
        copy.code.len() as u64,
        copy.fixups.len() as u64,
        patches.len() as u64,
        start.unwrap_or(0),
        end.unwrap_or(0),
    ];
    let mut file = header.map(u64::to_le_bytes).concat();
    file.resize(PAGE, 0);
    file.extend_from_slice(&copy.code);
    file.extend(copy.fixups.iter().flat_map(|offset| offset.to_le_bytes()));
    for patch in patches {
        let mut bytes = [
            patch.bytes.len() as u8,
            patch.is_far.into(),
            0,
            0,
            0,
            0,
            0,
            0,
        ];
        bytes[2..][..patch.bytes.len()].copy_from_slice(&patch.bytes);
        file.extend_from_slice(&patch.address.to_le_bytes());
        file.extend_from_slice(&bytes);
    }
    file
}
