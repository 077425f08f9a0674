//! Finds the blocks whose counts differ between runs of one input.

use std::time::Duration;

use anyhow::Result;

use super::counted_target::{CountedTarget, check_for_stop};
use crate::coverage::{bucket, hits};
use crate::target::Verdict;

/// How many inputs are repeated of those that ran differently in the two passes, and of the rest.
const SUSPECTS: usize = 48;
const OTHERS: usize = 16;
/// How often each input is run in a row, in each round. Rounds show what other inputs leave behind.
const ROUNDS: [usize; 2] = [5, 3];

/// Leaves out the blocks in `ignored`, and as a campaign does, differences within a bucket.
pub fn hash(counters: &[u8], ignored: &[bool]) -> u64 {
    let counted = hits(counters).filter(|(block, _)| ignored.get(*block as usize) == Some(&false));
    counted.fold(0, |hash: u64, (block, count)| {
        let word = u64::from(block) << 8 | u64::from(bucket(count));
        (hash.rotate_left(23) ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15)
    })
}

/// The inputs to repeat, spread evenly over each list.
pub fn sample(suspects: &[usize], others: &[usize]) -> Vec<usize> {
    let spread = |inputs: &[usize], most: usize| {
        let count = inputs.len().min(most);
        Vec::from_iter((0..count).map(|index| inputs[index * inputs.len() / count]))
    };
    let mut chosen = spread(suspects, SUSPECTS);
    chosen.extend(spread(others, SUSPECTS + OTHERS - chosen.len()));
    chosen
}

pub fn run_count(inputs: usize) -> usize {
    inputs * ROUNDS.iter().sum::<usize>()
}

/// One flag for each block. A persistent process passes `startup` in its first and last runs only.
pub fn varying_blocks(
    target: &CountedTarget,
    inputs: &[Vec<u8>],
    startup: &[bool],
    timeout: Duration,
    advance: &dyn Fn(),
) -> Result<Vec<bool>> {
    let mut executor = target.start_plain()?;
    let is_persistent = executor.info().modes.iter().any(|it| it == "persistent");
    let mut varies = vec![false; startup.len()];
    // Each input's last counters, and whether they include start-up code.
    let mut earlier: Vec<Option<(Vec<u8>, bool)>> = vec![None; inputs.len()];
    let mut is_new_process = true;
    for repeats in ROUNDS {
        for (input, earlier) in inputs.iter().zip(&mut earlier) {
            for _ in 0..repeats {
                let run = executor.run(input, timeout)?;
                check_for_stop()?;
                advance();
                let has_ended = run.verdict != Verdict::Ok || run.exit_code.is_some();
                let is_first = std::mem::replace(&mut is_new_process, has_ended);
                if matches!(run.verdict, Verdict::Timeout | Verdict::Interrupted) {
                    break;
                }
                let counters = target.counters_in(executor.trace());
                let has_startup = is_persistent && (is_first || has_ended);
                let replaced = earlier.replace((counters.to_vec(), has_startup));
                let Some((before, had_startup)) = replaced.filter(|it| it.0 != counters) else {
                    continue;
                };
                for (block, varies) in varies.iter_mut().enumerate() {
                    let is_comparable = !(startup[block] && (has_startup || had_startup));
                    *varies |= is_comparable && bucket(before[block]) != bucket(counters[block]);
                }
            }
        }
    }
    Ok(varies)
}
