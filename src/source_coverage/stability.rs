//! Finds the blocks whose counts differ between runs of one input.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::Result;
use xxhash_rust::xxh3::xxh3_64;

use super::counted_target::{CorpusInput, CountedTarget, check_for_stop};
use crate::coverage::{bucket, hits};
use crate::target::Verdict;

/// How many inputs are repeated of those that ran differently in the two passes, and of the rest.
const SUSPECTS: usize = 48;
const OTHERS: usize = 16;
/// How often each input is run in a row, in each round. Rounds show what other inputs leave behind.
const ROUNDS: [usize; 2] = [5, 3];

/// Where any other run was cut short depends on the load.
pub fn is_complete(verdict: Verdict) -> bool {
    matches!(verdict, Verdict::Ok | Verdict::Crash { .. })
}

/// Leaves out the blocks in `ignored`, and as a campaign does, differences within a bucket.
pub fn hash(counters: &[u8], ignored: &[bool]) -> u64 {
    let counted = hits(counters).filter(|(block, _)| ignored.get(*block as usize) == Some(&false));
    counted.fold(0, |hash: u64, (block, count)| {
        let word = u64::from(block) << 8 | u64::from(bucket(count));
        (hash.rotate_left(23) ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15)
    })
}

/// An input to run again and again.
pub struct RepeatedInput {
    pub input: usize,
    /// From a run that was long enough ago to show what depends on the clock.
    pub counters: Option<Vec<u8>>,
}

/// A sample of the inputs that ran differently in the two passes.
#[derive(Default)]
pub struct Suspects(BTreeMap<u64, RepeatedInput>);

impl Suspects {
    pub fn add(&mut self, input: usize, counters: &[u8]) {
        let counters = Some(counters.to_vec());
        // The sample has the lowest hashes, which spreads it over the corpus.
        self.0.insert(
            xxh3_64(&input.to_le_bytes()),
            RepeatedInput { input, counters },
        );
        self.trim();
    }

    pub fn merge(&mut self, other: Self) {
        self.0.extend(other.0);
        self.trim();
    }

    fn trim(&mut self) {
        while self.0.len() > SUSPECTS {
            self.0.pop_last();
        }
    }

    /// With others that are spread evenly over `inputs`.
    pub fn with_others(self, inputs: &[usize]) -> Vec<RepeatedInput> {
        let mut sample = Vec::from_iter(self.0.into_values());
        let count = inputs.len().min(SUSPECTS + OTHERS - sample.len());
        for input in (0..count).map(|index| inputs[index * inputs.len() / count]) {
            if sample.iter().all(|chosen| chosen.input != input) {
                sample.push(RepeatedInput {
                    input,
                    counters: None,
                });
            }
        }
        sample
    }
}

pub fn run_count(inputs: usize) -> usize {
    inputs * ROUNDS.iter().sum::<usize>()
}

/// One flag for each block. The first and last runs of a process may differ in `occasional`.
pub fn varying_blocks(
    target: &CountedTarget,
    corpus: &[CorpusInput],
    sample: Vec<RepeatedInput>,
    occasional: &[bool],
    timeout: Duration,
    advance: &dyn Fn(),
) -> Result<Vec<bool>> {
    let mut executor = target.start_plain()?;
    let is_persistent = executor.info().is_persistent;
    let mut varies = vec![false; occasional.len()];
    // Each with its last counters, and whether those may include start-up code.
    let mut inputs = Vec::from_iter(sample.into_iter().filter_map(|it| {
        Some((
            corpus[it.input].read()?,
            it.counters.map(|counters| (counters, true)),
        ))
    }));
    let mut is_new_process = true;
    for repeats in ROUNDS {
        for (input, earlier) in &mut inputs {
            for _ in 0..repeats {
                let run = executor.run(input, timeout)?;
                check_for_stop()?;
                advance();
                let has_ended = run.verdict != Verdict::Ok || run.exit_code.is_some();
                let is_first = std::mem::replace(&mut is_new_process, has_ended);
                if !is_complete(run.verdict) {
                    break;
                }
                let counters = target.counters_in(executor.trace());
                let has_startup = is_persistent && (is_first || has_ended);
                let replaced = earlier.replace((counters.to_vec(), has_startup));
                let Some((before, had_startup)) = replaced.filter(|it| it.0 != counters) else {
                    continue;
                };
                for (block, varies) in varies.iter_mut().enumerate() {
                    let is_comparable = !(occasional[block] && (has_startup || had_startup));
                    *varies |= is_comparable && bucket(before[block]) != bucket(counters[block]);
                }
            }
        }
    }
    Ok(varies)
}
