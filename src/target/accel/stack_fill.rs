//! Finds out whether a run depends on uninitialised variables on the stack.
//!
//! The library serves system calls on the target's stack, so such variables hold other bytes than
//! in a fork. That is a bug of the target's, and no reason to stop rewinding.

use anyhow::Result;

use crate::target::observation::{Feature, Observation};

/// Code tends to tell these apart: false, negative, and a small count or tag.
const FILLS: [u32; 3] = [0, u32::MAX, 1];

/// Whether the contents of the unused stack decide any of `suspects`.
///
/// `run` runs the input in a new child, which fills that stack with the given word after each call.
/// No earlier run can leave anything to a new child, so a fault of rewinding never passes for this.
pub fn decides_any(
    suspects: &[Feature],
    mut run: impl FnMut(Option<u32>) -> Result<Observation>,
) -> Result<bool> {
    let unfilled = run(None)?;
    for fill in FILLS {
        let filled = run(Some(fill))?;
        let mut decided = filled.differences(&unfilled);
        decided.retain(|feature| suspects.contains(feature));
        // A flaky edge can differ between any two runs, so both sides of a difference must repeat.
        for (fill, first) in [(None, &unfilled), (Some(fill), &filled)] {
            if decided.is_empty() {
                break;
            }
            let varied = run(fill)?.differences(first);
            decided.retain(|feature| !varied.contains(feature));
        }
        if !decided.is_empty() {
            return Ok(true);
        }
    }
    Ok(false)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::target::outcome::{Run, Verdict};

    fn decides(mut takes_edge: impl FnMut(Option<u32>) -> bool) -> bool {
        let run = Run::new(Verdict::Ok, Duration::ZERO);
        let observe = |fill| Ok(Observation::new(run, &[u8::from(takes_edge(fill))]));
        decides_any(&[Feature::Edge(0)], observe).unwrap()
    }

    #[test]
    fn an_edge_that_follows_the_fill_is_decided_by_it() {
        assert!(FILLS.iter().all(|&it| decides(|fill| fill == Some(it))));
    }

    #[test]
    fn an_edge_that_one_run_takes_by_chance_is_not() {
        for lucky in 0..8 {
            let mut runs = 0..;
            assert!(!decides(|_| runs.next() == Some(lucky)), "run {lucky}");
        }
    }
}
