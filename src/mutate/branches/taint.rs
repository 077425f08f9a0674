//! Finds the bytes on which compares depend, by changing ranges and halving those that matter.

use std::collections::VecDeque;

use anyhow::Result;

use super::goal::{Goal, GoalState};
use crate::compare::Logger;

const MAX_RUNS: usize = 768;
/// A compare that depends on more is a hash or a checksum, and no equation in a few fields.
const MAX_BYTES: usize = 32;

/// For each goal, the positions that change one of its sides, in order. Empty if they are too many.
pub fn infer(input: &[u8], goals: &[Goal], logger: &mut Logger) -> Result<Vec<Vec<usize>>> {
    let (mut tainted, mut log) = (vec![Vec::new(); goals.len()], Vec::new());
    let mut ranges = VecDeque::from_iter((!goals.is_empty()).then_some(0..input.len()));
    let is_text = input.is_ascii();
    for _ in 0..MAX_RUNS {
        let Some(range) = ranges.pop_front() else {
            break;
        };
        let mut changed = input.to_vec();
        // In text a digit stays one, so that the number around it is still read.
        changed[range.clone()].iter_mut().for_each(|byte| {
            *byte ^= if is_text && byte.is_ascii_digit() {
                1
            } else {
                0x5d
            }
        });
        logger(&changed, &mut log)?;
        let (mut has_effect, mut hides_goal) = (false, false);
        for (goal, bytes) in goals
            .iter()
            .zip(&mut tainted)
            .filter(|(_, bytes)| bytes.len() <= MAX_BYTES)
        {
            match goal.read(&log) {
                GoalState::Unequal(sides) if sides == goal.sides => {}
                GoalState::Missing => hides_goal = true,
                _ => {
                    has_effect = true;
                    bytes.extend((range.len() == 1).then_some(range.start));
                }
            }
        }
        let middle = range.start.midpoint(range.end);
        let halves = [middle..range.end, range.start..middle]
            .into_iter()
            .filter(|_| range.len() > 1);
        // A range that only hides a goal is most likely the structure that leads to it.
        if has_effect {
            halves.for_each(|half| ranges.push_front(half));
        } else if hides_goal {
            ranges.extend(halves);
        }
    }
    for bytes in &mut tainted {
        if bytes.len() > MAX_BYTES {
            bytes.clear();
        }
        bytes.sort_unstable();
    }
    Ok(tainted)
}
