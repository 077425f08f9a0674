//! Tells the accelerator's faults from the target's own instability.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use anyhow::Result;
use serde::Serialize;

use super::runner::{Outcome, Runner};
use crate::batch::Batch;
use crate::signals;
use crate::target::{Feature, TargetSpec, Verdict};

/// After a difference, the input runs this often without the accelerator: first in the same
/// server, then in new ones, which have other addresses.
const RERUNS: usize = 4;
const RESTARTS: usize = 32;
/// A hash table with a random seed takes some edges once in hundreds of runs, so more follow.
const LATE_RERUNS: usize = 2000;
const TIME_FOR_LATE_RERUNS: Duration = Duration::from_secs(2);
/// An input that times out only one way runs again with this many times the timeout.
const TIMEOUT_FACTOR: u32 = 10;
/// A fault that shows this often needs no more examples.
const MAX_DISAGREEMENTS: u64 = 5;

#[derive(Clone, Default, Serialize)]
pub struct Counts {
    pub inputs: u64,
    pub accelerated: u64,
    pub crashes: u64,
    /// How often each kind of sanitizer report was seen both ways.
    pub reports: BTreeMap<String, u64>,
    pub timeouts: u64,
    pub unstable: u64,
    pub disagreements: u64,
}

pub struct Comparison<'a> {
    pub accelerated: Runner,
    pub reference: Runner,
    pub counts: Counts,
    spec: &'a TargetSpec,
    timeout: Duration,
    unstable_edges: BTreeSet<Feature>,
}

impl<'a> Comparison<'a> {
    pub fn start(spec: &'a TargetSpec, timeout: Duration) -> Result<Self> {
        Ok(Self {
            accelerated: Runner::start(spec, false)?,
            reference: Runner::start(spec, true)?,
            counts: Counts::default(),
            spec,
            timeout,
            unstable_edges: BTreeSet::new(),
        })
    }

    pub fn has_seen_enough(&self) -> bool {
        self.counts.disagreements >= MAX_DISAGREEMENTS
    }

    /// Gives each disagreement in words, with its place in the batch.
    pub fn compare(&mut self, batch: &Batch) -> Result<Vec<(usize, String)>> {
        let with = self.accelerated.replay_timed(batch, self.timeout)?;
        let without = self.reference.replay_timed(batch, self.timeout)?;
        let mut disagreements = Vec::new();
        for (index, (mut with, mut without)) in with.into_iter().zip(without).enumerate() {
            if self.has_seen_enough() {
                break;
            }
            let mut alone = Batch::default();
            alone.push(batch.get(index));
            if with.timed_out() != without.timed_out() {
                with = self
                    .accelerated
                    .replay_last(&alone, TIMEOUT_FACTOR * self.timeout)?;
                without = self
                    .reference
                    .replay_last(&alone, TIMEOUT_FACTOR * self.timeout)?;
            }
            self.count(&with, &without);
            let mut suspects = differences(&with, &without);
            if suspects.is_empty() {
                continue;
            }
            let executor = &mut self.accelerated.executor;
            let timeout = TIMEOUT_FACTOR * self.timeout;
            suspects.retain(|feature| !self.unstable_edges.contains(feature));
            if !suspects.is_empty()
                && executor.unused_stack_decides(batch.get(index), &suspects, timeout)?
            {
                suspects.clear();
            }
            self.drop_unstable(&mut suspects, &alone, &without)?;
            if suspects.is_empty() || !with.is_accelerated {
                self.counts.unstable += 1;
            } else {
                self.counts.disagreements += 1;
                disagreements.push((index, describe(&suspects, &with, &without)));
            }
        }
        Ok(disagreements)
    }

    fn count(&mut self, with: &Outcome, without: &Outcome) {
        let counts = &mut self.counts;
        counts.inputs += 1;
        counts.accelerated += u64::from(with.is_accelerated);
        counts.crashes += u64::from(matches!(
            without.observation.run.verdict,
            Verdict::Crash { .. }
        ));
        counts.timeouts += u64::from(without.timed_out());
        if let Some(kind) = with
            .report
            .as_ref()
            .filter(|_| with.report == without.report)
        {
            *counts.reports.entry(kind.clone()).or_default() += 1;
        }
    }

    /// Drops the suspects that vary without the accelerator too.
    fn drop_unstable(
        &mut self,
        suspects: &mut Vec<Feature>,
        input: &Batch,
        first: &Outcome,
    ) -> Result<()> {
        let timeout = TIMEOUT_FACTOR * self.timeout;
        let restarts = RERUNS..RERUNS + RESTARTS;
        let mut late_since = None;
        for attempt in 0..restarts.end + LATE_RERUNS {
            let is_overdue = attempt >= restarts.end
                && late_since.get_or_insert_with(Instant::now).elapsed() > TIME_FOR_LATE_RERUNS;
            if suspects.is_empty() || is_overdue || signals::stop_requested() {
                break;
            }
            let again = match restarts.contains(&attempt) {
                true => Runner::start(self.spec, true)?.replay_last(input, timeout)?,
                false => self.reference.replay_last(input, timeout)?,
            };
            let varied = differences(&again, first);
            if varied.contains(&Feature::Ending) {
                suspects.clear();
            } else {
                self.unstable_edges.extend(varied);
                suspects.retain(|feature| !self.unstable_edges.contains(feature));
            }
        }
        Ok(())
    }
}

fn differences(one: &Outcome, other: &Outcome) -> Vec<Feature> {
    let mut features = one.observation.differences(&other.observation);
    if one.report != other.report && !one.timed_out() && !features.contains(&Feature::Ending) {
        features.insert(0, Feature::Ending);
    }
    features
}

fn describe(suspects: &[Feature], with: &Outcome, without: &Outcome) -> String {
    let Some(&Feature::Edge(edge)) = suspects.first() else {
        return format!(
            "{} with the accelerator, {} without",
            with.ending(),
            without.ending()
        );
    };
    let [with, without] = [with, without].map(|it| it.observation.trace[edge]);
    format!(
        "edge {edge} has the count {with} with the accelerator, {without} without; edges that differ in all: {}",
        suspects.len()
    )
}
