//! The JSON of `--json` and `rfuzz status --json`.
//!
//! These records are a promised format, described in `docs/reference/output.md`, and so are kept apart from
//! [`Snapshot`], which may change. Fields may be added; none is renamed or removed.

use std::time::Duration;

use serde::Serialize;

use super::lines::Interval;
use super::view::{Message, View};
use super::{Output, Summary, stdout};
use crate::log::{Level, is_active};
use crate::status::{Snapshot, totals};

pub const VERSION: u32 = 1;
const INTERVAL: Duration = Duration::from_secs(1);

/// The figures of one instance, or the total of several. Names follow `fuzzer_stats`.
#[derive(Serialize)]
pub struct Figures<'a> {
    phase: &'static str,
    time: u64,
    run_time: f64,
    execs_done: u64,
    execs_per_sec: f64,
    cycles_done: u64,
    corpus_count: u32,
    corpus_favored: u32,
    corpus_found: u32,
    corpus_imported: u32,
    pending_total: u32,
    pending_favs: u32,
    edges_found: u32,
    total_edges: u32,
    stability: f64,
    saved_crashes: u32,
    saved_hangs: u32,
    bugs: &'a [String],
    last_find: Option<u64>,
    last_crash: Option<u64>,
    last_hang: Option<u64>,
    accelerator: Option<&'a str>,
    fallback_reason: Option<&'a str>,
    store_trouble: Option<&'a str>,
    problems: &'a [crate::problem::Problem],
}

impl<'a> Figures<'a> {
    pub fn of(snapshot: &'a Snapshot) -> Self {
        let Snapshot {
            timing,
            queue,
            coverage,
            findings,
            target,
            ..
        } = snapshot;
        let moment = |time: u64| (time > 0).then_some(time);
        let rounded = |number: f64| (number * 100.0).round() / 100.0;
        Self {
            phase: snapshot.phase.name(),
            time: timing.now,
            run_time: timing.run_time_ms as f64 / 1000.0,
            execs_done: snapshot.runs.total,
            execs_per_sec: rounded(snapshot.runs.per_second),
            cycles_done: snapshot.progress.cycles,
            corpus_count: queue.count,
            corpus_favored: queue.favored,
            corpus_found: queue.found,
            corpus_imported: queue.imported,
            pending_total: queue.pending,
            pending_favs: queue.pending_favored,
            edges_found: coverage.edges_found,
            total_edges: coverage.total_edges,
            stability: rounded(coverage.stability_percent()),
            saved_crashes: findings.saved_crashes,
            saved_hangs: findings.saved_hangs,
            bugs: &findings.bugs,
            last_find: moment(timing.last_find),
            last_crash: moment(timing.last_crash),
            last_hang: moment(timing.last_hang),
            accelerator: Some(target.accelerator.name()).filter(|mode| !mode.is_empty()),
            fallback_reason: target.fallback_reason.as_deref(),
            problems: &snapshot.problems,
            store_trouble: snapshot
                .remote
                .as_ref()
                .and_then(|link| link.trouble.as_deref()),
        }
    }
}

#[derive(Serialize)]
struct Instance<'a> {
    name: &'a str,
    pid: u32,
    #[serde(flatten)]
    figures: Figures<'a>,
}

#[derive(Serialize)]
struct Campaign<'a> {
    #[serde(flatten)]
    total: Figures<'a>,
    instances: Vec<Instance<'a>>,
}

impl<'a> Campaign<'a> {
    fn new(total: &'a Snapshot, instances: &'a [Snapshot]) -> Self {
        let instance = |one: &'a Snapshot| Instance {
            name: &one.instance,
            pid: one.pid,
            figures: Figures::of(one),
        };
        Self {
            total: Figures::of(total),
            instances: instances.iter().map(instance).collect(),
        }
    }
}

#[derive(Serialize)]
#[serde(tag = "type", rename_all = "snake_case")]
enum Record<'a> {
    Message {
        level: &'static str,
        text: &'a str,
    },
    Status(Campaign<'a>),
    Summary {
        #[serde(flatten)]
        campaign: Campaign<'a>,
        output: String,
        replay: Option<&'a str>,
    },
}

impl Record<'_> {
    fn to_line(&self) -> String {
        #[derive(Serialize)]
        struct Versioned<'a> {
            #[serde(flatten)]
            record: &'a Record<'a>,
            version: u32,
        }
        to_line(&Versioned {
            record: self,
            version: VERSION,
        })
    }
}

/// One line of JSON with no character that a terminal would act on.
pub fn to_line(value: &impl Serialize) -> String {
    let mut line = String::new();
    // Plain records with string keys always serialise.
    for character in serde_json::to_string(value).unwrap_or_default().chars() {
        if is_active(character) {
            line += &format!("\\u{:04x}", u32::from(character));
        } else {
            line.push(character);
        }
    }
    line + "\n"
}

/// The `status` record for these instances.
pub fn status_line(instances: &[Snapshot]) -> String {
    Record::Status(Campaign::new(&totals::of(instances), instances)).to_line()
}

pub(super) struct JsonLines {
    pace: Interval,
}

impl Default for JsonLines {
    fn default() -> Self {
        Self {
            pace: Interval::new(INTERVAL),
        }
    }
}

impl Output for JsonLines {
    fn update(&mut self, view: &View, news: &[Message]) {
        for Message { level, text } in news {
            let level = match level {
                Level::Debug => "debug",
                Level::Info => "info",
                Level::Warning => "warning",
            };
            stdout::write(Record::Message { level, text }.to_line());
        }
        if view.has_figures() && self.pace.is_due() {
            stdout::write(status_line(&view.workers));
        }
    }

    fn close(&mut self, summary: Option<&Summary>) {
        let Some(summary) = summary else { return };
        let total = totals::of(&summary.snapshots);
        let record = Record::Summary {
            campaign: Campaign::new(&total, &summary.snapshots),
            output: summary.output.to_string_lossy().into_owned(),
            replay: summary.replay.as_deref(),
        };
        stdout::write(record.to_line());
    }
}
