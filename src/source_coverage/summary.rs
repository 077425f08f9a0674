//! Turns numbered lines and functions into results that name them.

use super::binary::debug_info::SourceLine;
use super::blockers::BlockedBranch;
use super::counted_target::CorpusInput;
use super::results::{
    Blocker, CodeLocation, FileCoverage, FunctionCoverage, InputTotals, ReachedShare,
};
use super::source_map::{SourceMap, SourcePlace};
use super::tally::ReachTally;
use super::values::ClosestRun;
use crate::target::Verdict;

pub struct Summariser<'a> {
    map: &'a SourceMap,
    tally: &'a ReachTally,
    /// The files that have code, by path.
    listed: Vec<u32>,
    /// Each file's index in `listed`.
    positions: Vec<usize>,
}

impl<'a> Summariser<'a> {
    pub fn new(map: &'a SourceMap, tally: &'a ReachTally) -> Self {
        let declarations = map.functions.iter().filter_map(|it| it.line.as_ref());
        let mut listed: Vec<u32> = map
            .lines
            .iter()
            .chain(declarations)
            .map(|it| it.file)
            .collect();
        listed.sort_unstable();
        listed.dedup();
        listed.sort_by_key(|file| &map.files[*file as usize]);
        let mut positions = vec![0; map.files.len()];
        for (position, file) in listed.iter().enumerate() {
            positions[*file as usize] = position;
        }
        Self {
            map,
            tally,
            listed,
            positions,
        }
    }

    pub fn inputs(&self) -> InputTotals {
        let verdicts = self.tally.runs.iter().map(|run| run.1);
        let count = |verdict| verdicts.clone().filter(|it| *it == verdict).count();
        let (total, timed_out) = (self.tally.runs.len(), count(Verdict::Timeout));
        InputTotals {
            total,
            crashed: total - timed_out - count(Verdict::Ok),
            timed_out,
        }
    }

    pub fn functions(&self) -> Vec<FunctionCoverage> {
        let all = self.map.functions.iter().zip(&self.tally.functions);
        let counted = all.filter(|(function, _)| function.bytes > 0);
        let mut functions = Vec::from_iter(counted.map(|(function, count)| {
            let lines = function.lines.iter();
            FunctionCoverage {
                name: function.name.clone(),
                symbol: function.symbol.clone(),
                module: function.module,
                line: function.line.map(|line| self.position(line)),
                inputs: count.inputs,
                lines: ReachedShare::of(lines.map(|line| self.tally.lines[*line as usize].inputs)),
                bytes: function.bytes,
            }
        }));
        functions.sort_by(|a, b| (a.line, &a.name).cmp(&(b.line, &b.name)));
        functions
    }

    pub fn files(&self, functions: &[FunctionCoverage]) -> Vec<FileCoverage> {
        let first_in = |file| functions.partition_point(|it| it.line < Some((file, 0)));
        let mut files =
            Vec::from_iter(
                self.listed
                    .iter()
                    .enumerate()
                    .map(|(position, file)| FileCoverage {
                        path: self.map.files[*file as usize].clone(),
                        lines: Vec::new(),
                        functions: first_in(position)..first_in(position + 1),
                    }),
            );
        for (line, count) in self.map.lines.iter().zip(&self.tally.lines) {
            let (file, line) = self.position(*line);
            files[file].lines.push((line, count.inputs));
        }
        for file in &mut files {
            file.lines.sort_unstable();
        }
        files
    }

    /// `varies` has a flag for each block.
    pub fn unstable(&self, varies: &[bool]) -> Vec<CodeLocation> {
        let mut locations = Vec::new();
        for (source, _) in self.map.blocks.iter().zip(varies).filter(|it| *it.1) {
            // Code that the compiler added has no line, and is not worth naming where others have.
            let bare = Some(source.place_at(0)).filter(|place| {
                let function = place.function.map(|it| &self.map.functions[it as usize]);
                function.is_some_and(|function| function.line.is_none())
            });
            let places = source.places.iter().map(|(_, place)| *place).chain(bare);
            locations.extend(places.map(|place| self.location(place)));
        }
        locations.sort_unstable();
        locations.dedup();
        locations
    }

    pub fn blocker(
        &self,
        branch: &BlockedBranch,
        closest: Option<ClosestRun>,
        corpus: &[CorpusInput],
    ) -> Option<Blocker> {
        let shortest = &corpus[self.tally.first_inputs[branch.block]? as usize];
        let values = closest
            .zip(branch.condition.as_ref())
            .map(|(run, condition)| {
                let input = &corpus[run.input];
                (
                    run.values(condition, &input.read().unwrap_or_default()),
                    input.path.clone(),
                )
            });
        Some(Blocker {
            location: self.location(branch.place),
            inlined_at: self.line(branch.place.inlined_at),
            ignores_input: branch.ignores_input,
            missed_line: self.line(branch.first_line),
            unreached_lines: branch.behind.lines,
            unreached_functions: branch.behind.functions,
            unreached_bytes: branch.behind.bytes,
            input: shortest.path.clone(),
            input_size: shortest.size,
            values,
        })
    }

    fn location(&self, place: SourcePlace) -> CodeLocation {
        CodeLocation {
            line: self.line(place.line),
            function: place
                .function
                .map(|it| self.map.functions[it as usize].name.clone()),
        }
    }

    fn line(&self, index: Option<u32>) -> Option<(usize, u32)> {
        Some(self.position(self.map.lines[index? as usize]))
    }

    fn position(&self, SourceLine { file, line }: SourceLine) -> (usize, u32) {
        (self.positions[file as usize], line)
    }
}
