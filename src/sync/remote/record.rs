//! A host's status record: a stored format, and so kept apart from the screen's snapshot.

use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::status::{Phase, Snapshot, totals};
use crate::store::read;

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct HostRecord {
    pub banner: String,
    pub stopped: bool,
    /// The next record comes within this time, unless the host has stopped.
    pub interval_s: u64,
    pub workers: u32,
    pub run_time_s: u64,
    pub runs: u64,
    pub runs_per_second: f64,
    pub queue: u32,
    pub edges_found: u32,
    pub total_edges: u32,
    pub unstable_edges: u32,
    pub crashes: u32,
    pub hangs: u32,
    pub last_find: u64,
    pub last_crash: u64,
}

impl HostRecord {
    /// Sums up the instances under `root`. `own` is the one with the link.
    pub fn gather(root: &Path, own: &Snapshot, interval_s: u64) -> Self {
        let siblings = read::instances(root).unwrap_or_default();
        let siblings = siblings
            .iter()
            .filter(|one| one.name != own.instance && one.dir != root);
        let instances: Vec<_> = siblings.filter_map(figures).chain([own.clone()]).collect();
        let total = totals::of(&instances);
        let running = instances.iter().filter(|one| one.phase != Phase::Stopped);
        let stopped = own.phase == Phase::Stopped;
        Self {
            banner: total.banner.chars().take(200).collect(),
            stopped,
            interval_s,
            workers: if stopped {
                instances.len()
            } else {
                running.count()
            } as u32,
            run_time_s: total.timing.run_time_ms / 1000,
            runs: total.runs.total,
            runs_per_second: Some(total.runs.per_second.round())
                .filter(|speed| speed.is_finite() && !stopped)
                .unwrap_or(0.0),
            queue: total.queue.count,
            edges_found: total.coverage.edges_found,
            total_edges: total.coverage.total_edges,
            unstable_edges: total.coverage.unstable_edges,
            crashes: total.findings.saved_crashes,
            hangs: total.findings.saved_hangs,
            last_find: total.timing.last_find,
            last_crash: total.timing.last_crash,
        }
    }

    pub fn to_snapshot(&self, host: &str, written: u64, alive: bool) -> Snapshot {
        let mut snapshot = Snapshot {
            instance: host.to_owned(),
            banner: crate::log::harmless(&self.banner),
            phase: if alive {
                Phase::Fuzzing
            } else {
                Phase::Stopped
            },
            ..Snapshot::default()
        };
        snapshot.timing.now = written;
        snapshot.timing.run_time_ms = self.run_time_s.saturating_mul(1000);
        snapshot.timing.last_find = self.last_find;
        snapshot.timing.last_crash = self.last_crash;
        snapshot.runs.total = self.runs;
        if alive {
            snapshot.runs.per_second = self.runs_per_second;
            snapshot.runs.per_second_last_minute = self.runs_per_second;
        }
        snapshot.queue.count = self.queue;
        snapshot.coverage.edges_found = self.edges_found;
        snapshot.coverage.total_edges = self.total_edges;
        snapshot.coverage.unstable_edges = self.unstable_edges;
        snapshot.findings.saved_crashes = self.crashes;
        snapshot.findings.saved_hangs = self.hangs;
        snapshot
    }
}

/// A killed instance's files still say that it is fuzzing.
fn figures(instance: &read::Instance) -> Option<Snapshot> {
    let mut snapshot = instance.snapshot()?;
    if instance.is_running() {
        snapshot.phase = Phase::Fuzzing;
    } else {
        snapshot.phase = Phase::Stopped;
        snapshot.runs.per_second = 0.0;
    }
    Some(snapshot)
}
