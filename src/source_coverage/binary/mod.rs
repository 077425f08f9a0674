//! Reads an instrumented module from its file: its basic blocks, and where they are in the source.

pub mod blocks;
pub mod condition;
pub mod debug_info;
pub mod elf;
mod inline_memcmp;
mod jump_tables;
pub mod runtime;
mod survey;

use std::ops::Range;

use blocks::BasicBlock;
use debug_info::DebugInfo;
use elf::ElfFile;
use survey::CodeSurvey;

pub struct CodeModule {
    pub elf: ElfFile,
    /// It has code to report on. A program may only drive a library that has.
    pub is_instrumented: bool,
    pub debug: DebugInfo,
    /// By address.
    pub blocks: Vec<BasicBlock>,
    /// The index of each measured function's symbol, and those of its blocks.
    pub functions: Vec<(usize, Range<usize>)>,
    /// The symbols of those that cannot be measured.
    pub skipped: Vec<usize>,
}

impl CodeModule {
    /// Takes the instrumented functions, and the others from the same compilation units.
    pub fn analyse(elf: ElfFile) -> Self {
        let mut survey = CodeSurvey::of(&elf);
        let within = |range: &Range<u64>| {
            let first = |at| elf.functions.partition_point(|it| it.range.start < at);
            first(range.start)..first(range.end)
        };
        let mut is_wanted = survey.is_instrumented.clone();
        let mut runtime_code = Vec::new();
        let debug = DebugInfo::read(elf.debug_data(), &mut |name, code| {
            let mut functions = code.iter().flat_map(within);
            if runtime::is_source(name) {
                runtime_code.extend(functions);
                return false;
            }
            functions.any(|index| is_wanted[index])
        });
        for index in debug.units.iter().flat_map(within) {
            is_wanted[index] = !elf.functions[index].is_runtime;
        }
        for index in runtime_code {
            is_wanted[index] = false;
        }

        // It is copied only to learn when the loop starts.
        let is_loop = |it: &elf::FunctionSymbol| it.name == runtime::PERSISTENT_LOOP;
        let is_instrumented = is_wanted.contains(&true);
        if let Some(index) = elf.functions.iter().position(is_loop) {
            is_wanted[index] = true;
        }

        let mut wanted: Vec<usize> = (0..is_wanted.len()).filter(|&it| is_wanted[it]).collect();
        // A function's jump tables may lead into its cold part.
        wanted.sort_by_key(|&index| elf.functions[index].name.contains(".cold"));
        let split = |index: usize| {
            let range = &elf.functions[index].range;
            (index, blocks::split(range, &elf, &mut survey))
        };
        let mut split: Vec<_> = wanted.into_iter().map(split).collect();
        split.sort_by_key(|(index, _)| *index);

        let (mut blocks, mut functions, mut skipped) = (Vec::new(), Vec::new(), Vec::new());
        for (index, own) in split {
            match own {
                Some(own) => {
                    functions.push((index, blocks.len()..blocks.len() + own.len()));
                    blocks.extend(own);
                }
                None => skipped.push(index),
            }
        }
        Self {
            elf,
            is_instrumented,
            debug,
            blocks,
            functions,
            skipped,
        }
    }

    pub fn block_at(&self, address: u64) -> Option<usize> {
        let found = self
            .blocks
            .binary_search_by_key(&address, |it| it.range.start);
        found.ok()
    }

    /// The indices of the blocks that overlap `range`.
    pub fn blocks_in(&self, range: &Range<u64>) -> Range<usize> {
        let first = self
            .blocks
            .partition_point(|it| it.range.end <= range.start);
        first..self.blocks.partition_point(|it| it.range.start < range.end)
    }
}
