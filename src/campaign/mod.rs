//! The fuzzing loop: the scheduler picks an entry, the stages make inputs from it, and the
//! evaluator runs them and keeps those that matter.

mod clock;
mod evaluator;
mod executors;
mod health;
mod limits;
mod monitor;
mod mutators;
mod objective;
mod policy;
mod queue;
mod setup;
mod stages;
mod timeouts;

use std::time::{Duration, Instant};

use anyhow::Result;

use evaluator::Evaluator;
use limits::Halt;
use mutators::Mutators;
use stages::{Stages, Turn};

use crate::config::Config;
use crate::corpus::Scheduler;
use crate::signals;
use crate::status::Snapshot;

const SAVE_INTERVAL: Duration = Duration::from_secs(60);

/// Fuzzes until a limit or a signal ends it, showing `observe` the figures several times a second.
pub fn run<'a>(config: &'a Config, observe: &'a mut dyn FnMut(&Snapshot)) -> Result<Snapshot> {
    let start = Instant::now();
    // A worker is stopped by the clock of its parent, which started earlier.
    let limit = config.limits.time.or(config.limits.parent_time);
    let has_time_left = || limit.is_none_or(|limit| start.elapsed() < limit / 2);
    let is_time_up = || (config.limits.time).is_some_and(|limit| start.elapsed() >= limit);
    let (mut campaign, opened) = match Campaign::prepare(config, observe) {
        // A signal cuts the handshake short, which is no fault of the target's. If -V did, the
        // error stands: a job that never fuzzed must not pass.
        Err(_) if signals::stop_requested() && has_time_left() => return Ok(Snapshot::default()),
        setup => setup?,
    };
    if let Err(error) = campaign.evaluator.dry_run(config, opened) {
        let mut has_run = Ok(());
        // A mutator's fault says nothing against the seeds. It is reported after the saving.
        if crate::plugin::check_libraries().is_ok() {
            Halt::Campaign.absorb(Err(error))?;
            has_run = campaign.evaluator.refuse_if_no_run_ended(!has_time_left());
        }
        return (has_run.and(campaign.evaluator.write_bitmap())).and(campaign.evaluator.close());
    }
    let mut outcome = Halt::Campaign.absorb(campaign.fuzz());
    if outcome.is_ok() && (!signals::stop_requested() || is_time_up()) {
        outcome = campaign.evaluator.check_health_last();
    }
    if outcome.is_ok() && config.sharing.on_exit {
        outcome = campaign.evaluator.import_everything();
    }
    // After a failure, what can still be written is; the first error is the one to show.
    let saved = campaign.save();
    outcome.and(saved).and(campaign.evaluator.close())
}

struct Campaign<'a> {
    config: &'a Config,
    scheduler: Scheduler,
    stages: Stages,
    mutators: Mutators,
    evaluator: Evaluator<'a>,
    last_save: Instant,
}

impl Campaign<'_> {
    fn fuzz(&mut self) -> Result<()> {
        self.scheduler.start(self.evaluator.corpus());
        self.evaluator.start_fuzzing(&self.scheduler)?;
        self.save()?;
        self.evaluator.announce(self.config);
        loop {
            let index = (self.evaluator).pick(&mut self.scheduler, &mut self.mutators.rng)?;
            Halt::Entry.absorb(self.fuzz_one(index))?;
            self.evaluator.finish_turn(&mut self.scheduler);
            if self.config.limits.one_entry {
                return Ok(());
            }
            if self.last_save.elapsed() >= SAVE_INTERVAL {
                self.save()?;
            }
        }
    }

    fn fuzz_one(&mut self, index: usize) -> Result<()> {
        let evaluator = &mut self.evaluator;
        let auto_tokens = self.mutators.vocabulary.auto.len() as u32;
        evaluator.show(|snapshot| snapshot.queue.auto_tokens = auto_tokens);
        let Some(data) = evaluator.begin_turn()? else {
            return Ok(());
        };
        let mut turn = Turn {
            search: &self.config.search,
            data,
            has_walked: false,
            energy: self.scheduler.energy(evaluator.corpus(), index),
            cycle: self.scheduler.cycle(),
            credit: Duration::MAX,
        };
        self.stages.run(&mut turn, evaluator, &mut self.mutators)
    }

    fn save(&mut self) -> Result<()> {
        self.last_save = Instant::now();
        self.evaluator.save(self.mutators.vocabulary.auto.top())
    }
}
