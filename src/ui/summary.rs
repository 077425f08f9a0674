//! The few lines that close a campaign: what was done, what was found and what to do next.

use std::fmt;
use std::path::PathBuf;

use super::text::{self, crashes_and_bugs, harmless, plural};
use crate::shell;
use crate::status::{AcceleratorMode, Snapshot, totals};

/// `rfuzz triage` lists the rest.
const LISTED_BUGS: usize = 10;

#[derive(Clone, Debug)]
pub struct Summary {
    /// One for each worker.
    pub snapshots: Vec<Snapshot>,
    /// `-o`.
    pub output: PathBuf,
    /// A shell command that replays one of the crashes.
    pub replay: Option<String>,
}

impl Summary {
    fn rows(&self, total: &Snapshot) -> Vec<(&'static str, String)> {
        let bugs = &total.findings.bugs;
        let output = shell::quote(&self.output);
        let mut rows = vec![
            ("runs", runs(total)),
            ("coverage", coverage(total)),
            ("found", found(total)),
        ];
        rows.extend(
            bugs.iter()
                .take(LISTED_BUGS)
                .map(|bug| ("bug", harmless(bug))),
        );
        if bugs.len() > LISTED_BUGS {
            rows.push(("", format!("and {} more", bugs.len() - LISTED_BUGS)));
        }
        for problem in &total.problems {
            rows.push(("problem", harmless(&problem.what)));
            rows.extend(problem.cure.iter().map(|cure| ("try", harmless(cure))));
        }
        rows.push(("output", output.clone()));
        if total.findings.saved_crashes > 0 {
            rows.extend(
                self.replay
                    .iter()
                    .map(|command| ("replay", harmless(command))),
            );
            rows.push(("details", format!("rfuzz triage {output}")));
        }
        rows
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let total = totals::of(&self.snapshots);
        if total.runs.total == 0 {
            return writeln!(out, "\nStopped before the first run");
        }
        // Rounded, since `-V` also counts the moment that the target takes to start.
        let time = text::duration(total.timing.run_time_ms.saturating_add(500) / 1000);
        write!(out, "\nFuzzed {} for {time}", harmless(&total.banner))?;
        if self.snapshots.len() > 1 {
            write!(out, " with {} workers", self.snapshots.len())?;
        }
        writeln!(out)?;
        for (label, value) in self.rows(&total) {
            writeln!(out, "  {label:<9} {value}")?;
        }
        Ok(())
    }
}

fn runs(total: &Snapshot) -> String {
    let seconds = total.timing.run_time_ms.max(1) as f64 / 1000.0;
    let speed = text::speed(total.runs.total as f64 / seconds);
    let runs = format!("{} at {speed}", text::exact(total.runs.total));
    match total.target.accelerator {
        AcceleratorMode::Unknown => runs,
        mode => format!("{runs}, accelerator {mode}"),
    }
}

fn coverage(total: &Snapshot) -> String {
    let (edges, all) = (total.coverage.edges_found, total.coverage.total_edges);
    format!(
        "{} ({}), {} in the queue",
        plural(edges, "edge", "edges"),
        text::percent(edges, all),
        plural(total.queue.count, "input", "inputs"),
    )
}

fn found(total: &Snapshot) -> String {
    let findings = &total.findings;
    let hangs = plural(findings.saved_hangs, "hang", "hangs");
    let found = format!("{}, {hangs}", crashes_and_bugs(findings));
    match findings.unconfirmed_crashes {
        0 => found,
        count => format!(
            "{found}, {} in unconfirmed/",
            plural(count, "crash", "crashes")
        ),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn summary(runs: u64, run_time_ms: u64) -> String {
        let mut snapshot = Snapshot {
            banner: "./target".into(),
            ..Snapshot::default()
        };
        (snapshot.runs.total, snapshot.timing.run_time_ms) = (runs, run_time_ms);
        let summary = Summary {
            snapshots: vec![snapshot],
            output: "out".into(),
            replay: None,
        };
        summary.to_string()
    }

    #[test]
    fn the_time_is_rounded_to_the_nearest_second() {
        assert!(summary(1, 9_970).contains("Fuzzed ./target for 10s\n"));
    }

    #[test]
    fn a_campaign_that_never_ran_has_no_figures() {
        assert_eq!(summary(0, 0), "\nStopped before the first run\n");
    }
}
