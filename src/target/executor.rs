//! What the rest of rfuzz runs inputs through.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::Result;

use super::accel::{self, Accelerator, AcceleratorStatus};
use super::forkserver_executor::ForkserverExecutor;
use super::info::TargetInfo;
use super::observation::Feature;
use super::outcome::{Notable, Replayed, Run};
use super::sanitizers;
use super::spec::TargetSpec;
use crate::batch::Batch;
use crate::compare::Compare;
use crate::feedback::Feedbacks;
use crate::log;

/// A started target. Dropping it ends every process and removes every file that it made.
pub struct Executor {
    forkserver: ForkserverExecutor,
    accelerator: Result<Accelerator, AcceleratorStatus>,
}

impl Executor {
    pub fn start(spec: &TargetSpec) -> Result<Self> {
        let (forkserver, accelerator) = accel::start(spec)?;
        if accelerator.is_err()
            && !spec.log_compares
            && forkserver.info.is_persistent
            && sanitizers::checks_leaks_at_exit(spec, &forkserver.spawner.program)
        {
            log::warn(
                "Without the accelerator, a persistent loop's leaks show only when it ends, on the wrong input",
            );
        }
        Ok(Self {
            forkserver,
            accelerator,
        })
    }

    pub fn spec(&self) -> &TargetSpec {
        &self.forkserver.spawner.spec
    }

    pub fn info(&self) -> &TargetInfo {
        &self.forkserver.info
    }

    pub fn accelerator(&self) -> AcceleratorStatus {
        match &self.accelerator {
            Ok(accelerator) => accelerator.status(),
            Err(status) => status.clone(),
        }
    }

    /// What runs did that the accelerator could not undo, and how many did so.
    pub fn obstacles(&self) -> BTreeMap<String, u64> {
        let known = self.accelerator.as_ref().map(Accelerator::obstacles);
        known.unwrap_or_default()
    }

    /// Under rewind, a true fork confirms a crash or a timeout, but not new coverage.
    pub fn run(&mut self, input: &[u8], timeout: Duration) -> Result<Run> {
        match &mut self.accelerator {
            Ok(accelerator) => accelerator.run(&mut self.forkserver, input, timeout),
            Err(_) => self.forkserver.run(input, timeout),
        }
    }

    /// As [`Self::run`], but a timeout takes its time only once.
    pub fn run_slow(&mut self, input: &[u8], timeout: Duration) -> Result<Run> {
        match &mut self.accelerator {
            Ok(accelerator) => accelerator.run_slow(&mut self.forkserver, input, timeout),
            Err(_) => self.forkserver.run(input, timeout),
        }
    }

    /// Whether an uninitialised variable on the stack decides any of `suspects` on this input.
    /// Only rewinding can tell.
    pub fn unused_stack_decides(
        &mut self,
        input: &[u8],
        suspects: &[Feature],
        timeout: Duration,
    ) -> Result<bool> {
        let Ok(accelerator) = &mut self.accelerator else {
            return Ok(false);
        };
        accelerator.unused_stack_decides(&mut self.forkserver, input, suspects, timeout)
    }

    /// As [`Self::run`], but never rewound.
    pub fn run_plain(&mut self, input: &[u8], timeout: Duration) -> Result<Run> {
        self.forkserver.run(input, timeout)
    }

    /// If the last single run was rewound, gives what a true fork makes of its input.
    pub fn confirm(&mut self, input: &[u8], run: Run, timeout: Duration) -> Result<Run> {
        match &mut self.accelerator {
            Ok(accelerator) => accelerator.confirm(&mut self.forkserver, input, run, timeout),
            Err(_) => Ok(run),
        }
    }

    /// Shows `visit` each input's result in turn. No fork confirms a rewound one.
    pub fn replay(
        &mut self,
        batch: &Batch,
        timeout: Duration,
        visit: &mut dyn FnMut(Replayed<'_>),
    ) -> Result<()> {
        if let Ok(accelerator) = &mut self.accelerator {
            return accelerator.replay(&mut self.forkserver, batch, timeout, visit);
        }
        for index in 0..batch.len() {
            let run = self.forkserver.run(batch.get(index), timeout)?;
            visit(Replayed {
                run,
                trace: self.trace(),
                is_accelerated: false,
            });
        }
        Ok(())
    }

    /// Runs `batch[from..]` in order, until an input does not end well or a feedback wants it.
    ///
    /// With `hashes`, pushes each run's [`crate::coverage::hash`], the notable one's too.
    pub fn run_batch(
        &mut self,
        batch: &Batch,
        from: usize,
        feedbacks: &Feedbacks,
        timeout: Duration,
        hashes: Option<&mut Vec<u64>>,
    ) -> Result<Option<Notable>> {
        let forkserver = &mut self.forkserver;
        match &mut self.accelerator {
            Ok(accelerator) => {
                accelerator.run_batch(forkserver, batch, from, feedbacks, timeout, hashes)
            }
            Err(_) => forkserver.run_batch(batch, from..batch.len(), feedbacks, timeout, hashes),
        }
    }

    /// Runs the target with no input of ours. `after_start` is called once its process exists.
    pub fn run_sent(&mut self, timeout: Duration, after_start: &mut dyn FnMut()) -> Result<Run> {
        self.forkserver.run_sent(timeout, after_start)
    }

    /// Runs an input, and replaces `out` by the compares that it made.
    pub fn compares(
        &mut self,
        input: &[u8],
        timeout: Duration,
        out: &mut Vec<Compare>,
    ) -> Result<Run> {
        out.clear();
        match &mut self.accelerator {
            Ok(accelerator) => accelerator.compares(&mut self.forkserver, input, timeout, out),
            Err(_) => self.forkserver.compares(input, timeout, out),
        }
    }

    /// Runs an input for the bytes of stack that it uses. None if the run did not end well, which is
    /// for [`Self::run`] to judge, or if the accelerator did not see it end.
    pub fn stack_depth(&mut self, input: &[u8], timeout: Duration) -> Result<Option<u32>> {
        match &mut self.accelerator {
            Ok(accelerator) => accelerator.stack_depth(&mut self.forkserver, input, timeout),
            Err(_) => Ok(None),
        }
    }

    /// Before the first run, the hit counts of what the target did before its forkserver started.
    pub fn startup_trace(&mut self) -> &[u8] {
        self.forkserver.collect_trace();
        self.trace()
    }

    /// The raw hit counts of the last single run, or of the last [`Notable`].
    pub fn trace(&self) -> &[u8] {
        self.forkserver.trace()
    }

    /// Every real run so far.
    pub fn runs(&self) -> u64 {
        self.forkserver.runs
    }

    /// Inputs, each with a signal, that did harm which could not be pinned on them as a crash.
    /// The signal is 0 for one during which the forkserver was lost.
    pub fn take_unconfirmed(&mut self) -> Vec<(Vec<u8>, i32)> {
        let suspects = self.forkserver.take_suspects().into_iter();
        let crashes = self
            .accelerator
            .iter_mut()
            .flat_map(Accelerator::take_unconfirmed);
        suspects.map(|input| (input, 0)).chain(crashes).collect()
    }

    /// What the same run left in the slots of every maximum feedback.
    pub fn slots(&self) -> &[u64] {
        &self.forkserver.slots
    }

    pub fn has_finished_a_run(&self) -> bool {
        self.forkserver.has_finished_a_run
    }

    /// Whether runs can have faults that nothing sees. A rewound child sees every signal, and
    /// leaves the runs that start processes to forks.
    pub fn may_hide_faults(&self) -> bool {
        !self
            .accelerator
            .as_ref()
            .is_ok_and(Accelerator::rewinds_every_run)
    }

    /// A recent input that is worth inspecting for a hidden fault.
    pub fn take_sample(&mut self) -> Option<Vec<u8>> {
        self.forkserver.sample.take()
    }

    /// The inputs that the process of the last crash ran before it, oldest first.
    pub fn history(&self) -> Vec<Vec<u8>> {
        self.forkserver.history.before_crash().to_vec()
    }

    pub fn peak_rss_mb(&self) -> u64 {
        self.forkserver.peak_rss_mb()
    }
}
