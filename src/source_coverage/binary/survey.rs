//! One pass over all of a module's code, for what cannot be learnt from a function alone.

use std::collections::BTreeSet;

use iced_x86::FlowControl;

use super::elf::{CalledFunction, ElfFile};
use super::runtime;

pub struct CodeSurvey {
    /// For each of the file's functions.
    pub is_instrumented: Vec<bool>,
    may_return: Vec<bool>,
    /// Where control comes into the middle of a function from outside.
    pub side_entries: BTreeSet<u64>,
    /// The addresses that code refers to. A jump table ends at the next of them.
    pub references: BTreeSet<u64>,
}

impl CodeSurvey {
    pub fn of(elf: &ElfFile) -> Self {
        let (mut is_instrumented, mut uses_map, mut may_return) =
            (Vec::new(), Vec::new(), Vec::new());
        let (mut side_entries, mut references) = (BTreeSet::new(), Vec::new());
        for function in &elf.functions {
            let (mut counts, mut finds_map, mut returns) = (false, false, false);
            for instruction in elf.decode(&function.range) {
                if let Some(address) = elf.reference(&instruction) {
                    counts |= elf.edge_variables.iter().any(|it| it.contains(&address));
                    finds_map |= elf.map_pointers.iter().any(|it| it.contains(&address));
                    references.push(address);
                }
                let flow = instruction.flow_control();
                if flow == FlowControl::Next {
                    continue;
                }
                let target = instruction.near_branch_target();
                let is_call = matches!(flow, FlowControl::Call | FlowControl::IndirectCall);
                if function.range.contains(&target) && !is_call {
                    continue;
                }
                returns |= !is_call && flow != FlowControl::Exception;
                counts |= elf
                    .callee(&instruction)
                    .is_some_and(|callee| runtime::is_hook(callee.name));
                let entered = elf.function_at(target).map(|index| &elf.functions[index]);
                if entered.is_some_and(|it| it.range.start != target) {
                    side_entries.insert(target);
                }
            }
            is_instrumented.push(counts && !function.is_runtime);
            uses_map.push(finds_map && !function.is_runtime);
            may_return.push(returns);
        }
        // Drivers use the map too, so that counts only where edges are constants, as with afl-
        // clang-lto.
        if !is_instrumented.contains(&true) {
            is_instrumented = uses_map;
        }
        Self {
            is_instrumented,
            may_return,
            side_entries,
            references: references.into_iter().collect(),
        }
    }

    pub fn may_return(&self, elf: &ElfFile, callee: CalledFunction) -> bool {
        let defined = callee.address.and_then(|address| elf.function_at(address));
        defined.is_none_or(|index| self.may_return[index]) && !runtime::never_returns(callee.name)
    }
}
