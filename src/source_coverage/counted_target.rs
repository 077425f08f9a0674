//! The target with a counter in every block, and the threads that run inputs on it.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::binary::condition::OperandProbe;
use super::block_graph::BlockGraph;
use super::rewrite::{OperandRecord, PlanLoader, ProbesByAddress, RECORD_LEN, plan};
use crate::batch::Batch;
use crate::coverage::BLOCK;
use crate::store::read;
use crate::target::{Executor, TargetInfo, TargetSpec, Verdict};
use crate::{log, parallel, signals};

/// Few enough to share the work evenly, and to keep the progress moving.
const INPUTS_PER_TURN: usize = 64;
/// Fewer do not repay starting another copy of the target.
const INPUTS_PER_JOB: usize = 256;

pub struct CorpusInput {
    pub path: PathBuf,
    pub size: u64,
    /// The campaign saved it as a hang.
    pub is_hang: bool,
}

impl CorpusInput {
    /// None, with a warning, if it has gone.
    pub fn read(&self) -> Option<Vec<u8>> {
        let skip = |error: &_| log::warn(format!("skipped {}: {error}", self.path.display()));
        read::input(&self.path).inspect_err(skip).ok()
    }
}

pub struct CountedRun<'a> {
    /// An index into the corpus.
    pub input: usize,
    pub verdict: Verdict,
    /// One for each block.
    pub counters: &'a [u8],
    records: &'a [u8],
}

impl CountedRun<'_> {
    /// One for each probe.
    pub fn records(&self) -> impl Iterator<Item = Option<OperandRecord>> {
        self.records
            .chunks_exact(RECORD_LEN)
            .map(OperandRecord::parse)
    }
}

/// What one pass over the corpus is to run.
pub struct ReplayPass<'a> {
    pub corpus: &'a [CorpusInput],
    /// Indices into `corpus`, in the order to run them.
    pub order: &'a [usize],
    pub timeout: Duration,
    pub jobs: usize,
    /// Called after each run.
    pub advance: &'a (dyn Fn() + Sync),
}

pub struct CountedTarget<'a> {
    spec: TargetSpec,
    loader: &'a PlanLoader,
    graph: &'a BlockGraph,
    /// Where in the map the counters start, after the target's own.
    counters: usize,
    probe_count: usize,
}

impl<'a> CountedTarget<'a> {
    /// `spec` loads `loader`, and `info` describes it without counters.
    pub fn new(
        spec: &TargetSpec,
        info: &TargetInfo,
        loader: &'a PlanLoader,
        graph: &'a BlockGraph,
    ) -> Self {
        Self {
            spec: spec.clone(),
            loader,
            graph,
            counters: (info.map_len + info.layout.slots() * size_of::<u64>())
                .next_multiple_of(BLOCK),
            probe_count: 0,
        }
    }

    fn records(&self) -> usize {
        self.counters + self.graph.len().next_multiple_of(BLOCK)
    }

    /// Sets what executors run from now on. Each probe comes with the index of its module.
    pub fn prepare(&mut self, probes: &[(usize, OperandProbe)], disabled: &[&str]) -> Result<()> {
        self.probe_count = probes.len();
        self.spec.min_trace_len = self.records() + probes.len() * RECORD_LEN;
        let added = self.counters..self.spec.min_trace_len;
        for (index, module) in self.graph.modules.iter().enumerate() {
            let mut own = ProbesByAddress::new();
            for (number, (_, probe)) in probes.iter().enumerate().filter(|it| it.1.0 == index) {
                let record = self.records() + number * RECORD_LEN;
                own.entry(probe.address).or_default().push((*probe, record));
            }
            let path = &module.elf.path;
            let plan = plan::write(
                module,
                self.counters + self.graph.firsts[index],
                &added,
                &own,
                disabled,
            )
            .with_context(|| format!("cannot copy the code of {}", path.display()))?;
            self.loader.set_plan(path, &plan)?;
        }
        Ok(())
    }

    pub fn spec(&self) -> &TargetSpec {
        &self.spec
    }

    pub fn start_plain(&self) -> Result<Executor> {
        self.start_plain_as(self.spec.clone())
    }

    /// `spec` is [`Self::spec`], with another way to deliver the input.
    pub fn start_plain_as(&self, mut spec: TargetSpec) -> Result<Executor> {
        spec.no_accelerator = true;
        self.start(&spec)
    }

    fn start(&self, spec: &TargetSpec) -> Result<Executor> {
        let started = Executor::start(spec);
        self.loader.check().and(started)
    }

    pub fn counters_in<'t>(&self, trace: &'t [u8]) -> &'t [u8] {
        &trace[self.counters..self.records()]
    }

    /// Gives the state of each thread, which `visit` has shown some of the runs.
    pub fn replay<T: Send>(
        &self,
        pass: &ReplayPass,
        new_state: impl Fn() -> T + Sync,
        visit: impl Fn(&mut T, CountedRun) + Sync,
    ) -> Result<Vec<T>> {
        let work = |turns: &mut dyn Iterator<Item = &[usize]>| {
            let (mut executor, mut state) = (self.start(&self.spec)?, new_state());
            for turn in turns {
                self.run_turn(&mut executor, pass, turn, &mut |run| visit(&mut state, run))?;
            }
            Ok(state)
        };
        let jobs = if self.spec.input.file.is_some() {
            1
        } else {
            pass.jobs
        };
        let jobs = jobs.min(pass.order.len().div_ceil(INPUTS_PER_JOB));
        let states = parallel::share(pass.order.chunks(INPUTS_PER_TURN), jobs, work);
        self.loader.check().and(states)
    }

    fn run_turn(
        &self,
        executor: &mut Executor,
        pass: &ReplayPass,
        inputs: &[usize],
        visit: &mut dyn FnMut(CountedRun),
    ) -> Result<()> {
        let (mut batch, mut batched) = (Batch::default(), Vec::new());
        for (position, &input) in inputs.iter().enumerate() {
            if let Some(data) = pass.corpus[input].read() {
                batch.push(&data);
                batched.push(input);
            }
            if !batch.is_full() && position + 1 < inputs.len() {
                continue;
            }
            let mut waiting = batched.drain(..);
            executor.replay(&batch, pass.timeout, &mut |replayed| {
                let Some(input) = waiting.next() else { return };
                visit(CountedRun {
                    input,
                    verdict: replayed.run.verdict,
                    counters: self.counters_in(replayed.trace),
                    records: &replayed.trace[self.records()..][..self.probe_count * RECORD_LEN],
                });
                (pass.advance)();
            })?;
            check_for_stop()?;
            batch.clear();
        }
        Ok(())
    }
}

pub fn check_for_stop() -> Result<()> {
    ensure!(
        !signals::stop_requested(),
        "stopped before the coverage was known"
    );
    Ok(())
}
