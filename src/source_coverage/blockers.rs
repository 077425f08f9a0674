//! Finds the branches that ran and never took one side, and ranks them by what lies behind it.

use std::cmp::Reverse;
use std::collections::HashSet;

use iced_x86::Instruction;

use super::binary::blocks::BlockExit;
use super::binary::condition::{self, BranchCondition};
use super::block_graph::BlockGraph;
use super::source_map::{SourceMap, SourcePlace};
use super::tally::ReachTally;

/// A sanitizer's check has no more blocks behind its branch than this.
const CHECK_BLOCKS: usize = 3;

/// Unreached code.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct CodeAmount {
    pub lines: u32,
    pub bytes: u64,
    pub functions: u32,
}

pub struct BlockedBranch {
    pub block: usize,
    pub place: SourcePlace,
    /// The first line on the side that never runs.
    pub first_line: Option<u32>,
    pub behind: CodeAmount,
    /// It runs just as often, and never that way, if the input cannot be read.
    pub ignores_input: bool,
    pub condition: Option<BranchCondition>,
}

/// The largest first, and those that ignore the input last. Branches that only start-up code passes
/// are left out. `withheld` has the counters of a run that could not read its input.
pub fn rank(
    graph: &BlockGraph,
    map: &SourceMap,
    tally: &ReachTally,
    startup: &[bool],
    withheld: &[u8],
) -> Vec<BlockedBranch> {
    let reached = tally.first_inputs.iter().zip(startup);
    let mut search = UnreachedSearch {
        graph,
        map,
        tally,
        withheld,
        is_reached: reached
            .map(|(input, at_start)| input.is_some() || *at_start)
            .collect(),
        number: 0,
        seen_blocks: vec![0; graph.len()],
        seen_lines: vec![0; map.lines.len()],
        seen_functions: vec![0; map.functions.len()],
        queue: Vec::new(),
    };
    let mut found = Vec::new();
    for (module, first) in graph.modules.iter().zip(&graph.firsts) {
        for (symbol, blocks) in &module.functions {
            let mut code = None;
            for block in blocks.clone().map(|block| first + block) {
                for side in search.missed_sides(block) {
                    let range = &module.elf.functions[*symbol].range;
                    let code = code.get_or_insert_with(|| Vec::from_iter(module.elf.decode(range)));
                    found.extend(search.examine(code, block, side));
                }
            }
        }
    }
    found.sort_by_key(|it| (it.ignores_input, Reverse(it.behind)));
    // The compiler may have made several branches of one in the source.
    let mut listed = HashSet::new();
    found.retain(|it| it.place.line.is_none() || listed.insert((it.place.line, it.first_line)));
    found
}

struct UnreachedSearch<'a> {
    graph: &'a BlockGraph,
    map: &'a SourceMap,
    tally: &'a ReachTally,
    withheld: &'a [u8],
    is_reached: Vec<bool>,
    /// Of the current search. Each `seen` holds that of the last search to come across it.
    number: u32,
    seen_blocks: Vec<u32>,
    seen_lines: Vec<u32>,
    seen_functions: Vec<u32>,
    /// The blocks of the last search, nearest first.
    queue: Vec<usize>,
}

impl UnreachedSearch<'_> {
    fn missed_sides(&self, block: usize) -> Vec<usize> {
        let exit = &self.graph.block(block).1.exit;
        let branches = matches!(exit, BlockExit::Branch(_) | BlockExit::Switch(_));
        if !branches || self.tally.first_inputs[block].is_none() {
            return Vec::new();
        }
        let mut sides: Vec<usize> = self.graph.next[block]
            .iter()
            .map(|it| *it as usize)
            .collect();
        // With no side taken, every run has crashed before the branch.
        let has_run = sides.iter().any(|side| self.is_reached[*side]);
        sides.retain(|&side| has_run && !self.is_reached[side] && self.map.blocks[side].is_counted);
        sides.sort_unstable();
        sides.dedup();
        sides
    }

    /// `code` is that of the block's function.
    fn examine(
        &mut self,
        code: &[Instruction],
        block: usize,
        side: usize,
    ) -> Option<BlockedBranch> {
        let (module, own) = self.graph.block(block);
        let elf = &self.graph.modules[module].elf;
        let code = &code[..code.partition_point(|it| it.ip() < own.range.end)];
        let (_, missed) = self.graph.block(side);
        let condition = match &own.exit {
            BlockExit::Switch(targets) => {
                let index = targets.iter().position(|it| *it == missed.range.start)?;
                condition::of_case(elf, code, index as u64)
            }
            _ if condition::ends_persistent_loop(elf, code) => return None,
            _ => condition::of_branch(
                elf,
                code,
                own.range.start,
                missed.range.start != own.range.end,
            ),
        };
        let source = &self.map.blocks[block];
        let compare = condition.as_ref().map(|it| it.probe.address);
        let place = source.place_at(
            compare
                .filter(|it| own.range.contains(it))
                .unwrap_or(code.last()?.ip()),
        );
        // A table's jump often has no line, where the range check before it has.
        let in_function = |earlier: &usize| {
            let (other, earlier) = self.graph.block(*earlier);
            other == module && earlier.range.start >= code[0].ip()
        };
        let earlier = (0..block).rev().take_while(in_function);
        let mut earlier = earlier.filter_map(|it| self.map.blocks[it].places.last());
        let place = match (place.line, place.function) {
            (None, Some(function)) if self.map.functions[function as usize].line.is_some() => {
                earlier.next().map_or(place, |(_, place)| *place)
            }
            _ => place,
        };
        if place == SourcePlace::default() {
            return None;
        }

        let behind = self.measure(side);
        let is_check = |block: &usize| self.graph.block(*block).1.is_check;
        let is_small = behind.lines == 0 && self.queue.len() <= CHECK_BLOCKS;
        if is_small && self.queue.iter().any(is_check) {
            return None;
        }
        // A counter that stops at 1 or 255 does not tell how often.
        let is_exact = |count: &u8| *count < u8::MAX && !own.needs_flags;
        let is_as_often = self
            .withheld
            .get(block)
            .is_some_and(|it| is_exact(it) && *it >= self.tally.peaks[block]);
        Some(BlockedBranch {
            block,
            ignores_input: is_as_often && self.withheld[side] == 0,
            place,
            first_line: self.first_line(),
            behind,
            condition,
        })
    }

    /// All that can be reached from `start` without passing code that has run.
    fn measure(&mut self, start: usize) -> CodeAmount {
        self.number += 1;
        let number = self.number;
        let is_new = |seen: &mut u32| std::mem::replace(seen, number) != number;
        let mut amount = CodeAmount::default();
        self.queue.clear();
        self.queue.push(start);
        self.seen_blocks[start] = number;
        let mut done = 0;
        while let Some(&block) = self.queue.get(done) {
            done += 1;
            let (source, range) = (&self.map.blocks[block], &self.graph.block(block).1.range);
            amount.bytes += range.end - range.start;
            for line in source.lines.iter().map(|it| *it as usize) {
                let is_missed = self.tally.lines[line].inputs == 0;
                amount.lines += u32::from(is_missed && is_new(&mut self.seen_lines[line]));
            }
            for function in source.functions.iter().map(|it| *it as usize) {
                let is_missed = self.tally.functions[function].inputs == 0;
                amount.functions +=
                    u32::from(is_missed && is_new(&mut self.seen_functions[function]));
            }
            for next in self.graph.next[block].iter().map(|it| *it as usize) {
                if !self.is_reached[next] && is_new(&mut self.seen_blocks[next]) {
                    self.queue.push(next);
                }
            }
        }
        amount
    }

    /// Of the last search: its nearest unreached line, or failing that its nearest line.
    fn first_line(&self) -> Option<u32> {
        let places = self
            .queue
            .iter()
            .flat_map(|block| &self.map.blocks[*block].places);
        let mut lines = places.filter_map(|(_, place)| place.line);
        let is_missed = |line: &u32| self.tally.lines[*line as usize].inputs == 0;
        lines.clone().find(is_missed).or(lines.next())
    }
}
