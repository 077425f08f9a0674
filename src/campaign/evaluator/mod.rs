//! Runs the inputs that stages make, and keeps those that a feedback or the objective wants.
//!
//! Its parts are private. This file and `batch` have all that a stage can do with them.

mod batch;
mod checkpoint;
mod dry_run;
mod equivalence;
mod false_findings;
mod health_checks;
mod hidden_faults;
mod judge;
mod saved;
mod turn;

use std::rc::Rc;
use std::time::Duration;

use anyhow::Result;

pub use batch::{NO_HASH, Need};
pub use judge::Find;

use super::clock::{Clock, Spent};
use super::executors::Executors;
use super::health::Health;
use super::limits::Limits;
use super::monitor::Monitor;
use super::objective::Objective;
use super::policy::Policy;
use super::queue::Queue;
use crate::compare::Compare;
use crate::config::Config;
use crate::corpus::{Corpus, Effort, Entry};
use crate::feedback::{Feedbacks, MaxFeedback};
use crate::plugin::Hooks;
use crate::rng::Rng;
use crate::status::{AcceleratorMode, Snapshot};
pub use crate::store::Source;
use crate::store::Store;
use crate::sync::Imports;

pub struct Evaluator<'a> {
    executors: Executors,
    feedbacks: Feedbacks,
    objective: Objective,
    queue: Queue,
    store: Store,
    imports: Imports,
    monitor: Monitor<'a>,
    health: Health,
    limits: Limits,
    clock: Clock,
    policy: Policy,
    /// Its time is the clock's to tell.
    spent: Spent,
    last_new_edge: Duration,
    parent: Parent,
    /// Of the last batch, each with its index there.
    finds: Vec<(usize, Find)>,
    hashes: Vec<u64>,
    /// A copy of the trace being judged, which calibration would overwrite.
    first_trace: Vec<u8>,
}

/// The entry that new inputs descend from.
#[derive(Default)]
struct Parent {
    index: usize,
    id: u32,
    /// The cycles before its turn; none during the dry run.
    cycles: Option<u64>,
    timeouts_in_a_row: u32,
    /// Its trace varies, so hashes leave out the unstable edges.
    varies: bool,
}

impl<'a> Evaluator<'a> {
    pub fn new(
        config: &Config,
        policy: Policy,
        executors: Executors,
        objective: Objective,
        store: Store,
        monitor: Monitor<'a>,
        limits: Limits,
    ) -> Result<Self> {
        let is_repeatable = config.search.seed.is_some() && config.limits.runs.is_some();
        let target = &executors.target;
        Ok(Self {
            feedbacks: Feedbacks::new(&target.info().layout, config.search.bitmap.as_deref())?,
            queue: Queue::new(config, target.info().map_len),
            health: Health::new(target, &config.search),
            imports: Imports::start(config, store.dir())?,
            clock: Clock::new(is_repeatable, executors.timeouts),
            executors,
            objective,
            store,
            monitor,
            limits,
            policy,
            spent: Spent::default(),
            last_new_edge: Duration::ZERO,
            parent: Parent::default(),
            finds: Vec::new(),
            hashes: Vec::new(),
            first_trace: Vec::new(),
        })
    }

    pub fn corpus(&self) -> &Corpus {
        &self.queue.corpus
    }

    /// The entry whose turn it is.
    pub fn entry(&self) -> &Entry {
        &self.queue.corpus[self.parent.index]
    }

    pub fn entry_mut(&mut self) -> &mut Entry {
        &mut self.queue.corpus[self.parent.index]
    }

    pub fn found_entry(&mut self, find: Find) -> &mut Entry {
        &mut self.queue.corpus[find.index]
    }

    /// Records what random mutants of the entry cost and earned.
    pub fn charge_entry(&mut self, spent: Spent) {
        let effort = Effort {
            runs: spent.runs,
            time: spent.time,
            reward: spent.reward as f32,
            timeouts: spent.timeouts,
            picks: 0,
        };
        self.queue.corpus.charge(self.parent.index, effort);
    }

    /// Another entry to take bytes from, with its id.
    pub fn donor(&mut self, rng: &mut Rng) -> Result<Option<(u32, Rc<[u8]>)>> {
        self.queue.donor(self.parent.index, &self.store, rng)
    }

    /// A donor's bytes; empty if there is none.
    pub fn donor_bytes(&mut self, rng: &mut Rng) -> Result<Rc<[u8]>> {
        Ok(self.donor(rng)?.map(|(_, data)| data).unwrap_or_default())
    }

    /// An input that holds the record in some maximum slot.
    pub fn record_holder(&self, rng: &mut Rng) -> Option<(&'static MaxFeedback, Rc<[u8]>)> {
        self.feedbacks.maxima.pick_holder(rng)
    }

    pub fn mark_deterministic_done(&self) -> Result<()> {
        self.store.mark_deterministic_done(self.parent.id)
    }

    /// Tells one source of compares from another; none if there is no source.
    pub fn compare_source_id(&self) -> Option<u64> {
        self.executors.compare_log.identity()
    }

    /// Replaces `log` by the comparisons that the target makes on this input.
    pub fn log_compares(&mut self, input: &[u8], log: &mut Vec<Compare>) -> Result<()> {
        self.executors.log_compares(input, log)
    }

    /// Whether integer compares are logged, and not only library calls.
    pub fn has_compare_build(&self) -> bool {
        self.executors.compare_log.has_build()
    }

    /// As [`Self::log_compares`], for stages that do so over and over: the run counts as the entry's
    /// do, and the log is the build's alone.
    pub fn log_mutant(&mut self, input: &[u8], log: &mut Vec<Compare>) -> Result<()> {
        self.checkpoint()?;
        self.count_runs(1);
        self.executors.log_with_build(input, log)
    }

    /// Not in a campaign that must repeat, as depths vary with the stack's address.
    pub fn measures_stack_depth(&self) -> bool {
        matches!(self.clock, Clock::Measured { .. })
            && self.executors.target.accelerator().mode != AcceleratorMode::Off
    }

    /// The bytes of stack that the target uses on this input, if it ends well and they can be
    /// measured. The run is not judged.
    pub fn stack_depth(&mut self, input: &[u8]) -> Result<Option<u32>> {
        self.checkpoint()?;
        self.count_runs(1);
        self.executors.stack_depth(input)
    }

    /// The user's custom mutators.
    pub fn hooks(&mut self) -> &mut Hooks {
        &mut self.executors.hooks
    }

    /// All that the search has spent and earned so far.
    pub fn spent(&self) -> Spent {
        Spent {
            time: self.clock.now(),
            ..self.spent
        }
    }

    pub fn since(&self, earlier: Spent) -> Spent {
        self.spent() - earlier
    }

    pub fn time_without_new_edge(&self) -> Duration {
        self.clock.now().saturating_sub(self.last_new_edge)
    }

    /// How many mutants of the entry fit in this time.
    pub fn runs_in(&self, time: Duration) -> usize {
        time.div_duration_f64(self.entry().mutant_cost()) as usize
    }

    /// Names the stage that finds and time are credited to from now on.
    pub fn enter(&mut self, stage: &str) {
        self.monitor.enter(stage, self.executors.runs());
    }

    /// Sets a figure on the screen.
    pub fn show(&mut self, write: impl FnOnce(&mut Snapshot)) {
        self.monitor.show(write);
    }

    pub fn show_progress(&mut self, done: usize, total: usize) {
        self.show(|snapshot| {
            snapshot.progress.stage_done = done as u64;
            snapshot.progress.stage_total = total as u64;
        });
    }
}
