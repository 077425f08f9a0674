//! Several instances of one campaign, summed into one snapshot.

use crate::status::{FindingStats, Phase, RunStats, Snapshot, StageYield, Timing};

/// Work is added up. Instances share their finds, so coverage and the queue are the best one's.
pub fn of(instances: &[Snapshot]) -> Snapshot {
    let best = instances
        .iter()
        .rev()
        .max_by_key(|one| one.coverage.edges_found);
    let Some(best) = best else {
        return Snapshot::default();
    };
    let mut total = Snapshot {
        phase: phase(instances),
        runs: RunStats::default(),
        findings: FindingStats::default(),
        stages: Vec::new(),
        remote: instances.iter().find_map(|one| one.remote.clone()),
        ..best.clone()
    };
    total.target.restarts = 0;
    total.queue.found = 0;
    for one in instances {
        add_timing(&mut total.timing, &one.timing);
        add_runs(&mut total.runs, &one.runs);
        add_findings(&mut total.findings, &one.findings);
        for stage in &one.stages {
            add_stage(&mut total.stages, &stage.name, stage);
        }
        for problem in &one.problems {
            if total
                .problems
                .iter()
                .all(|known| known.what != problem.what)
            {
                total.problems.push(problem.clone());
            }
        }
        total.target.restarts = total.target.restarts.saturating_add(one.target.restarts);
        total.queue.found = total.queue.found.saturating_add(one.queue.found);
    }
    total
}

fn phase(instances: &[Snapshot]) -> Phase {
    [Phase::Fuzzing, Phase::Starting]
        .into_iter()
        .find(|phase| instances.iter().any(|one| one.phase == *phase))
        .unwrap_or(Phase::Stopped)
}

fn add_timing(total: &mut Timing, one: &Timing) {
    total.now = total.now.max(one.now);
    total.run_time_ms = total.run_time_ms.max(one.run_time_ms);
    total.last_find = total.last_find.max(one.last_find);
    total.last_crash = total.last_crash.max(one.last_crash);
    total.last_hang = total.last_hang.max(one.last_hang);
}

// Sums saturate because the figures may come from files and other hosts.
fn add_runs(total: &mut RunStats, one: &RunStats) {
    total.total = total.total.saturating_add(one.total);
    total.per_second += one.per_second;
    total.per_second_last_minute += one.per_second_last_minute;
    total.since_crash = total.since_crash.saturating_add(one.since_crash);
    total.timeout_ms = total.timeout_ms.max(one.timeout_ms);
    total.slowest_ms = total.slowest_ms.max(one.slowest_ms);
}

fn add_findings(total: &mut FindingStats, one: &FindingStats) {
    total.saved_crashes = total.saved_crashes.saturating_add(one.saved_crashes);
    total.total_crashes = total.total_crashes.saturating_add(one.total_crashes);
    total.unconfirmed_crashes = total
        .unconfirmed_crashes
        .saturating_add(one.unconfirmed_crashes);
    total.saved_hangs = total.saved_hangs.saturating_add(one.saved_hangs);
    total.total_timeouts = total.total_timeouts.saturating_add(one.total_timeouts);
    for bug in &one.bugs {
        if !total.bugs.contains(bug) {
            total.bugs.push(bug.clone());
        }
    }
}

/// Adds `stage` to the row called `name`, which is created if need be.
pub fn add_stage(rows: &mut Vec<StageYield>, name: &str, stage: &StageYield) {
    match rows.iter_mut().find(|row| row.name == name) {
        Some(row) => {
            row.runs = row.runs.saturating_add(stage.runs);
            row.finds = row.finds.saturating_add(stage.finds);
            row.time_ms = row.time_ms.saturating_add(stage.time_ms);
        }
        None => rows.push(StageYield {
            name: name.into(),
            ..*stage
        }),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn worker(runs: u64, edges: u32, bugs: &[&str]) -> Snapshot {
        let mut snapshot = Snapshot::default();
        snapshot.runs.total = runs;
        snapshot.coverage.edges_found = edges;
        snapshot.findings.bugs = bugs.iter().map(ToString::to_string).collect();
        snapshot
    }

    #[test]
    fn runs_add_up_but_shared_edges_and_bugs_count_once() {
        let total = of(&[worker(10, 7, &["a", "b"]), worker(5, 9, &["b", "c"])]);
        assert_eq!(total.runs.total, 15);
        assert_eq!(total.coverage.edges_found, 9);
        assert_eq!(total.findings.bugs, ["a", "b", "c"]);
    }
}
