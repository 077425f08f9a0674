//! Runs inputs through the library where it can, and through a plain fork where it cannot.

use std::time::Duration;

use anyhow::Result;

use super::abi::{self, Mode};
use super::batch_run::{BatchEnd, BatchRun};
use super::controller::{BatchSlice, Controller};
use super::stack_fill;
use super::verifier::{Rewound, Verifier};
use crate::batch::Batch;
use crate::compare::Compare;
use crate::coverage::{self, Novelty, Virgin};
use crate::feedback::Feedbacks;
use crate::signals;
use crate::target::crash_sites::CrashSites;
use crate::target::forkserver_executor::ForkserverExecutor;
use crate::target::observation::Feature;
use crate::target::outcome::{Notable, Replayed, Run, Verdict};

/// Batch runs that end early load fewer inputs the next time, but never fewer than this.
const SMALLEST_WINDOW: usize = 64;

pub struct Accelerator {
    pub(super) controller: Controller,
    verifier: Verifier,
    /// How many inputs the next batch run may load.
    window: usize,
    /// The timeouts and the crashes that a fork has confirmed. Only a new kind
    /// becomes a finding, and so is worth running twice.
    timeouts: Virgin,
    crashes: Virgin,
    crash_sites: CrashSites,
}

impl Accelerator {
    pub(super) fn new(controller: Controller, map_len: usize) -> Self {
        Self {
            controller,
            verifier: Verifier::default(),
            window: Batch::MAX_INPUTS,
            timeouts: Virgin::new(map_len),
            crashes: Virgin::new(map_len),
            crash_sites: CrashSites::default(),
        }
    }

    pub fn take_unconfirmed(&mut self) -> Vec<(Vec<u8>, i32)> {
        self.verifier.take_unconfirmed()
    }

    pub fn run(
        &mut self,
        executor: &mut ForkserverExecutor,
        input: &[u8],
        timeout: Duration,
    ) -> Result<Run> {
        let mode = self.controller.mode(executor);
        let ran = match mode {
            Mode::Off => None,
            _ => self
                .controller
                .run_one(executor, input, abi::WANT_TIME, timeout)?,
        };
        match ran {
            None => executor.run(input, self.controller.fork_timeout(timeout)),
            Some(run) if mode == Mode::Rewind => {
                self.verifier.auditor.count(1);
                let rewound = Rewound::alone(input, run, timeout);
                self.verifier.verify(
                    &mut self.controller,
                    executor,
                    &rewound,
                    run.verdict != Verdict::Ok,
                )
            }
            Some(run) => self.controller.confirm_leak(executor, input, run, timeout),
        }
    }

    /// As [`Self::run`], for an input that is likely to time out. A fork would have to confirm that,
    /// so the input goes straight to one.
    pub fn run_slow(
        &mut self,
        executor: &mut ForkserverExecutor,
        input: &[u8],
        timeout: Duration,
    ) -> Result<Run> {
        if self.controller.mode(executor) != Mode::Rewind {
            return self.run(executor, input, timeout);
        }
        let run = executor.run(input, self.controller.fork_timeout(timeout))?;
        // Callers weigh it against the times of rewound runs.
        let duration = run.duration.saturating_sub(self.controller.fork_cost());
        Ok(Run { duration, ..run })
    }

    /// See [`crate::target::Executor::unused_stack_decides`].
    pub fn unused_stack_decides(
        &mut self,
        executor: &mut ForkserverExecutor,
        input: &[u8],
        suspects: &[Feature],
        timeout: Duration,
    ) -> Result<bool> {
        if self.controller.mode(executor) != Mode::Rewind {
            return Ok(false);
        }
        stack_fill::decides_any(suspects, |fill| {
            (self.controller).run_with_stack_fill(executor, input, fill, timeout)
        })
    }

    /// Gives what a true fork makes of the last single run, whose trace is still in the map.
    pub fn confirm(
        &mut self,
        executor: &mut ForkserverExecutor,
        input: &[u8],
        run: Run,
        timeout: Duration,
    ) -> Result<Run> {
        if self.controller.mode(executor) != Mode::Rewind {
            return Ok(run);
        }
        let rewound = Rewound::alone(input, run, timeout);
        self.verifier
            .verify(&mut self.controller, executor, &rewound, true)
    }

    pub fn run_batch(
        &mut self,
        executor: &mut ForkserverExecutor,
        batch: &Batch,
        mut index: usize,
        feedbacks: &Feedbacks,
        timeout: Duration,
        mut hashes: Option<&mut Vec<u64>>,
    ) -> Result<Option<Notable>> {
        while index < batch.len() {
            let mode = self.controller.mode(executor);
            if mode == Mode::Off || signals::stop_requested() {
                let end = match self.controller.payoff.pause_left(executor.runs) {
                    0 => batch.len(),
                    left => batch.len().min(index + left as usize),
                };
                let (timeout, hashes) =
                    (self.controller.fork_timeout(timeout), hashes.as_deref_mut());
                match executor.run_batch(batch, index..end, feedbacks, timeout, hashes)? {
                    None => index = end,
                    notable => return Ok(notable),
                }
                continue;
            }
            self.controller.share_feedbacks(feedbacks);
            let batch_run =
                self.run_window(executor, batch, index, timeout, hashes.as_deref_mut())?;
            index += batch_run.passed;
            let input = batch.get(index);
            let run = match batch_run.end {
                BatchEnd::Ran(run) if mode == Mode::Rewind => {
                    let before = batch.get(index.saturating_sub(1));
                    let rewound = Rewound {
                        before,
                        ..Rewound::alone(input, run, timeout)
                    };
                    self.verify_if_new(executor, &rewound, &feedbacks.edges)?
                }
                BatchEnd::Ran(run) => self
                    .controller
                    .confirm_leak(executor, input, run, timeout)?,
                BatchEnd::Unrun | BatchEnd::Garbled => {
                    executor.run(input, self.controller.fork_timeout(timeout))?
                }
            };
            if let Some(hashes) = &mut hashes {
                hashes.push(coverage::hash(executor.trace()));
            }
            if run.verdict != Verdict::Ok
                || feedbacks.is_interesting(executor.trace(), &executor.slots)
            {
                return Ok(Some(Notable { index, run }));
            }
            index += 1;
        }
        Ok(None)
    }

    /// Shows `visit` what the library alone makes of each input, with no fork to confirm it.
    pub fn replay(
        &mut self,
        executor: &mut ForkserverExecutor,
        batch: &Batch,
        timeout: Duration,
        visit: &mut dyn FnMut(Replayed<'_>),
    ) -> Result<()> {
        let mut trace = vec![0; executor.info.map_len];
        let mut index = 0;
        while index < batch.len() {
            let mut ran = None;
            if self.controller.mode(executor) != Mode::Off {
                let inputs = BatchSlice::of(batch, index..batch.len());
                let batch_run = self.controller.run_batch(
                    executor,
                    inputs,
                    abi::WANT_TRACES | abi::WANT_ALL,
                    timeout,
                )?;
                let last = index + batch_run.passed;
                for record in self.controller.ring.records().take(batch_run.passed) {
                    record.write_trace(&mut trace);
                    let run = self.controller.judge_record(&record);
                    visit(Replayed {
                        run,
                        trace: &trace,
                        is_accelerated: true,
                    });
                    index += 1;
                }
                // If the target has overwritten the records, this result is a later input's.
                ran = batch_run.end.run().filter(|_| index == last);
            }
            let run = match ran {
                Some(run) => run,
                None => executor.run(batch.get(index), self.controller.fork_timeout(timeout))?,
            };
            visit(Replayed {
                run,
                trace: executor.trace(),
                is_accelerated: ran.is_some(),
            });
            index += 1;
        }
        Ok(())
    }

    /// Runs an input, and appends what a compare-logging build logged, or else the operands that
    /// the target gave to `memcmp`, `strcmp` and their kin.
    pub fn compares(
        &mut self,
        executor: &mut ForkserverExecutor,
        input: &[u8],
        timeout: Duration,
        out: &mut Vec<Compare>,
    ) -> Result<Run> {
        let controller = &mut self.controller;
        if executor.spawner.spec.log_compares {
            executor.clear_compare_log();
            if controller.mode(executor) == Mode::Rewind
                && let Some(run) = controller.run_one(executor, input, 0, timeout)?
            {
                executor.read_compare_log(out);
                return Ok(run);
            }
            return executor.compares(input, timeout, out);
        }
        if controller.mode(executor) == Mode::Rewind
            && let Some(run) = controller.run_one(executor, input, abi::WANT_COMPARES, timeout)?
        {
            out.extend(controller.unequal_compares());
            let rewound = Rewound::alone(input, run, timeout);
            return self.verifier.verify(
                controller,
                executor,
                &rewound,
                run.verdict != Verdict::Ok,
            );
        }
        let run = controller.run_preloaded_fork(
            executor,
            input,
            abi::WANT_COMPARES,
            controller.fork_timeout(timeout),
        )?;
        out.extend(controller.unequal_compares());
        Ok(run)
    }

    /// See [`crate::target::Executor::stack_depth`].
    pub fn stack_depth(
        &mut self,
        executor: &mut ForkserverExecutor,
        input: &[u8],
        timeout: Duration,
    ) -> Result<Option<u32>> {
        if self.controller.mode(executor) == Mode::Off {
            return Ok(None);
        }
        let run = (self.controller).run_one(executor, input, abi::WANT_DEPTH, timeout)?;
        let ended_well = run.is_some_and(|run| run.verdict == Verdict::Ok);
        Ok(Some(self.controller.ring.stack_bytes()).filter(|&bytes| ended_well && bytes > 0))
    }

    fn run_window(
        &mut self,
        executor: &mut ForkserverExecutor,
        batch: &Batch,
        from: usize,
        timeout: Duration,
        hashes: Option<&mut Vec<u64>>,
    ) -> Result<BatchRun> {
        // The last input of a batch run leaves its trace in the map, where an audit needs it.
        let mut count = self.window.min(batch.len() - from);
        if self.controller.mode(executor) == Mode::Rewind {
            count = count.min(self.verifier.auditor.runs_until_due().max(1) as usize);
        }
        let wants = if hashes.is_some() {
            abi::WANT_TRACES
        } else {
            0
        };
        let batch_run = self.controller.run_batch(
            executor,
            BatchSlice::of(batch, from..from + count),
            wants,
            timeout,
        )?;

        if let Some(hashes) = hashes {
            let len = hashes.len() + batch_run.passed;
            hashes.extend(
                self.controller
                    .ring
                    .records()
                    .take(batch_run.passed)
                    .map(|record| record.hash()),
            );
            // The target may have overwritten the records.
            hashes.resize(len, 0);
        }
        self.window = match batch_run.passed + 1 < count {
            true => (self.window / 2).max(4 * batch_run.passed),
            false => 2 * self.window,
        }
        .clamp(SMALLEST_WINDOW, Batch::MAX_INPUTS);
        self.verifier.auditor.count(batch_run.passed as u64 + 1);
        Ok(batch_run)
    }

    fn verify_if_new(
        &mut self,
        executor: &mut ForkserverExecutor,
        rewound: &Rewound<'_>,
        virgin: &Virgin,
    ) -> Result<Run> {
        let matters = match rewound.run.verdict {
            Verdict::Timeout => self.timeouts.is_new_simplified(executor.trace()),
            Verdict::Crash { .. } => {
                self.crash_sites.is_new(rewound.run)
                    || self.crashes.is_new_simplified(executor.trace())
            }
            // New hit counts are too many to fork for. Audits sample them.
            _ => virgin.peek(executor.trace()) == Novelty::NewEdge,
        };
        // Each is cut off somewhere else, so it is the rewound trace that will be seen again.
        let cut_off =
            (matters && rewound.run.verdict == Verdict::Timeout).then(|| executor.trace().to_vec());
        let run = self
            .verifier
            .verify(&mut self.controller, executor, rewound, matters)?;
        match (run.verdict, cut_off) {
            (Verdict::Crash { .. }, _) => {
                self.crash_sites.insert(rewound.run);
                self.crashes.merge_simplified(executor.trace());
            }
            (Verdict::Timeout, Some(trace)) => {
                self.timeouts.merge_simplified(&trace);
            }
            _ => {}
        }
        Ok(run)
    }
}
