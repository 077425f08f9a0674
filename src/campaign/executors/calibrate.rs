//! Runs a new input again, to time it and to find the edges that vary.

use std::time::Duration;

use anyhow::Result;

use super::Executors;
use crate::campaign::policy::Repeats;
use crate::coverage;
use crate::target::{Run, Verdict};

#[derive(Debug, Default)]
pub struct Calibration {
    /// The fastest run, which noise has touched least.
    pub time: Option<Duration>,
    pub unstable_edges: Vec<u32>,
    /// A run ended otherwise than the first. The executor still has its trace.
    pub other_ending: Option<Run>,
}

pub fn calibrate(
    executors: &mut Executors,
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
        let run = executors.run(input, timeout)?;
        if run.verdict != first_verdict {
            calibration.other_ending = Some(run);
            break;
        }
        calibration.time = Some(calibration.time.unwrap_or(Duration::MAX).min(run.duration));
        if coverage::hash(executors.trace()) != first_hash {
            calibration
                .unstable_edges
                .extend(differences(first_trace, executors.trace()));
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
