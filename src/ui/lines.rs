//! The display for logs and pipes: messages as they come, and the figures every few seconds.

use std::fmt::Write;
use std::time::{Duration, Instant};

use super::text::{self, count, crashes_and_bugs, plural};
use super::view::{Message, View};
use super::{Output, Summary, stdout};
use crate::status::Phase;

const INTERVAL: Duration = Duration::from_secs(3);

/// Says when an interval has passed.
pub struct Interval {
    interval: Duration,
    last: Instant,
}

impl Interval {
    pub fn new(interval: Duration) -> Self {
        Self {
            interval,
            last: Instant::now(),
        }
    }

    pub fn is_due(&mut self) -> bool {
        let due = self.last.elapsed() >= self.interval;
        if due {
            self.last = Instant::now();
        }
        due
    }
}

pub struct Lines {
    describe: fn(&View) -> String,
    pace: Interval,
}

impl Lines {
    pub fn new(describe: fn(&View) -> String) -> Self {
        Self {
            describe,
            pace: Interval::new(INTERVAL),
        }
    }
}

impl Output for Lines {
    fn update(&mut self, view: &View, news: &[Message]) {
        stdout::write(news.iter().map(Message::as_line).collect::<String>());
        if view.has_figures() && self.pace.is_due() {
            stdout::write((self.describe)(view));
        }
    }

    fn close(&mut self, summary: Option<&Summary>) {
        if let Some(summary) = summary {
            stdout::write(summary.to_string());
        }
    }
}

pub fn status_line(view: &View) -> String {
    let total = &view.total;
    let mut line = format!("[{}] ", text::duration(total.timing.run_time_ms / 1000));
    if total.phase == Phase::Starting {
        let (done, seeds) = (total.progress.stage_done, total.progress.stage_total);
        return format!(
            "{line}starting: {} of {}\n",
            text::exact(done),
            plural(seeds, "seed", "seeds")
        );
    }
    if view.workers.len() > 1 {
        let _ = write!(line, "{} workers, ", view.workers.len());
    }
    let _ = write!(
        line,
        "{} runs ({}), {}, {} in queue, {}, {}, last find {}",
        count(total.runs.total),
        text::speed(total.runs.per_second),
        plural(total.coverage.edges_found, "edge", "edges"),
        text::exact(total.queue.count),
        crashes_and_bugs(&total.findings),
        plural(total.findings.saved_hangs, "hang", "hangs"),
        text::ago(total.timing.last_find, total.timing.now),
    );
    if let Some(trouble) = total.remote.as_ref().and_then(|link| link.trouble.as_ref()) {
        let _ = write!(line, "; store unreachable: {}", text::harmless(trouble));
    }
    line + "\n"
}
