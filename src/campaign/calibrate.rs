//! Runs a new input again, to time it and to find the edges that vary.

use std::time::Duration;

use anyhow::Result;

use super::runner::Runner;
use crate::config::Search;
use crate::coverage;
use crate::target::Verdict;

/// How many times to run an input again.
#[derive(Clone, Copy, Debug)]
pub struct Repeats {
    stable: usize,
    varying: usize,
}

impl Repeats {
    pub const NONE: Self = Self {
        stable: 0,
        varying: 0,
    };

    pub fn for_search(search: &Search) -> Self {
        match (search.classic, search.fast_calibration) {
            (true, false) => Self {
                stable: 8,
                varying: 40,
            },
            (true, true) => Self {
                stable: 3,
                varying: 40,
            },
            // An edge that varies shows itself over many finds; few runs of each will do.
            (false, false) => Self {
                stable: 1,
                varying: 7,
            },
            (false, true) => Self {
                stable: 1,
                varying: 2,
            },
        }
    }
}

#[derive(Debug, Default)]
pub struct Calibration {
    /// The fastest run, which noise has touched least.
    pub time: Option<Duration>,
    pub unstable_edges: Vec<u32>,
    /// A run ended otherwise than the first. The runner still has its trace.
    pub surprise: Option<Verdict>,
}

pub fn calibrate(
    runner: &mut Runner,
    input: &[u8],
    (first_trace, first_verdict): (&[u8], Verdict),
    repeats: Repeats,
    timeout: Duration,
) -> Result<Calibration> {
    let mut calibration = Calibration::default();
    let first_hash = coverage::hash(first_trace);
    for done in 0..repeats.varying {
        if done >= repeats.stable && calibration.unstable_edges.is_empty() {
            break;
        }
        let run = runner.run(input, timeout)?;
        if run.verdict != first_verdict {
            calibration.surprise = Some(run.verdict);
            break;
        }
        calibration.time = Some(calibration.time.unwrap_or(Duration::MAX).min(run.duration));
        if coverage::hash(runner.trace()) != first_hash {
            calibration
                .unstable_edges
                .extend(differences(first_trace, runner.trace()));
        }
    }
    calibration.unstable_edges.sort_unstable();
    calibration.unstable_edges.dedup();
    Ok(calibration)
}

fn differences<'a>(one: &'a [u8], other: &'a [u8]) -> impl Iterator<Item = u32> + 'a {
    let bucket_at =
        |trace: &[u8], edge: u32| trace.get(edge as usize).copied().map(coverage::bucket);
    (coverage::hits(one).chain(coverage::hits(other)))
        .map(|(edge, _)| edge)
        .filter(move |&edge| bucket_at(one, edge) != bucket_at(other, edge))
}
