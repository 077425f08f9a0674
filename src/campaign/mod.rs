//! The fuzzing loop: pick an entry, give it a turn, and keep what the turn finds.

mod adaptive;
mod bandit;
mod calibrate;
mod classic;
mod clock;
mod compare_log;
mod dry_run;
mod findings;
mod ijon;
mod imports;
mod lab;
mod limits;
mod monitor;
mod plugins;
mod queue;
mod runner;
mod sanitizers;
mod saved;
mod setup;
mod shares;
mod stages;
mod timeouts;

use std::time::{Duration, Instant};

use anyhow::Result;

use adaptive::Adaptive;
use classic::Classic;
use lab::{Lab, Subject};
use limits::Halt;
use setup::Setup;
use stages::Workbench;

use crate::config::{Config, Power, Technique};
use crate::corpus::{Scheduler, SchedulerOptions};
use crate::problem::Problem;
use crate::status::Snapshot;
use crate::{log, signals};

const SAVE_INTERVAL: Duration = Duration::from_secs(60);
/// Well within the ten seconds that wrappers leave between SIGTERM and SIGKILL.
const FINAL_SYNC_TIME: Duration = Duration::from_secs(5);
const STABILITY_WORTH_A_WARNING: f64 = 90.0;

/// Fuzzes until a limit or a signal ends it, showing `observe` the figures several times a second.
pub fn run<'a>(config: &'a Config, observe: &'a mut dyn FnMut(&Snapshot)) -> Result<Snapshot> {
    let start = Instant::now();
    let has_time_left = || {
        config
            .limits
            .time
            .is_none_or(|limit| start.elapsed() < limit)
    };
    let Setup {
        mut lab,
        bench,
        opened,
        spec,
    } = match setup::prepare(config, observe) {
        // A signal cuts the handshake short, which is no fault of the target's. If -V did, the
        // error stands: a job that never fuzzed must not pass.
        Err(_) if signals::stop_requested() && has_time_left() => return Ok(Snapshot::default()),
        setup => setup?,
    };
    let last_entry = lab.monitor.snapshot.progress.current_entry;
    if let Err(error) = dry_run::run(&mut lab, &opened, &spec) {
        Halt::Campaign.absorb(Err(error))?;
        // A resume that has run nothing yet must leave the earlier bitmap alone.
        let written = match lab.queue.corpus.usable() {
            0 => Ok(()),
            _ => lab.write_bitmap(),
        };
        return written.and(lab.close());
    }
    drop(opened);
    let mut campaign = Campaign {
        strategy: Strategy::new(&lab)?,
        schedule: schedule(&lab, last_entry),
        power: config.search.power,
        entries_at_cycle_start: lab.queue.corpus.len(),
        last_save: Instant::now(),
        lab,
        bench,
    };
    let outcome = Halt::Campaign
        .absorb(campaign.fuzz())
        .and_then(|()| campaign.import_last());
    // After a failure, what can still be written is; the first error is the one to show.
    let saved = campaign.save();
    let closed = campaign.lab.close();
    outcome.and(saved).and(closed)
}

struct Campaign<'a> {
    lab: Lab<'a>,
    bench: Workbench,
    strategy: Strategy,
    schedule: Scheduler,
    power: Power,
    entries_at_cycle_start: usize,
    last_save: Instant,
}

/// What an entry's turn consists of.
enum Strategy {
    Classic(Classic),
    Adaptive(Box<Adaptive>),
}

impl Strategy {
    fn new(lab: &Lab) -> Result<Self> {
        Ok(if lab.config.search.classic {
            Self::Classic(Classic::new(lab))
        } else {
            Self::Adaptive(Box::new(Adaptive::new(lab)?))
        })
    }
}

impl Campaign<'_> {
    fn fuzz(&mut self) -> Result<()> {
        self.announce()?;
        loop {
            let index = self.pick()?;
            Halt::Entry.absorb(self.fuzz_one(index))?;
            self.lab.queue.corpus.finish_turn(index);
            self.schedule.review(&self.lab.queue.corpus, index);
            if self.lab.config.limits.one_entry {
                return Ok(());
            }
            if self.last_save.elapsed() >= SAVE_INTERVAL {
                self.save()?;
            }
        }
    }

    fn pick(&mut self) -> Result<usize> {
        let (search, queue) = (&self.lab.config.search, &mut self.lab.queue);
        let culls = queue.corpus.culls();
        if search.classic {
            queue.corpus.cull();
        } else {
            queue.corpus.cull_when_affordable();
        }
        if queue.corpus.culls() != culls {
            queue.paths.refresh(queue.corpus.entries());
        }
        if queue.corpus.usable() == 0 {
            let what = format!(
                "every file in {}/queue has been removed",
                self.lab.store.dir().display()
            );
            return Err(Problem::new(what)
                .cure("start again with -i and some seeds")
                .into());
        }
        let index = self.schedule.next(&queue.corpus, &mut self.bench.rng);
        if self.schedule.cycles() != self.lab.monitor.snapshot.progress.cycles {
            self.start_cycle();
        }
        Ok(index)
    }

    fn fuzz_one(&mut self, index: usize) -> Result<()> {
        let (lab, bench) = (&mut self.lab, &mut self.bench);
        lab.begin_turn(index);
        lab.monitor.snapshot.queue.auto_tokens = bench.vocabulary.auto.len() as u32;
        lab.checkpoint()?;
        let Some(data) = lab.queue.data(index, &lab.store)? else {
            lab.queue.corpus.disable(index);
            return Ok(());
        };
        if !plugins::accepts(lab, index)? {
            adaptive::forfeit_turn(lab, index);
            return Ok(());
        }
        let queue = &lab.queue;
        let power = self
            .power
            .factor(&queue.corpus[index], &queue.corpus, &queue.paths);
        let subject = Subject { index, data };
        match &mut self.strategy {
            Strategy::Classic(classic) => classic.fuzz_one(lab, bench, subject, power),
            Strategy::Adaptive(adaptive) => adaptive.fuzz_one(lab, bench, subject, power),
        }
    }

    fn start_cycle(&mut self) {
        // Path counts go on rising when finds, and so culls, have stopped.
        let queue = &mut self.lab.queue;
        queue.paths.refresh(queue.corpus.entries());
        let entries = queue.corpus.len();
        let was_barren = std::mem::replace(&mut self.entries_at_cycle_start, entries) == entries;
        let progress = &mut self.lab.monitor.snapshot.progress;
        progress.cycles = self.schedule.cycles();
        progress.cycles_without_finds = if was_barren {
            progress.cycles_without_finds + 1
        } else {
            0
        };
        progress.entries_timed_out = 0;
        if self.lab.config.search.cycle_powers {
            self.power = self.power.successor();
            self.power.name().clone_into(&mut progress.schedule);
        }
    }

    fn announce(&mut self) -> Result<()> {
        let search = &self.lab.config.search;
        let progress = &mut self.lab.monitor.snapshot.progress;
        progress.schedule = if search.classic {
            "classic"
        } else {
            self.power.name()
        }
        .to_owned();
        "explore".clone_into(&mut progress.focus);
        self.lab.open()?;
        self.save()?;
        let Snapshot {
            queue,
            coverage,
            runs,
            ..
        } = &self.lab.monitor.snapshot;
        log::info(format!(
            "The queue of {} reaches {} of {} edges; the timeout is {} ms",
            queue.count, coverage.edges_found, coverage.total_edges, runs.timeout_ms
        ));
        if coverage.stability_percent() < STABILITY_WORTH_A_WARNING && !search.quiet_instability {
            log::warn(format!(
                "{} edges vary between runs of one input: look for threads, clocks, random numbers or kept state",
                coverage.unstable_edges
            ));
        }
        log::info("All set and ready to roll!");
        Ok(())
    }

    fn import_last(&mut self) -> Result<()> {
        if !self.lab.config.sharing.on_exit {
            return Ok(());
        }
        self.lab.import_everything(FINAL_SYNC_TIME)
    }

    fn save(&mut self) -> Result<()> {
        self.last_save = Instant::now();
        saved::save(&self.lab)?;
        self.lab.write_bitmap()?;
        self.lab
            .store
            .save_auto_tokens(self.bench.vocabulary.auto.top())
    }
}

/// Goes on from the entry at which a resumed campaign stopped.
fn schedule(lab: &Lab, last_entry: u32) -> Scheduler {
    let (search, progress) = (&lab.config.search, &lab.monitor.snapshot.progress);
    let preferences = SchedulerOptions {
        in_order: search.classic || search.in_order,
        favour_rare_edges: search.uses(Technique::Rarity),
        ignore_speed: search.power.ignores_speed(),
        favored_only: search.favored_only,
    };
    let position = lab
        .queue
        .corpus
        .entries()
        .iter()
        .position(|entry| entry.id == last_entry);
    Scheduler::new(preferences, position.unwrap_or(0), progress.cycles)
}
