//! The target, with everything that wraps a run of it: timeouts, plugins and companion builds.

mod calibrate;
mod compare_log;
mod sanitizers;

use std::time::Duration;

use anyhow::Result;

pub use calibrate::calibrate;
use compare_log::CompareLog;
use sanitizers::Sanitizers;

use super::policy::Policy;
use super::timeouts::Timeouts;
use crate::compare::Compare;
use crate::config::Config;
use crate::plugin::Hooks;
use crate::status::Snapshot;
use crate::target::{Executor, Run, TargetSpec};

pub struct Executors {
    pub target: Executor,
    pub timeouts: Timeouts,
    pub hooks: Hooks,
    pub sanitizers: Sanitizers,
    pub compare_log: CompareLog,
    slowest: Duration,
    /// The runs asked for. Unlike [`Self::runs`] it leaves out the accelerator's own checks,
    /// whose number depends on the clock.
    pub requested: u64,
    /// The runs of the copies that health checks start.
    pub inspected: u64,
}

impl Executors {
    pub fn start(config: &Config, policy: Policy, spec: &TargetSpec, hooks: Hooks) -> Result<Self> {
        let target = Executor::start(spec)?;
        Ok(Self {
            timeouts: Timeouts::initial(config),
            sanitizers: Sanitizers::start(config, spec)?,
            compare_log: match policy.inspects_target && !spec.uninstrumented {
                true => CompareLog::start(config, spec, target.info())?,
                false => CompareLog::default(),
            },
            slowest: Duration::ZERO,
            requested: 0,
            inspected: 0,
            target,
            hooks,
        })
    }

    pub fn run(&mut self, input: &[u8], timeout: Duration) -> Result<Run> {
        let run = self.hooks.run(&mut self.target, input, timeout)?;
        Ok(self.count(run, timeout))
    }

    /// Gives the hang timeout to an input that has timed out.
    pub fn check_hang(&mut self, input: &[u8]) -> Result<Run> {
        let timeout = self.timeouts.hang;
        if self.hooks.wraps_runs() {
            return self.run(input, timeout);
        }
        let run = self.target.run_slow(input, timeout)?;
        Ok(self.count(run, timeout))
    }

    fn count(&mut self, run: Run, timeout: Duration) -> Run {
        self.requested += 1;
        if run.duration < timeout {
            self.slowest = self.slowest.max(run.duration);
        }
        run
    }

    /// Repeats the last single run in a true fork, if it was rewound. In a batch the executor does
    /// so by itself.
    pub fn confirm(&mut self, input: &[u8], run: Run, timeout: Duration) -> Result<Run> {
        let processed = self.hooks.processed();
        let delivered = processed.as_deref().unwrap_or(input);
        self.target.confirm(delivered, run, timeout)
    }

    /// Whether something must see each run, so that none can be made in a batch.
    pub fn needs_single_runs(&self) -> bool {
        self.hooks.wraps_runs() || self.sanitizers.needs_every_trace()
    }

    pub fn trace(&self) -> &[u8] {
        self.target.trace()
    }

    /// Replaces `log` by the comparisons that the target makes on this input.
    pub fn log_compares(&mut self, input: &[u8], log: &mut Vec<Compare>) -> Result<()> {
        self.requested += 1;
        log.clear();
        self.hooks.around(input, |input| {
            self.compare_log
                .record(&mut self.target, input, self.timeouts, log)
        })
    }

    /// The same, from the compare-logging build alone.
    pub fn log_with_build(&mut self, input: &[u8], log: &mut Vec<Compare>) -> Result<()> {
        self.requested += 1;
        log.clear();
        self.hooks.around(input, |input| {
            (self.compare_log).record_with_build(input, self.timeouts, log)
        })
    }

    /// See [`Executor::stack_depth`].
    pub fn stack_depth(&mut self, input: &[u8]) -> Result<Option<u32>> {
        self.requested += 1;
        (self.hooks).around(input, |input| {
            self.target.stack_depth(input, self.timeouts.bulk())
        })
    }

    /// The run in which a sanitizer build crashes on this input.
    pub fn run_sanitizers(&mut self, input: &[u8]) -> Result<Option<Run>> {
        self.hooks.around(input, |input| {
            self.sanitizers.find_crash(input, self.timeouts.hang)
        })
    }

    /// Every real run of any build.
    pub fn runs(&self) -> u64 {
        self.target.runs() + self.compare_log.runs() + self.sanitizers.runs() + self.inspected
    }

    pub fn describe(&self, snapshot: &mut Snapshot) {
        let (info, accelerator) = (self.target.info(), self.target.accelerator());
        snapshot.runs.timeout_ms = self.timeouts.usual.as_millis() as u64;
        snapshot.runs.slowest_ms = snapshot
            .runs
            .slowest_ms
            .max(self.slowest.as_millis() as u64);
        snapshot.coverage.total_edges = info.layout.edges as u32;
        snapshot.target.modes.clone_from(&info.modes);
        snapshot.target.restarts = info.restarts;
        snapshot.target.accelerator = accelerator.mode;
        snapshot.target.fallback_reason = accelerator.fallback_reason;
        snapshot.target.peak_rss_mb = self.target.peak_rss_mb();
    }
}
