//! Keeps `fuzzer_stats`, `plot_data` and the JSON snapshot up to date, each at its own pace.

use std::io::ErrorKind;
use std::time::{Duration, Instant};

use anyhow::Result;

use super::directory::Directory;
use super::layout::{PLOT, STATS, STATUS};
use super::plot::{self, PlotRow};
use super::{atomic, read, records, stats};
use crate::config::Output;
use crate::status::{Phase, Snapshot};

/// Most happens in the first minute, and scripts watch it closely.
const EARLY: Duration = Duration::from_secs(60);
const EARLY_INTERVAL: Duration = Duration::from_secs(1);
const LATER_INTERVAL: Duration = Duration::from_secs(5);

pub struct Reporter {
    command_line: String,
    stats_interval: Option<Duration>,
    started: Instant,
    snapshot_pace: Pace,
    stats_pace: Pace,
    plot_pace: Pace,
}

impl Reporter {
    pub fn new(directory: &Directory, output: &Output) -> Result<Self> {
        prepare_plot(directory)?;
        let words = output.command_line.join(" ".as_ref());
        Ok(Self {
            command_line: words.to_string_lossy().into_owned(),
            stats_interval: output.stats_interval,
            started: Instant::now(),
            snapshot_pace: Pace::default(),
            stats_pace: Pace::default(),
            plot_pace: Pace::default(),
        })
    }

    pub fn update(&mut self, directory: &Directory, status: &Snapshot) -> Result<()> {
        let is_early = self.started.elapsed() < EARLY;
        let interval = if is_early {
            EARLY_INTERVAL
        } else {
            LATER_INTERVAL
        };
        // Tools take the appearance of fuzzer_stats for the end of the dry run.
        let is_fuzzing = status.phase != Phase::Starting && has_counts(status);
        let stats_due = is_fuzzing
            && self
                .stats_pace
                .take(self.stats_interval.unwrap_or(interval));
        // The snapshot is never the older of the two, or readers would take it for stale.
        if self.snapshot_pace.take(interval) || stats_due {
            self.snapshot_pace.restart();
            records::save(directory, STATUS, status)?;
        }
        if stats_due {
            self.write_stats(directory, status)?;
        }
        if is_fuzzing && self.plot_pace.take(interval) {
            append_row(directory, status)?;
        }
        Ok(())
    }

    pub fn finish(&mut self, directory: &Directory, status: &Snapshot) -> Result<()> {
        records::save(directory, STATUS, status)?;
        if has_counts(status) {
            self.write_stats(directory, status)?;
            append_row(directory, status)?;
        }
        Ok(())
    }

    fn write_stats(&self, directory: &Directory, status: &Snapshot) -> Result<()> {
        directory.replace(STATS, stats::render(status, &self.command_line).as_bytes())
    }
}

/// afl-whatsup divides by both.
fn has_counts(status: &Snapshot) -> bool {
    status.runs.total > 0 && status.queue.count > 0
}

/// Leaves a file that has our header and ends with a whole row.
fn prepare_plot(directory: &Directory) -> Result<()> {
    let text = read::bounded(&directory.join(PLOT), u64::MAX).unwrap_or_default();
    if text.starts_with(plot::HEADER.as_bytes()) && text.ends_with(b"\n") {
        return Ok(());
    }
    let normal = plot::normalise(&String::from_utf8_lossy(&text));
    directory.replace(PLOT, normal.as_bytes())
}

fn append_row(directory: &Directory, status: &Snapshot) -> Result<()> {
    let row = PlotRow::of(status).render();
    directory.write(PLOT, |path| match atomic::append(path, row.as_bytes()) {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            atomic::create(path, [plot::HEADER, &row].concat().as_bytes())
        }
        result => result,
    })
}

/// Lets something happen at once, and then no more often than an interval allows.
#[derive(Default)]
pub struct Pace(Option<Instant>);

impl Pace {
    pub fn take(&mut self, interval: Duration) -> bool {
        let is_due = self.0.is_none_or(|last| last.elapsed() >= interval);
        if is_due {
            self.restart();
        }
        is_due
    }

    fn restart(&mut self) {
        self.0 = Some(Instant::now());
    }
}
