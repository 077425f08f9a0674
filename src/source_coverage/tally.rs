//! Counts the inputs that reach each block, line and function.

use super::counted_target::CountedRun;
use super::source_map::SourceMap;
use crate::coverage::hits;
use crate::target::Verdict;

#[derive(Clone, Copy, Default)]
pub struct InputCount {
    pub inputs: u32,
    /// So that an input counts once for a line that has several blocks.
    last_run: u32,
}

impl InputCount {
    #[inline]
    fn add(&mut self, run: u32) {
        self.inputs += u32::from(self.last_run != run);
        self.last_run = run;
    }
}

pub struct ReachTally {
    /// For each block, the first input in the corpus that reaches it.
    pub first_inputs: Vec<Option<u32>>,
    /// For each block, its highest count in one run.
    pub peaks: Vec<u8>,
    pub lines: Vec<InputCount>,
    pub functions: Vec<InputCount>,
    /// Each input that ran, how it ended, and a hash of its counters.
    pub runs: Vec<(usize, Verdict, u64)>,
}

impl ReachTally {
    pub fn new(map: &SourceMap) -> Self {
        Self {
            first_inputs: vec![None; map.blocks.len()],
            peaks: vec![0; map.blocks.len()],
            lines: vec![InputCount::default(); map.lines.len()],
            functions: vec![InputCount::default(); map.functions.len()],
            runs: Vec::new(),
        }
    }

    /// The runs must come in the order of the corpus.
    pub fn add(&mut self, map: &SourceMap, run: &CountedRun, hash: u64) {
        self.runs.push((run.input, run.verdict, hash));
        if run.verdict == Verdict::Interrupted {
            return;
        }
        let number = self.runs.len() as u32;
        for (block, count) in hits(run.counters) {
            let Some(source) = map.blocks.get(block as usize) else {
                break;
            };
            self.first_inputs[block as usize].get_or_insert(run.input as u32);
            self.peaks[block as usize] = self.peaks[block as usize].max(count);
            for &line in &source.lines {
                self.lines[line as usize].add(number);
            }
            for &function in &source.functions {
                self.functions[function as usize].add(number);
            }
        }
    }

    pub fn merge(mut self, other: Self) -> Self {
        for (own, other) in self.first_inputs.iter_mut().zip(other.first_inputs) {
            *own = own.iter().copied().chain(other).min();
        }
        for (own, other) in self.peaks.iter_mut().zip(other.peaks) {
            *own = other.max(*own);
        }
        let counts = self.lines.iter_mut().chain(&mut self.functions);
        for (own, other) in counts.zip(other.lines.iter().chain(&other.functions)) {
            own.inputs += other.inputs;
        }
        self.runs.extend(other.runs);
        self
    }

    /// Counts a function's opening line for the inputs that entered an inlined copy too.
    pub fn add_openings(&mut self, map: &SourceMap) {
        for (function, entered) in map.functions.iter().zip(&self.functions) {
            if let Some(line) = function.opening {
                let count = &mut self.lines[line as usize].inputs;
                *count = entered.inputs.max(*count);
            }
        }
    }

    /// Counts blocks as reached by every input.
    pub fn add_to_all(&mut self, map: &SourceMap, blocks: &[bool]) {
        let all = self.runs.len() as u32;
        for (source, _) in map.blocks.iter().zip(blocks).filter(|it| *it.1) {
            for &line in &source.lines {
                self.lines[line as usize].inputs = all;
            }
            for &function in &source.functions {
                self.functions[function as usize].inputs = all;
            }
        }
    }
}
