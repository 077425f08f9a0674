//! Where stages take their inputs: it runs them, keeps those that matter, and watches the limits.

mod judge;
mod upkeep;

use std::rc::Rc;
use std::time::Duration;

use anyhow::Result;

pub use judge::{Find, NEW_EDGE_REWARD, Source};

use super::calibrate::Repeats;
use super::clock::Clock;
use super::findings::Findings;
use super::ijon;
use super::imports::Imports;
use super::limits::Limits;
use super::monitor::Monitor;
use super::queue::Queue;
use super::runner::Runner;
use crate::batch::Batch;
use crate::config::Config;
use crate::coverage::{self, Novelty};
use crate::status::Snapshot;
use crate::store::Store;
use crate::target::{Notable, Verdict};

/// Long enough to hide the cost of waking the target, short enough to act on a find at once.
pub const BATCH_TIME: Duration = Duration::from_millis(2);
/// A slow target gets this many runs in a batch instead, if they fit in this time.
const SLOW_BATCH_RUNS: usize = 8;
const SLOW_BATCH_TIME: Duration = Duration::from_millis(50);
/// Stands for the hash of a run that ended otherwise than the queue's entries do.
pub const NO_HASH: u64 = 0;

/// The queue entry being fuzzed.
#[derive(Clone)]
pub struct Subject {
    pub index: usize,
    pub data: Rc<[u8]>,
}

/// Running sums. The difference of two readings is what happened between them.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    pub runs: u64,
    pub time: Duration,
    pub reward: f64,
    pub finds: u64,
    pub timeouts: u64,
}

pub struct Lab<'a> {
    pub config: &'a Config,
    pub runner: Runner,
    pub queue: Queue,
    pub findings: Findings,
    pub store: Store,
    pub monitor: Monitor,
    pub clock: Clock,
    pub ijon: Option<ijon::Records>,
    pub imports: Imports,
    limits: Limits,
    observe: &'a mut dyn FnMut(&Snapshot),
    repeats: Repeats,
    /// The index of the entry that new inputs descend from.
    parent: usize,
    tally: Tally,
    /// Of the last batch.
    finds: Vec<(usize, Find)>,
    hashes: Vec<u64>,
    /// A copy of the trace being judged, which calibration would overwrite.
    first_trace: Vec<u8>,
    time_confirming_hangs: Duration,
    time_in_timeouts: Duration,
    timeouts_in_a_row: u32,
    /// Off during the dry run.
    accepts_imports: bool,
}

/// What a stage needs of a batch, beyond its finds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Need {
    /// Random mutants: when timeouts or crashes make them slow, the rest may be dropped.
    Sample,
    Every,
    /// Every input, and its hash in [`Lab::hashes`].
    Hashes,
}

pub struct Parts {
    pub runner: Runner,
    pub findings: Findings,
    pub store: Store,
    pub monitor: Monitor,
    pub limits: Limits,
}

impl<'a> Lab<'a> {
    pub fn new(
        config: &'a Config,
        parts: Parts,
        observe: &'a mut dyn FnMut(&Snapshot),
    ) -> Result<Self> {
        let Parts {
            runner,
            findings,
            store,
            monitor,
            limits,
        } = parts;
        Ok(Self {
            queue: Queue::new(config, runner.executor.info().map_len)?,
            clock: Clock::new(
                config.search.seed.is_some() && config.limits.runs.is_some(),
                runner.timeouts,
            ),
            ijon: runner
                .executor
                .ijon_maxima()
                .map(|_| ijon::Records::default()),
            imports: Imports::start(config, store.dir())?,
            repeats: Repeats::for_search(&config.search),
            parent: 0,
            tally: Tally::default(),
            finds: Vec::new(),
            hashes: Vec::new(),
            first_trace: Vec::new(),
            time_confirming_hangs: Duration::ZERO,
            time_in_timeouts: Duration::ZERO,
            timeouts_in_a_row: 0,
            accepts_imports: false,
            config,
            runner,
            findings,
            store,
            monitor,
            limits,
            observe,
        })
    }

    /// Makes an entry the parent of what is found next.
    pub fn begin_turn(&mut self, index: usize) {
        let entry = &self.queue.corpus[index];
        self.parent = index;
        self.timeouts_in_a_row = 0;
        self.clock.expect(entry.cost);
        let snapshot = &mut self.monitor.snapshot;
        snapshot.progress.current_entry = entry.id;
        snapshot.progress.current_is_favored = entry.standing.favored;
        snapshot.progress.current_times_fuzzed = entry.effort.picks;
        snapshot.coverage.current_edges = entry.edge_count;
    }

    /// Names the stage that finds and time are credited to from now on.
    pub fn enter(&mut self, stage: &str) {
        self.monitor.enter(stage, self.runner.runs());
    }

    pub fn tally(&self) -> Tally {
        Tally {
            time: self.clock.now(),
            ..self.tally
        }
    }

    pub fn since(&self, earlier: Tally) -> Tally {
        Tally {
            runs: self.tally.runs - earlier.runs,
            time: self.clock.now() - earlier.time,
            reward: self.tally.reward - earlier.reward,
            finds: self.tally.finds - earlier.finds,
            timeouts: self.tally.timeouts - earlier.timeouts,
        }
    }

    /// How many mutants of the current entry fit in this time.
    pub fn runs_in(&self, time: Duration) -> usize {
        time.div_duration_f64(self.queue.corpus[self.parent].mutant_cost()) as usize
    }

    /// How many mutants of the current entry to put in the next batch.
    pub fn batch_size(&self) -> usize {
        // Mutants can be far slower than their parent, so a fresh entry starts with few.
        let proven = 64 + 2 * self.queue.corpus[self.parent].effort.runs;
        let most = proven.min(Batch::MAX_INPUTS as u64);
        let least = self.runs_in(SLOW_BATCH_TIME).clamp(1, SLOW_BATCH_RUNS);
        self.runs_in(BATCH_TIME).max(least).min(most as usize)
    }

    /// Runs one input for its trace, which the runner keeps, and returns its hash. Nothing is
    /// queued, but a crash is still saved.
    pub fn probe(&mut self, input: &[u8], source: Source) -> Result<u64> {
        self.checkpoint()?;
        let run = self.runner.run(input, self.runner.timeouts.run)?;
        self.count_runs(1);
        if let Verdict::Crash { signal } = run.verdict {
            self.judge_crash(input, signal, source)?;
        }
        Ok(self.hash_of(run.verdict))
    }

    /// Queues the input just probed, if it is new after all.
    pub fn judge_probe(&mut self, input: &[u8], source: Source) -> Result<()> {
        if self.queue.virgin.peek(self.runner.trace()) != Novelty::None {
            self.run_and_judge(input, source)?;
        }
        Ok(())
    }

    /// Runs and judges a batch. Returns how many of its inputs ran.
    pub fn try_batch(
        &mut self,
        batch: &Batch,
        need: Need,
        source: impl Fn(usize) -> Source<'static>,
    ) -> Result<usize> {
        const PATIENCE: u32 = 4;
        self.finds.clear();
        self.hashes.clear();
        let expected = BATCH_TIME.max(self.queue.corpus[self.parent].cost * batch.len() as u32);
        let (start, mut next) = (self.clock.now(), 0);
        while next < batch.len() {
            self.checkpoint()?;
            let passes_limit = self.limits.runs_left() < (batch.len() - next) as u64;
            next = if passes_limit || self.needs_single_runs() {
                let (hash, find) = self.run_and_judge(batch.get(next), source(next))?;
                self.hashes.push(hash);
                self.finds.extend(find.map(|find| (next, find)));
                next + 1
            } else {
                self.run_until_notable(batch, next, need, &source)?
            };
            if need == Need::Sample && self.clock.now() - start > expected * PATIENCE {
                break;
            }
        }
        self.queue.paths.record(&self.hashes);
        Ok(next)
    }

    /// The last batch's finds, each with its index.
    pub fn finds(&self) -> &[(usize, Find)] {
        &self.finds
    }

    pub fn hashes(&self) -> &[u64] {
        &self.hashes
    }

    fn needs_single_runs(&self) -> bool {
        self.runner.hooks.wraps_runs() || self.runner.sanitizers.needs_every_trace()
    }

    /// While timeouts are eating the run, random mutants get less than the automatic timeout. One
    /// that was going somewhere new is still run again with the hang timeout.
    fn timeout_for(&self, need: Need) -> Duration {
        const TOLERATED_SHARE: f64 = 0.1;
        const SLACK: u32 = 50;
        const SHORTEST: Duration = Duration::from_millis(2);
        let (usual, wishes) = (self.runner.timeouts.run, &self.config.timeouts);
        let is_automatic = wishes.run.is_none() || wishes.is_ceiling;
        let may_hurry = need == Need::Sample
            && is_automatic
            && usual < self.runner.timeouts.hang
            && matches!(self.clock, Clock::Measured { .. });
        if may_hurry && self.time_in_timeouts > self.clock.now().mul_f64(TOLERATED_SHARE) {
            usual.min(SHORTEST.max(self.queue.corpus[self.parent].cost * SLACK))
        } else {
            usual
        }
    }

    /// Returns the index of the first input that has not run.
    fn run_until_notable(
        &mut self,
        batch: &Batch,
        from: usize,
        need: Need,
        source: impl Fn(usize) -> Source<'static>,
    ) -> Result<usize> {
        let hashed = need == Need::Hashes || self.queue.paths.is_wanted();
        let timeout = self.timeout_for(need);
        let hashes = hashed.then_some(&mut self.hashes);
        let notable = self
            .runner
            .run_batch(batch, from, &self.queue.virgin, timeout, hashes)?;
        let next = notable
            .as_ref()
            .map_or(batch.len(), |notable| notable.index + 1);
        self.count_runs(next - from);
        if next - from > 1 || notable.is_none() {
            self.timeouts_in_a_row = 0;
        }
        if hashed {
            self.hashes.resize(next, NO_HASH);
        }
        if let Some(Notable { index, run }) = notable {
            if hashed && !self.is_expected(run.verdict) {
                self.hashes[index] = NO_HASH;
            }
            if run.verdict == Verdict::Timeout {
                self.time_in_timeouts += timeout;
            }
            self.offer_to_ijon(batch.get(index), run.verdict)?;
            let find = self.judge(batch.get(index), run, source(index))?;
            self.finds.extend(find.map(|find| (index, find)));
        }
        self.keep_unconfirmed()?;
        Ok(next)
    }

    fn run_and_judge(&mut self, input: &[u8], source: Source) -> Result<(u64, Option<Find>)> {
        let mut run = self.runner.run(input, self.runner.timeouts.run)?;
        self.count_runs(1);
        if run.verdict == Verdict::Ok
            && self.queue.virgin.peek(self.runner.trace()) == Novelty::NewEdge
        {
            run = self.runner.confirm(input, run)?;
        }
        let hash = self.hash_of(run.verdict);
        self.offer_to_ijon(input, run.verdict)?;
        let find = self.judge(input, run, source)?;
        self.keep_unconfirmed()?;
        Ok((hash, find))
    }

    fn hash_of(&self, verdict: Verdict) -> u64 {
        if self.is_expected(verdict) {
            coverage::hash(self.runner.trace())
        } else {
            NO_HASH
        }
    }

    pub fn offer_to_ijon(&mut self, input: &[u8], verdict: Verdict) -> Result<()> {
        if let (Some(records), Verdict::Ok) = (&mut self.ijon, verdict) {
            let values = self.runner.executor.ijon_maxima().unwrap_or_default();
            records.offer(input, &values, &mut self.store)?;
        }
        Ok(())
    }

    pub fn count_runs(&mut self, runs: usize) {
        self.tally.runs += runs as u64;
        self.clock.count_runs(runs);
    }

    /// Whether a queue entry ends this way: normally, or under `-C` by crashing.
    pub fn is_expected(&self, verdict: Verdict) -> bool {
        match verdict {
            Verdict::Ok => !self.config.search.explore_crashes,
            Verdict::Crash { .. } => self.config.search.explore_crashes,
            Verdict::Timeout | Verdict::Interrupted => false,
        }
    }
}
