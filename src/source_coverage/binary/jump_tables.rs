//! Finds the tables of a function's `switch` statements and computed gotos.

use std::collections::BTreeMap;

use iced_x86::{FlowControl, Instruction, Mnemonic, OpKind};

use super::elf::ElfFile;
use super::survey::CodeSurvey;

/// The targets in each table, by its address.
pub struct JumpTables(BTreeMap<u64, Vec<u64>>);

impl JumpTables {
    /// Any data that the function refers to, and that lists its own instructions, is a table. So
    /// one is found however the compiler has moved the instructions that read it.
    pub fn of(code: &[Instruction], elf: &ElfFile, survey: &CodeSurvey) -> Self {
        let mut tables = BTreeMap::new();
        let is_computed = |it: &Instruction| it.flow_control() == FlowControl::IndirectBranch;
        if !code.iter().any(is_computed) {
            return Self(tables);
        }
        let end = code.last().map_or(0, Instruction::next_ip);
        let is_target = |address: &u64| {
            let in_cold_part = |index: usize| elf.functions[index].name.contains(".cold");
            // clang points the cases that cannot happen at the function's end.
            *address == end
                || code.binary_search_by_key(address, Instruction::ip).is_ok()
                || elf.function_at(*address).is_some_and(in_cold_part)
        };
        for start in code.iter().filter_map(|it| elf.reference(it)) {
            let mut later = survey.references.range(start.saturating_add(1)..);
            let bytes = elf.bytes_from(start);
            let len = later.next().map_or(u64::MAX, |next| next - start);
            let bytes = &bytes[..len.min(bytes.len() as u64) as usize];
            let distances = bytes.as_chunks().0.iter().copied().map(i32::from_le_bytes);
            let relative = distances.map(|distance| start.wrapping_add_signed(distance.into()));
            let mut targets: Vec<u64> = relative.take_while(is_target).collect();
            if targets.is_empty() {
                let slots = (0..bytes.len() as u64 / 8).map(|index| start + 8 * index);
                let absolute = slots.map_while(|slot| elf.pointer_at(slot));
                targets = absolute.take_while(is_target).collect();
            }
            if !targets.is_empty() {
                tables.insert(start, targets);
            }
        }
        Self(tables)
    }

    pub fn targets(&self) -> impl Iterator<Item = u64> {
        self.0.values().flatten().copied()
    }

    /// The table that `code[jump]` jumps through, if it does.
    pub fn used_by(&self, elf: &ElfFile, code: &[Instruction], jump: usize) -> Option<&[u64]> {
        if code[jump].flow_control() != FlowControl::IndirectBranch {
            return None;
        }
        let named = |it: &Instruction| self.0.get(&elf.reference(it)?).map(Vec::as_slice);
        let before = code[..jump].iter().rev();
        let straight = before.take_while(|it| it.flow_control() == FlowControl::Next);
        let mut straight = [&code[jump]].into_iter().chain(straight);
        straight.clone().find_map(named).or_else(|| {
            // The table's address was put in a register before a loop.
            let base = straight
                .find(|it| it.memory_index_scale() >= 4)?
                .memory_base();
            let loads = code[..jump].iter().rev().chain(code[jump..].iter().rev());
            loads
                .filter(|it| it.mnemonic() == Mnemonic::Lea && it.op0_kind() == OpKind::Register)
                .filter(|it| it.op0_register() == base)
                .find_map(named)
        })
    }
}
