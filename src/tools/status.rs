//! `rfuzz status`: the figures of a live or finished campaign, one row for each instance or host.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use unicode_width::UnicodeWidthStr;

use super::replay::files;
use super::{Context, campaigns};
use crate::status::{Phase, Snapshot, totals, unix_now};
use crate::store::read;
use crate::sync::remote;
use crate::ui::json;
use crate::ui::text::{self, count, exact, harmless, plural};

pub const HEADINGS: [&str; 10] = [
    "name",
    "state",
    "run time",
    "runs",
    "speed",
    "edges",
    "queue",
    "crashes",
    "hangs",
    "last find",
];
/// The columns before this one hold words, and the rest figures.
const FIRST_FIGURE: usize = 2;

#[derive(clap::Args)]
pub struct StatusArgs {
    /// A campaign's output directory, or its --sync-url
    #[arg(value_name = "OUT")]
    output: PathBuf,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    /// If no AWS keys are set, get them from the machine's instance role
    #[arg(long)]
    sync_instance_role: bool,
}

pub fn run(args: StatusArgs, context: &Context) -> Result<ExitCode> {
    let (members, headline) = if remote::is_url(args.output.as_os_str()) {
        hosts(&args, context)?
    } else {
        let members: Vec<Snapshot> = read::instances(&args.output)?
            .iter()
            .map(campaigns::figures)
            .collect();
        let headline = format!(
            "{}, {} running",
            plural(members.len(), "instance", "instances"),
            running(&members)
        );
        (members, headline)
    };
    files::print(if args.json {
        json::status_line(&members)
    } else {
        describe(&members, &headline)
    })?;
    Ok(ExitCode::SUCCESS)
}

fn hosts(args: &StatusArgs, context: &Context) -> Result<(Vec<Snapshot>, String)> {
    let hosts = remote::hosts(&campaigns::remote(
        &args.output,
        args.sync_instance_role,
        context,
    ))?;
    let workers: u64 = hosts
        .iter()
        .filter(|host| host.alive)
        .map(|host| u64::from(host.workers))
        .sum();
    let members: Vec<Snapshot> = hosts
        .into_iter()
        .map(|host| campaigns::with_liveness(host.snapshot, host.alive))
        .collect();
    let headline = format!(
        "{}, {} running, with {}",
        plural(members.len(), "host", "hosts"),
        running(&members),
        plural(workers, "worker", "workers"),
    );
    Ok((members, headline))
}

fn running(members: &[Snapshot]) -> usize {
    members
        .iter()
        .filter(|member| member.phase != Phase::Stopped)
        .count()
}

fn describe(members: &[Snapshot], headline: &str) -> String {
    let total = Snapshot {
        instance: "total".into(),
        ..totals::of(members)
    };
    let now = unix_now();
    let mut rows = vec![HEADINGS.map(String::from)];
    rows.extend(members.iter().map(|member| row(member, now)));
    if members.len() > 1 {
        rows.push(row(&total, now));
    }
    let mut notes: Vec<String> = members.iter().flat_map(notes).collect();
    notes.extend(total.findings.bugs.iter().map(|bug| format!("bug: {bug}")));
    let notes: String = notes.iter().map(|note| harmless(note) + "\n").collect();
    let gap = if notes.is_empty() { "" } else { "\n" };
    let banner = if total.banner.is_empty() {
        String::new()
    } else {
        harmless(&total.banner) + ": "
    };
    format!("{banner}{headline}\n\n{}{gap}{notes}", table(&rows))
}

/// The cells under [`HEADINGS`]. An instance that has stopped shows its mean speed.
pub fn row(status: &Snapshot, now: u64) -> [String; 10] {
    let per_second = match status.phase {
        Phase::Stopped => {
            status.runs.total as f64 * 1000.0 / status.timing.run_time_ms.max(1000) as f64
        }
        _ => status.runs.per_second,
    };
    [
        text::clip(&harmless(&status.instance), 40),
        status.phase.name().into(),
        text::duration(status.timing.run_time_ms / 1000),
        count(status.runs.total),
        text::speed(per_second),
        exact(status.coverage.edges_found),
        exact(status.queue.count),
        exact(status.findings.saved_crashes),
        exact(status.findings.saved_hangs),
        text::ago(status.timing.last_find, now),
    ]
}

fn notes(status: &Snapshot) -> Vec<String> {
    let name = &status.instance;
    let fallback = status.target.fallback_reason.as_ref();
    let trouble = status
        .remote
        .as_ref()
        .and_then(|link| link.trouble.as_ref());
    let fallback = fallback.map(|reason| {
        format!(
            "{name}: accelerator {}: {reason}",
            status.target.accelerator
        )
    });
    let trouble = trouble.map(|trouble| format!("{name}: store unreachable: {trouble}"));
    let problems = (status.problems.iter()).map(|problem| format!("{name}: {}", problem.what));
    problems.chain(fallback).chain(trouble).collect()
}

fn table(rows: &[[String; 10]]) -> String {
    let widths: [usize; 10] = std::array::from_fn(|column| {
        rows.iter()
            .map(|row| row[column].width())
            .max()
            .unwrap_or(0)
    });
    let pad = |(column, cell): (usize, &String)| {
        let padding = " ".repeat(widths[column] - cell.width());
        if column < FIRST_FIGURE {
            format!("{cell}{padding}")
        } else {
            padding + cell
        }
    };
    let line = |row: &[String; 10]| {
        row.iter()
            .enumerate()
            .map(pad)
            .collect::<Vec<_>>()
            .join("  ")
            + "\n"
    };
    rows.iter().map(line).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::problem::Problem;

    #[test]
    fn what_keeps_an_instance_from_finding_bugs_is_shown() {
        let status = Snapshot {
            instance: "main".into(),
            problems: vec![Problem::new("the disk is full")],
            ..Snapshot::default()
        };
        assert!(describe(&[status], "").contains("main: the disk is full"));
    }
}
