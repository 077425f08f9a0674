//! Progress on stderr: a bar on a terminal, else a line now and then.

use std::sync::atomic::{AtomicU64, Ordering};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::log;

const SECONDS_BETWEEN_LINES: u64 = 5;

pub struct ProgressMeter {
    bar: ProgressBar,
    is_quiet: bool,
    lines: AtomicU64,
}

impl ProgressMeter {
    /// Counts runs, towards `total` if that is known.
    pub fn new(total: Option<usize>, is_quiet: bool) -> Self {
        let (bar, template) = match total {
            _ if is_quiet => (ProgressBar::hidden(), ""),
            Some(total) => (
                ProgressBar::new(total as u64),
                "{wide_bar} {pos}/{len} inputs, {eta} left",
            ),
            None => (ProgressBar::no_length(), "{spinner} {pos} runs{msg}"),
        };
        let style =
            ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar());
        Self {
            bar: bar.with_style(style).with_finish(ProgressFinish::AndClear),
            is_quiet,
            lines: AtomicU64::new(0),
        }
    }

    pub fn describe(&self, state: &str) {
        self.bar.set_message(format!(", {state}"));
    }

    pub fn step(&self) {
        self.bar.inc(1);
        if self.is_quiet || !self.bar.is_hidden() {
            return;
        }
        let due = self.bar.elapsed().as_secs() / SECONDS_BETWEEN_LINES;
        if self.lines.fetch_max(due, Ordering::Relaxed) < due {
            let total = self
                .bar
                .length()
                .map(|total| format!(" of {total}"))
                .unwrap_or_default();
            log::info(format!(
                "{}{total} runs{}",
                self.bar.position(),
                self.bar.message()
            ));
        }
    }
}
