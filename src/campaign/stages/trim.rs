//! Removes the parts of an entry that do not change its trace.

use std::ops::Range;
use std::time::Duration;

use anyhow::Result;

use crate::batch::Batch;
use crate::campaign::lab::{Lab, Need, Source, Subject};
use crate::campaign::plugins;
use crate::coverage;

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

/// Trims an entry once in its life, for at most `time`, and updates the subject and its file.
pub fn run(lab: &mut Lab, subject: &mut Subject, batch: &mut Batch, time: Duration) -> Result<()> {
    if std::mem::replace(&mut lab.queue.corpus[subject.index].done.trim, true) {
        return Ok(());
    }
    lab.enter("trim");
    let trimmed = match plugins::trim(lab, subject)? {
        Some(trimmed) => trimmed,
        None if subject.data.len() < MIN_LEN => return Ok(()),
        None => cut(lab, subject, batch, time)?,
    };
    let before = subject.data.len();
    if trimmed[..] != subject.data[..] {
        adopt(lab, subject, &trimmed)?;
    }
    let queue = &mut lab.monitor.snapshot.queue;
    queue.bytes_before_trim += before as u64;
    queue.bytes_after_trim += subject.data.len() as u64;
    Ok(())
}

fn cut(lab: &mut Lab, subject: &Subject, batch: &mut Batch, time: Duration) -> Result<Vec<u8>> {
    let search = &lab.config.search;
    let guesses = if search.classic {
        1
    } else {
        lab.runs_in(GUESSING_TIME).clamp(1, MAX_GUESSES)
    };
    let (start, hash) = (lab.tally(), lab.queue.corpus[subject.index].hash);
    let mut data = subject.data.to_vec();
    let (mut cuts, mut tried, mut candidate) = (Cuts::new(data.len()), Vec::new(), Vec::new());
    while lab.since(start).time < time {
        batch.clear();
        tried.clear();
        while batch.len() < guesses && !batch.is_full() {
            let Some(range) = cuts.next(data.len()) else {
                break;
            };
            if data.len() - range.len() >= search.min_len {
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
        lab.monitor.show_progress(last.position, data.len());
        let source = |index: usize| Source::at(tried[index].position);
        let harmless = if search.classic {
            // AFL queues nothing while it trims.
            (lab.probe(batch.get(0), source(0))? == hash).then_some(0)
        } else {
            lab.try_batch(batch, Need::Hashes, source)?;
            lab.hashes().iter().position(|&other| other == hash)
        };
        if let Some(harmless) = harmless {
            batch.get(harmless).clone_into(&mut data);
            cuts = tried[harmless];
        }
    }
    Ok(data)
}

/// Runs the shorter input once more, as the file must not lose coverage to a fluke.
fn adopt(lab: &mut Lab, subject: &mut Subject, trimmed: &[u8]) -> Result<()> {
    let run = lab.runner.run(trimmed, lab.runner.timeouts.calibration())?;
    let entry = &lab.queue.corpus[subject.index];
    if lab.is_expected(run.verdict) && coverage::hash(lab.runner.trace()) == entry.hash {
        lab.store.replace_entry(entry.id, trimmed)?;
        lab.imports.peers.note_own(trimmed);
        lab.queue
            .corpus
            .shorten(subject.index, trimmed.len(), lab.runner.trace());
        subject.data = lab.queue.remember(subject.index, trimmed);
    }
    Ok(())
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
