//! The library in a started target: what it is ordered to do, and whether it can and should.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use nix::unistd::Pid;

use super::abi::{self, InputChannel, Mode};
use super::batch_run::{self, BatchEnd, BatchRun};
use super::leak_hunt::LeakHunt;
use super::libc_notes::LibcNotes;
use super::payoff::{Cost, Payoff};
use super::reasons;
use super::record::RunRecord;
use super::ring::{OrderField, ReportField, Ring};
use crate::batch::{Batch, MAX_INPUT_LEN};
use crate::compare::Compare;
use crate::feedback::Feedbacks;
use crate::target::forkserver_executor::{ForkserverExecutor, Side};
use crate::target::observation::Observation;
use crate::target::outcome::{Run, Verdict};
use crate::target::program::Mark;
use crate::target::sanitizers;

/// Some of a batch's inputs: those of `bytes` that start at `start` and end at `ends`.
#[derive(Clone, Copy)]
pub struct BatchSlice<'a> {
    bytes: &'a [u8],
    start: u32,
    ends: &'a [u32],
}

impl<'a> BatchSlice<'a> {
    pub fn of(batch: &'a Batch, range: Range<usize>) -> Self {
        let (bytes, ends) = batch.packed();
        Self {
            bytes,
            start: batch.start(range.start),
            ends: &ends[range],
        }
    }

    fn iter(self) -> impl Iterator<Item = &'a [u8]> {
        let starts = std::iter::once(self.start).chain(self.ends.iter().copied());
        let bounds = starts.zip(self.ends);
        bounds.map(move |(start, &end)| &self.bytes[start as usize..end as usize])
    }
}

pub struct Controller {
    pub ring: Ring,
    pub payoff: Payoff,
    /// How many runs each cause has left to a fork, or has cost a child.
    pub obstacles: BTreeMap<Option<u32>, u64>,
    mode: Mode,
    /// Why the mode is [`Mode::Off`].
    refusal: Option<&'static str>,
    /// The server that the ring names.
    server: Option<Pid>,
    server_is_new: bool,
    /// A kill may have met the rewound child as it parked, so it must not be woken.
    needs_fresh_child: bool,
    /// Tells the virgin map that the ring has a copy of from any other.
    virgin_key: (usize, u64, u64),
    records_key: u64,
    /// The most steps that a child may take before its snapshot.
    prelude_steps: u32,
    /// What a fork spends on the prelude, and what it was last seen to spend beyond a rewound run.
    prelude_time: Duration,
    pub fork_time: Duration,
    /// The count of all runs when the rewound child last ran.
    runs_seen: u64,
    leak_hunt: LeakHunt,
    libc_notes: LibcNotes,
}

impl Controller {
    pub fn new(mut ring: Ring, executor: &ForkserverExecutor) -> io::Result<Self> {
        let spawner = &executor.spawner;
        let channel = match spawner.input.path() {
            _ if executor.hello.shared_input => InputChannel::Memory,
            Some(_) => InputChannel::File,
            None => InputChannel::Stdin,
        };
        let path = spawner.input.path().unwrap_or(Path::new("/proc/self/fd/0"));
        ring.set_input_file(path, spawner.input.writer().metadata()?.ino())?;
        ring.set_layout(&executor.info.layout)?;
        ring.set(OrderField::Channel, channel as u32);
        ring.set(OrderField::PreludeSteps, u32::MAX);
        for code in sanitizers::crash_codes(&spawner.spec, &spawner.program) {
            ring.add_crash_code(code);
        }

        let is_persistent = executor.info.is_persistent;
        let checks_leaks = sanitizers::checks_leaks_at_exit(&spawner.spec, &spawner.program);
        let mode = if is_persistent {
            Mode::Batch
        } else {
            Mode::Rewind
        };
        ring.set(OrderField::Mode, mode as u32);
        let mut controller = Self {
            ring,
            payoff: Payoff::default(),
            obstacles: BTreeMap::new(),
            mode,
            refusal: None,
            server: None,
            server_is_new: false,
            needs_fresh_child: false,
            virgin_key: Default::default(),
            records_key: 0,
            prelude_steps: u32::MAX,
            prelude_time: Duration::ZERO,
            fork_time: Duration::ZERO,
            runs_seen: 0,
            leak_hunt: LeakHunt::default(),
            libc_notes: LibcNotes::default(),
        };
        controller.order_single_runs();
        if is_persistent && checks_leaks {
            controller.order_leak_checks();
        }
        if mode == Mode::Rewind && !cfg!(target_arch = "x86_64") {
            controller.turn_off("rewinding needs x86-64; a persistent loop would be batched");
        } else if mode == Mode::Rewind && spawner.program.has(Mark::ThreadSanitizer) {
            controller.turn_off("ThreadSanitizer's memory cannot be rewound");
        } else if mode == Mode::Rewind && checks_leaks {
            controller.turn_off("the leak check at exit needs a process that really ends");
        }
        Ok(controller)
    }

    /// The mode for the next run.
    pub fn mode(&self, executor: &ForkserverExecutor) -> Mode {
        match self.payoff.pause_left(executor.runs) {
            0 => self.mode,
            _ => Mode::Off,
        }
    }

    /// The mode to show, and why it is off if it is.
    pub fn status(&self) -> (Mode, Option<&str>) {
        match self.refusal.or(self.payoff.reason()) {
            None => (self.mode, None),
            reason => (Mode::Off, reason),
        }
    }

    pub fn is_refused(&self) -> bool {
        self.refusal.is_some()
    }

    pub fn turn_off(&mut self, reason: &'static str) {
        self.mode = Mode::Off;
        self.refusal = Some(reason);
        self.needs_fresh_child = true;
        self.ring.set(OrderField::Mode, Mode::Off as u32);
        self.order_single_runs();
    }

    /// Makes children take their snapshots earlier. False if they already take them that early.
    pub fn retreat(&mut self, steps: u32) -> bool {
        let is_earlier = steps < self.prelude_steps;
        if is_earlier {
            self.prelude_steps = steps;
            self.ring.set(OrderField::PreludeSteps, steps);
            self.needs_fresh_child = true;
        }
        is_earlier
    }

    /// Timeouts are chosen for rewound runs, which a fork must not fail for being a fork.
    pub fn fork_timeout(&self, timeout: Duration) -> Duration {
        timeout + 2 * self.fork_cost()
    }

    /// What a fork takes beyond a rewound run.
    pub fn fork_cost(&self) -> Duration {
        self.prelude_time.max(self.fork_time)
    }

    /// The library only goes past inputs that end well.
    pub fn judge_record(&self, record: &RunRecord<'_>) -> Run {
        Run {
            exit_code: (self.mode == Mode::Rewind).then(|| libc::WEXITSTATUS(record.status)),
            ..Run::new(Verdict::Ok, Duration::ZERO)
        }
    }

    /// Of the last run that logged any.
    pub fn unequal_compares(&self) -> impl Iterator<Item = Compare> {
        self.ring.compares().filter(|it| it.left != it.right)
    }

    /// Brings the library's copy of what runs have reached up to date.
    pub fn share_feedbacks(&mut self, feedbacks: &Feedbacks) {
        let (edges, maxima) = (&feedbacks.edges, &feedbacks.maxima);
        let key = (
            edges.as_bytes().as_ptr().addr(),
            edges.generation(),
            edges.buckets_found(),
        );
        if std::mem::replace(&mut self.virgin_key, key) != key {
            self.ring.set_virgin(edges.as_bytes());
        }
        if std::mem::replace(&mut self.records_key, maxima.generation()) != maxima.generation() {
            self.ring.set_records(maxima.records());
        }
    }

    /// None if the input still needs a fork.
    pub fn run_one(
        &mut self,
        executor: &mut ForkserverExecutor,
        input: &[u8],
        wants: u32,
        timeout: Duration,
    ) -> Result<Option<Run>> {
        let inputs = BatchSlice {
            bytes: input,
            start: 0,
            ends: &[input.len().min(MAX_INPUT_LEN) as u32],
        };
        Ok(self.run_batch(executor, inputs, wants, timeout)?.end.run())
    }

    /// A leak that the last run showed may be that of an earlier input whose check was put off. So
    /// the input runs again in a new process, and if it is innocent, checks are not put off for a while.
    pub fn confirm_leak(
        &mut self,
        executor: &mut ForkserverExecutor,
        input: &[u8],
        run: Run,
        timeout: Duration,
    ) -> Result<Run> {
        if self.leak_hunt.expire(executor.runs) {
            self.order_leak_checks();
        }
        if self.ring.report(ReportField::Leaked).is_none() {
            return Ok(run);
        }
        let again = self.run_one(executor, input, abi::WANT_TIME, timeout)?;
        let has_leaked = self.ring.report(ReportField::Leaked).is_some();
        self.leak_hunt.note_rerun(has_leaked, executor.runs);
        self.order_leak_checks();
        Ok(again.unwrap_or_else(Run::interrupted))
    }

    fn order_leak_checks(&mut self) {
        let percent = self.leak_hunt.check_percent();
        self.ring.set(OrderField::LeakCheckPercent, percent);
    }

    /// Runs an input in a true fork of the server that has the library.
    pub fn run_preloaded_fork(
        &mut self,
        executor: &mut ForkserverExecutor,
        input: &[u8],
        wants: u32,
        timeout: Duration,
    ) -> Result<Run> {
        match self.run_one(executor, input, wants | abi::WANT_FORK, timeout)? {
            Some(run) => Ok(run),
            None => executor.run(input, timeout),
        }
    }

    /// Runs an input in a new child, which fills its unused stack with `fill` after each call.
    pub fn run_with_stack_fill(
        &mut self,
        executor: &mut ForkserverExecutor,
        input: &[u8],
        fill: Option<u32>,
        timeout: Duration,
    ) -> Result<Observation> {
        self.ring.set(OrderField::StackFill, fill.unwrap_or(0));
        let wants = abi::WANT_FRESH | fill.map_or(0, |_| abi::WANT_STACK_FILL);
        let run = self.run_one(executor, input, wants, timeout)?;
        // Its snapshot holds the filled stack.
        self.needs_fresh_child = true;
        let run = run.unwrap_or_else(Run::interrupted);
        Ok(Observation::new(run, executor.trace()))
    }

    /// Runs `inputs`, of which there is at least one, until the library finds one worth a look.
    pub fn run_batch(
        &mut self,
        executor: &mut ForkserverExecutor,
        inputs: BatchSlice<'_>,
        wants: u32,
        timeout: Duration,
    ) -> Result<BatchRun> {
        executor.turn_to(Side::Preloaded);
        let batch_run = self.request_batch(executor, inputs, wants, timeout);
        executor.turn_to(Side::Bare);
        batch_run
    }

    fn request_batch(
        &mut self,
        executor: &mut ForkserverExecutor,
        inputs: BatchSlice<'_>,
        wants: u32,
        timeout: Duration,
    ) -> Result<BatchRun> {
        self.greet_server(executor)?;
        // A fork may have left a new output, which the library must know of.
        executor.sweep_files();
        if let Some(sandbox) = &executor.spawner.sandbox {
            self.ring.set_outputs(sandbox.outputs());
        }
        // Only rfuzz sweeps up anything else that a run leaves in its folders.
        let most = if executor.spawner.has_leftovers() {
            1
        } else {
            inputs.ends.len()
        };
        let count = self
            .ring
            .load(inputs.bytes, inputs.start, &inputs.ends[..most]);
        let want_if = |holds, want| if holds { want } else { 0 };
        let fresh = want_if(std::mem::take(&mut self.needs_fresh_child), abi::WANT_FRESH);
        let recheck = want_if(executor.runs != self.runs_seen, abi::WANT_RECHECK);
        self.ring.set(OrderField::Wants, wants | fresh | recheck);
        let first = inputs.iter().next().unwrap_or_default();
        let mut batch_run = batch_run::run(executor, &mut self.ring, first, count, timeout)?;
        self.note_suspect(executor, inputs, &mut batch_run);

        let is_fork = wants & abi::WANT_FORK != 0;
        self.needs_fresh_child = batch_run.was_cut_short && !is_fork;
        if matches!(batch_run.end, BatchEnd::Garbled) {
            // Nothing says which inputs it has run, so no history could be true of it.
            kill_stopped_child(executor)?;
            self.needs_fresh_child = true;
        }
        self.record_history(executor, inputs, &batch_run)?;
        self.read_report(&batch_run);
        if !is_fork {
            self.runs_seen = executor.runs;
            self.weigh(executor, &batch_run);
        }
        // Each input must find a confined target's folders swept, so these run again, one by one.
        if self.mode == Mode::Rewind && batch_run.passed > 0 && executor.spawner.sweep() {
            (batch_run.passed, batch_run.end) = (0, BatchEnd::Unrun);
        }
        self.order_single_runs();
        Ok(batch_run)
    }

    /// Looks at how the last input of a batch run ended, for signs of a hidden fault.
    fn note_suspect(
        &self,
        executor: &mut ForkserverExecutor,
        inputs: BatchSlice<'_>,
        batch_run: &mut BatchRun,
    ) {
        let last = || inputs.iter().nth(batch_run.passed).unwrap_or_default();
        let cause = self.ring.report(ReportField::EndedBy);
        if cause == Some(abi::ENDED_BY_SIGNAL) {
            executor.sample.insist(last());
        }
        match (self.mode, batch_run.end.run()) {
            (Mode::Batch, Some(run)) if run.exit_code.is_some() => {
                executor.sample.offer(last(), run)
            }
            // It went on as an ordinary process, which nothing watched.
            (Mode::Rewind, Some(run))
                if cause.is_some()
                    && run.verdict == Verdict::Ok
                    && executor.spawner.spec.saves_hidden_faults =>
            {
                batch_run.end = BatchEnd::Unrun;
            }
            _ => {}
        }
    }

    /// Between batch runs, a request runs one input, in a true fork or in the persistent child.
    fn order_single_runs(&mut self) {
        let fresh = if self.mode == Mode::Off {
            abi::WANT_FRESH
        } else {
            0
        };
        self.ring.set(OrderField::Count, 1);
        self.ring.set(OrderField::Wants, abi::WANT_FORK | fresh);
    }

    fn greet_server(&mut self, executor: &mut ForkserverExecutor) -> Result<()> {
        if let Some(server) = executor.server()?
            && self.server != Some(server.pid())
        {
            self.ring
                .set(OrderField::Server, server.pid().as_raw() as u32);
            self.server = Some(server.pid());
            self.server_is_new = true;
            // A child that it forked while it was unknown does not run batches.
            kill_stopped_child(executor)?;
        }
        Ok(())
    }

    fn record_history(
        &self,
        executor: &mut ForkserverExecutor,
        inputs: BatchSlice<'_>,
        batch_run: &BatchRun,
    ) -> Result<()> {
        if self.mode == Mode::Rewind || executor.spawner.spec.history_len == 0 {
            return Ok(());
        }
        let lives = executor
            .server()?
            .is_some_and(|it| it.stopped_child().is_some());
        let survived =
            batch_run.passed + usize::from(lives && matches!(batch_run.end, BatchEnd::Ran(_)));
        for input in inputs.iter().take(survived) {
            executor.history.survived(input);
        }
        if !lives {
            let crashed = matches!(batch_run.end, BatchEnd::Ran(run) if matches!(run.verdict, Verdict::Crash { .. }));
            executor.history.ended(crashed);
        }
        Ok(())
    }

    fn read_report(&mut self, batch_run: &BatchRun) {
        if let Some(code) = self.ring.report(ReportField::Refusal) {
            self.turn_off(reasons::refusal(code));
        }
        if let Some(steps) = self.ring.report(ReportField::Retreat) {
            self.retreat(steps);
        }
        if let Some(took) = self.ring.prelude_duration() {
            self.prelude_time = took.min(batch_run::BUSY_ALLOWANCE);
        }
        if self.mode == Mode::Rewind {
            self.libc_notes.read(&self.ring);
        }
        let is_first_fork = std::mem::take(&mut self.server_is_new);
        let is_intact =
            matches!(batch_run.end, BatchEnd::Ran(_)) && self.ring.cursor(usize::MAX).is_some();
        if is_first_fork && is_intact && self.ring.report(ReportField::Hooked).is_none() {
            self.turn_off("the library did not reach the forkserver");
        }
    }

    fn weigh(&mut self, executor: &ForkserverExecutor, batch_run: &BatchRun) {
        if matches!(batch_run.end, BatchEnd::Garbled) {
            let reason = "the target overwrites the accelerator's memory";
            return self.payoff.pause(executor.runs, reason.into());
        }
        let child_lives =
            !batch_run.was_cut_short && self.ring.report(ReportField::Parked).is_some();
        let (last, cost) = match batch_run.end {
            _ if self.mode == Mode::Rewind && !child_lives => (0, Cost::NewChild),
            BatchEnd::Ran(_) => (1, Cost::None),
            _ => (0, Cost::Unrun),
        };
        let cause = self
            .ring
            .report(ReportField::EndedBy)
            .filter(|_| !batch_run.was_cut_short);
        if cost != Cost::None {
            *self.obstacles.entry(cause).or_default() += 1;
        }
        if self.payoff.note_batch(batch_run.passed as u64 + last, cost) {
            let reason = format!("too many runs {}", reasons::action(cause));
            self.payoff.pause(executor.runs, reason);
        }
    }
}

/// Ends the persistent child, if one is stopped, and its history with it.
fn kill_stopped_child(executor: &mut ForkserverExecutor) -> Result<()> {
    if let Some(server) = executor.server()? {
        server.kill_stopped_child();
    }
    executor.history.ended(false);
    Ok(())
}
