//! The target, with everything that wraps a run of it: timeouts, plugins and companion builds.

use std::time::Duration;

use anyhow::Result;

use super::compare_log::CompareLog;
use super::plugins::Hooks;
use super::sanitizers::Sanitizers;
use super::timeouts::Timeouts;
use crate::batch::Batch;
use crate::compare::Compare;
use crate::config::Config;
use crate::coverage::Virgin;
use crate::status::Snapshot;
use crate::target::{Executor, Notable, Run, TargetSpec};

pub struct Runner {
    pub executor: Executor,
    pub timeouts: Timeouts,
    pub hooks: Hooks,
    pub sanitizers: Sanitizers,
    pub compare_log: CompareLog,
    slowest: Duration,
    requested: u64,
}

impl Runner {
    pub fn start(config: &Config, spec: &TargetSpec, hooks: Hooks) -> Result<Self> {
        let executor = Executor::start(spec)?;
        Ok(Self {
            timeouts: Timeouts::initial(config),
            sanitizers: Sanitizers::start(config, spec)?,
            compare_log: CompareLog::start(config, spec, executor.info())?,
            slowest: Duration::ZERO,
            requested: 0,
            executor,
            hooks,
        })
    }

    pub fn run(&mut self, input: &[u8], timeout: Duration) -> Result<Run> {
        let run = self.hooks.run(&mut self.executor, input, timeout)?;
        self.requested += 1;
        if run.duration < timeout {
            self.slowest = self.slowest.max(run.duration);
        }
        Ok(run)
    }

    /// Runs `batch[from..]` up to the first input that matters, and returns that one.
    pub fn run_batch(
        &mut self,
        batch: &Batch,
        from: usize,
        virgin: &Virgin,
        timeout: Duration,
        hashes: Option<&mut Vec<u64>>,
    ) -> Result<Option<Notable>> {
        let notable = self
            .executor
            .run_batch(batch, from, virgin, timeout, hashes)?;
        let end = notable
            .as_ref()
            .map_or(batch.len(), |notable| notable.index + 1);
        self.requested += (end - from) as u64;
        Ok(notable)
    }

    /// Repeats the last single run in a true fork, if it was rewound. In a batch the executor does
    /// so by itself.
    pub fn confirm(&mut self, input: &[u8], run: Run) -> Result<Run> {
        let processed = self.hooks.processed();
        let delivered = processed.as_deref().unwrap_or(input);
        self.executor.confirm(delivered, run, self.timeouts.run)
    }

    pub fn trace(&self) -> &[u8] {
        self.executor.trace()
    }

    /// Replaces `log` by the comparisons that the target makes on this input.
    pub fn log_compares(&mut self, input: &[u8], log: &mut Vec<Compare>) -> Result<()> {
        self.requested += 1;
        log.clear();
        self.hooks.around(input, |input| {
            self.compare_log
                .record(&mut self.executor, input, self.timeouts, log)
        })
    }

    /// The signal with which a sanitizer build crashes on this input.
    pub fn run_sanitizers(&mut self, input: &[u8]) -> Result<Option<i32>> {
        self.hooks.around(input, |input| {
            self.sanitizers.find_crash(input, self.timeouts.hang)
        })
    }

    /// Every real run of any build.
    pub fn runs(&self) -> u64 {
        self.executor.runs() + self.compare_log.runs() + self.sanitizers.runs()
    }

    /// The runs asked for. Unlike [`Self::runs`] it leaves out the accelerator's own checks,
    /// whose number depends on the clock.
    pub fn requested_runs(&self) -> u64 {
        self.requested
    }

    pub fn describe(&self, snapshot: &mut Snapshot) {
        let (info, accelerator) = (self.executor.info(), self.executor.accelerator());
        snapshot.runs.timeout_ms = self.timeouts.run.as_millis() as u64;
        snapshot.runs.slowest_ms = snapshot
            .runs
            .slowest_ms
            .max(self.slowest.as_millis() as u64);
        snapshot.coverage.total_edges = info.total_edges as u32;
        snapshot.target.modes.clone_from(&info.modes);
        snapshot.target.restarts = info.restarts;
        snapshot.target.accelerator = accelerator.mode.to_string();
        snapshot.target.fallback_reason = accelerator.fallback_reason;
        snapshot.target.peak_rss_mb = self.executor.peak_rss_mb();
    }
}
