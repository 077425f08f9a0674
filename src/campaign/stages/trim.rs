//! Removes the parts of an entry that do not change its trace.

use std::ops::Range;
use std::time::Duration;

use anyhow::Result;

use super::stage::{Stage, Turn, stage_if};
use crate::batch::Batch;
use crate::campaign::evaluator::{Evaluator, Need, Source};
use crate::campaign::mutators::Mutators;
use crate::config::{Config, Technique};

const MIN_LEN: usize = 5;
const MIN_BLOCK: usize = 4;
const FIRST_PASS_BLOCKS: usize = 16;
const LAST_PASS_BLOCKS: usize = 1024;
/// Cuts are tried several at a time, on the guess that they fail, for as long as a wake-up takes.
const GUESSING_TIME: Duration = Duration::from_micros(150);
const MAX_GUESSES: usize = 32;

/// AFL's sequence of cuts: blocks that halve from pass to pass, never the first of a pass.
#[derive(Clone, Copy)]
struct Cuts {
    block: usize,
    position: usize,
}

impl Cuts {
    fn new(len: usize) -> Self {
        let block = (len.next_power_of_two() / FIRST_PASS_BLOCKS).max(MIN_BLOCK);
        Self {
            block,
            position: block,
        }
    }

    /// The next range to remove from an input that now has `len` bytes.
    fn next(&mut self, len: usize) -> Option<Range<usize>> {
        while self.position >= len {
            if self.block / 2 < (len.next_power_of_two() / LAST_PASS_BLOCKS).max(MIN_BLOCK) {
                return None;
            }
            self.block /= 2;
            self.position = self.block;
        }
        let start = self.position;
        self.position += self.block;
        Some(start..self.position.min(len))
    }
}

pub fn favored(config: &Config) -> Option<Box<dyn Stage>> {
    stage_if(is_wanted(config), Trim::Favored)
}

pub fn classic(config: &Config) -> Option<Box<dyn Stage>> {
    stage_if(is_wanted(config), Trim::Classic)
}

fn is_wanted(config: &Config) -> bool {
    config.search.uses(Technique::Trim) && !config.target.uninstrumented
}

#[derive(PartialEq, Eq)]
enum Trim {
    /// Tries several cuts at once, and queues what they find.
    Favored,
    /// Trims every entry, one cut at a time, and queues nothing.
    Classic,
}

impl Stage for Trim {
    fn is_due(&mut self, _: &Turn, evaluator: &Evaluator, mutators: &Mutators) -> bool {
        let entry = evaluator.entry();
        !entry.done.trim
            && !mutators.harness_replaces_havoc()
            && (entry.standing.favored || *self == Self::Classic)
    }

    fn run(
        &mut self,
        turn: &mut Turn,
        evaluator: &mut Evaluator,
        mutators: &mut Mutators,
    ) -> Result<()> {
        evaluator.entry_mut().done.trim = true;
        evaluator.enter("trim");
        let before = turn.data.len();
        let hash = evaluator.entry_hash(&turn.data)?;
        let trimmed = match trim_by_plugins(&turn.data, hash, evaluator)? {
            Some(trimmed) => trimmed,
            None if before < MIN_LEN => return Ok(()),
            None => self.cut(turn, hash, evaluator, &mut mutators.batch)?,
        };
        if trimmed[..] != turn.data[..]
            && let Some(data) = evaluator.replace_entry(&trimmed, hash)?
        {
            turn.data = data;
        }
        evaluator.show(|snapshot| {
            snapshot.queue.bytes_before_trim += before as u64;
            snapshot.queue.bytes_after_trim += turn.data.len() as u64;
        });
        Ok(())
    }
}

impl Trim {
    fn cut(
        &self,
        turn: &Turn,
        hash: u64,
        evaluator: &mut Evaluator,
        batch: &mut Batch,
    ) -> Result<Vec<u8>> {
        let guesses = match self {
            Self::Favored => evaluator.runs_in(GUESSING_TIME).clamp(1, MAX_GUESSES),
            Self::Classic => 1,
        };
        let start = evaluator.spent();
        let mut data = turn.data.to_vec();
        let (mut cuts, mut tried, mut candidate) = (Cuts::new(data.len()), Vec::new(), Vec::new());
        while evaluator.since(start).time < turn.time_limit() {
            batch.clear();
            tried.clear();
            while batch.len() < guesses
                && !batch.is_full()
                && let Some(range) = cuts.next(data.len())
            {
                if data.len() - range.len() >= turn.search.min_len {
                    candidate.clear();
                    candidate.extend_from_slice(&data[..range.start]);
                    candidate.extend_from_slice(&data[range.end..]);
                    batch.push(&candidate);
                    tried.push(Cuts {
                        position: range.start,
                        ..cuts
                    });
                }
            }
            let Some(last) = tried.last() else { break };
            evaluator.show_progress(last.position, data.len());
            let source = |index: usize| Source::at(tried[index].position);
            let harmless = match self {
                Self::Favored => {
                    evaluator.evaluate(batch, Need::Hashes, source)?;
                    evaluator.hashes().iter().position(|&other| other == hash)
                }
                Self::Classic => (evaluator.probe(batch.get(0), source(0))? == hash).then_some(0),
            };
            if let Some(harmless) = harmless {
                batch.get(harmless).clone_into(&mut data);
                cuts = tried[harmless];
            }
        }
        Ok(data)
    }
}

/// None if no custom mutator trims.
fn trim_by_plugins(input: &[u8], hash: u64, evaluator: &mut Evaluator) -> Result<Option<Vec<u8>>> {
    let mut trimmed = None;
    for index in 0..evaluator.hooks().plugins.len() {
        if !evaluator.hooks().plugins[index].trims() {
            continue;
        }
        let data = trimmed.get_or_insert_with(|| input.to_vec());
        let (mut step, steps) = (0, evaluator.hooks().plugins[index].init_trim(data)?);
        while step < steps {
            evaluator.checkpoint()?;
            evaluator.show_progress(step, steps);
            let candidate = evaluator.hooks().plugins[index].trim()?.to_vec();
            let success =
                !candidate.is_empty() && evaluator.probe(&candidate, Source::at(step))? == hash;
            if success {
                *data = candidate;
            }
            step = evaluator.hooks().plugins[index].post_trim(success)?;
        }
    }
    Ok(trimmed)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn cuts(len: usize) -> Vec<Range<usize>> {
        let mut cuts = Cuts::new(len);
        std::iter::from_fn(|| cuts.next(len)).collect()
    }

    #[test]
    fn a_short_input_is_cut_in_fours_after_its_first_block() {
        assert_eq!(cuts(14), [4..8, 8..12, 12..14]);
    }

    #[test]
    fn cuts_that_have_ended_stay_ended() {
        let mut cuts = Cuts::new(14);
        while cuts.next(14).is_some() {}
        assert_eq!(cuts.next(14), None);
    }

    #[test]
    fn blocks_halve_from_a_sixteenth_to_a_thousandth() {
        // Seven passes, of 16, 32, ... 1024 blocks, each less its first.
        assert_eq!(cuts(8192).len(), 2032 - 7);
    }
}
