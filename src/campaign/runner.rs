//! The target, with everything that wraps a run of it: timeouts, plugins and companion builds.

use std::time::Duration;

use anyhow::Result;

use super::compare_log::CompareLog;
use super::plugins::Hooks;
use super::sanitizers::Sanitizers;
use super::timeouts::Timeouts;
use crate::compare::Compare;
use crate::config::Config;
use crate::status::Snapshot;
use crate::target::{Executor, Run, TargetSpec};

pub struct Runner {
    pub executor: Executor,
    pub timeouts: Timeouts,
    pub hooks: Hooks,
    pub sanitizers: Sanitizers,
    pub compare_log: CompareLog,
    slowest: Duration,
}

impl Runner {
    pub fn start(config: &Config, spec: &TargetSpec, hooks: Hooks) -> Result<Self> {
        let executor = Executor::start(spec)?;
        Ok(Self {
            timeouts: Timeouts::initial(config),
            sanitizers: Sanitizers::start(config, spec)?,
            compare_log: CompareLog::start(config, spec, executor.info())?,
            slowest: Duration::ZERO,
            executor,
            hooks,
        })
    }

    pub fn run(&mut self, input: &[u8], timeout: Duration) -> Result<Run> {
        let run = self.hooks.run(&mut self.executor, input, timeout)?;
        if run.duration < timeout {
            self.slowest = self.slowest.max(run.duration);
        }
        Ok(run)
    }

    pub fn trace(&self) -> &[u8] {
        self.executor.trace()
    }

    /// Replaces `log` by the comparisons that the target makes on this input.
    pub fn log_compares(&mut self, input: &[u8], log: &mut Vec<Compare>) -> Result<()> {
        self.compare_log.record(&mut self.executor, input, self.timeouts, log)
    }

    /// Every real run of any build.
    pub fn runs(&self) -> u64 {
        self.executor.runs() + self.compare_log.runs() + self.sanitizers.runs()
    }

    pub fn describe(&self, snapshot: &mut Snapshot) {
        let (info, accelerator) = (self.executor.info(), self.executor.accelerator());
        snapshot.runs.timeout_ms = self.timeouts.run.as_millis() as u64;
        snapshot.runs.slowest_ms = snapshot.runs.slowest_ms.max(self.slowest.as_millis() as u64);
        snapshot.coverage.total_edges = info.total_edges as u32;
        snapshot.target.modes.clone_from(&info.modes);
        snapshot.target.restarts = info.restarts;
        snapshot.target.accelerator = accelerator.mode.to_string();
        snapshot.target.fallback_reason = accelerator.fallback_reason;
        snapshot.target.peak_rss_mb = self.executor.peak_rss_mb();
    }
}
