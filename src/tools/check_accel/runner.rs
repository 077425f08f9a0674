//! One start of the target, whose sanitizer reports are kept.

use std::ffi::OsString;
use std::fs;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use crate::batch::Batch;
use crate::target::{Executor, Observation, Scratch, TargetSpec, Verdict};

const LOGGING_SANITIZERS: [&str; 3] = ["ASAN_OPTIONS", "UBSAN_OPTIONS", "MSAN_OPTIONS"];

pub struct Outcome {
    pub observation: Observation,
    /// Such as `AddressSanitizer: heap-buffer-overflow`.
    pub report: Option<String>,
    pub is_accelerated: bool,
}

impl Outcome {
    pub fn timed_out(&self) -> bool {
        self.observation.run.verdict == Verdict::Timeout
    }

    pub fn ending(&self) -> String {
        let report = self
            .report
            .as_ref()
            .map(|it| format!(" ({it})"))
            .unwrap_or_default();
        match (self.observation.run.verdict, self.observation.run.exit_code) {
            (_, Some(code)) => format!("exit code {code}{report}"),
            (Verdict::Crash { signal }, _) => format!("signal {signal}{report}"),
            (Verdict::Timeout, _) => "a timeout".into(),
            _ => "no crash".into(),
        }
    }
}

pub struct Runner {
    pub executor: Executor,
    /// Spent in [`Self::replay_timed`].
    pub time: Duration,
    logs: Scratch,
}

impl Runner {
    pub fn start(spec: &TargetSpec, no_accelerator: bool) -> Result<Self> {
        let logs = Scratch::within(&std::env::temp_dir(), spec.user)
            .context("cannot make a folder for sanitizer reports; choose a place with TMPDIR")?;
        let mut spec = TargetSpec {
            no_accelerator,
            ..spec.clone()
        };
        spec.confinement.allow(logs.path());
        for name in LOGGING_SANITIZERS {
            let mut options = OsString::from(spec.variable(name).unwrap_or_default());
            options.extend([
                ":log_path=".as_ref(),
                logs.path().join("report").as_os_str(),
            ]);
            spec.extra_environment.push((name.into(), options));
        }
        Ok(Self {
            executor: Executor::start(&spec)?,
            time: Duration::ZERO,
            logs,
        })
    }

    pub fn replay(&mut self, batch: &Batch, timeout: Duration) -> Result<Vec<Outcome>> {
        let mut outcomes = Vec::with_capacity(batch.len());
        let logs = self.logs.path();
        // No input runs between a crash and its turn here.
        self.executor.replay(batch, timeout, &mut |it| {
            outcomes.push(Outcome {
                observation: Observation::new(it.run, it.trace),
                report: (it.run.verdict != Verdict::Ok)
                    .then(|| take_report(logs))
                    .flatten(),
                is_accelerated: it.is_accelerated,
            });
        })?;
        // Runs that end well leave warnings.
        take_report(logs);
        Ok(outcomes)
    }

    pub fn replay_timed(&mut self, batch: &Batch, timeout: Duration) -> Result<Vec<Outcome>> {
        let started = Instant::now();
        let outcomes = self.replay(batch, timeout);
        self.time += started.elapsed();
        outcomes
    }

    /// Gives the outcome of the batch's last input.
    pub fn replay_last(&mut self, batch: &Batch, timeout: Duration) -> Result<Outcome> {
        self.replay(batch, timeout)?
            .pop()
            .context("there is no input to run")
    }
}

/// Empties the folder.
fn take_report(logs: &Path) -> Option<String> {
    let mut report = None;
    for entry in fs::read_dir(logs).ok()?.flatten() {
        let text = fs::read(entry.path()).unwrap_or_default();
        let _ = fs::remove_file(entry.path());
        report = report.or(kind_of_report(&String::from_utf8_lossy(&text)));
    }
    report
}

fn kind_of_report(text: &str) -> Option<String> {
    let summary = text.lines().find_map(|line| line.strip_prefix("SUMMARY: "));
    // gcc's UBSan writes no summary.
    let bare = text
        .contains(": runtime error: ")
        .then_some("UndefinedBehaviorSanitizer: undefined-behavior");
    Some(
        summary
            .or(bare)?
            .split(' ')
            .take(2)
            .collect::<Vec<_>>()
            .join(" "),
    )
}
