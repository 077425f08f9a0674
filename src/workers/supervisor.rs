//! The parent's loop: start the workers, listen to them, and stop them together.

use std::collections::HashMap;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use nix::sys::signal::Signal;

use super::channel::MAX_REPORT_BYTES;
use super::slot::{Slot, WorkerExit};
use super::{Jobs, plan};
use crate::config::Config;
use crate::log::{self, Level};
use crate::signals;
use crate::status::{Phase, Snapshot, unix_now};
use crate::stopwatch::Stopwatch;
use crate::sync::remote::Link;

const TICK: Duration = Duration::from_millis(50);
const TICKS_PER_FRAME: u32 = 4;
const STOPPING_TICK: Duration = Duration::from_millis(10);
/// A worker that has not stopped by then is killed. It covers the last upload to a slow store.
const STOP_PATIENCE: Duration = Duration::from_secs(9);
const MAX_REMEMBERED_WARNINGS: usize = 1000;

/// Runs a campaign of several workers, and returns the last snapshot of each.
pub fn run(
    config: &Config,
    jobs: Jobs,
    observe: &mut dyn FnMut(&[Snapshot]),
) -> Result<Vec<Snapshot>> {
    let count = plan::count(config, jobs)?;
    announce(config, count);
    let mut supervisor = Supervisor {
        config,
        slots: (0..count)
            .map(|index| Slot::new(config, index, count))
            .collect(),
        relay: Relay::default(),
        buffer: vec![0; MAX_REPORT_BYTES],
        started: Instant::now(),
        latest_find: (0, Instant::now()),
    };
    let outcome = supervisor.supervise(observe);
    let stopped = supervisor.stop();
    let mut last = supervisor.snapshots();
    outcome.and(stopped)?;
    if count > 1 && supervisor.slots[0].has_opened_directory() {
        publish_last_finds(config, &mut last[0])?;
    }
    Ok(last)
}

fn announce(config: &Config, count: usize) {
    let plural = if count == 1 { "" } else { "s" };
    log::info(format!("Starting {count} worker{plural}."));
    plan::note_limits(config, count);
}

/// The worker with the link may have stopped before the others made their last finds.
fn publish_last_finds(config: &Config, first: &mut Snapshot) -> Result<()> {
    let Some(remote) = &config.sharing.remote else {
        return Ok(());
    };
    // A store that has just failed that worker is not waited for a second time.
    let is_in_reach = first
        .remote
        .as_ref()
        .is_some_and(|status| status.trouble.is_none());
    if is_in_reach || first.timing.now + STOP_PATIENCE.as_secs() < unix_now() {
        let mut link = Link::start(remote, &config.output.root, &config.output.instance)?;
        link.report(first);
        let flushed = link.finish_patiently();
        let status = first.remote.get_or_insert_default();
        status.uploaded += flushed.uploaded;
        (status.waiting, status.trouble) = (flushed.waiting, flushed.trouble);
    }
    Ok(())
}

struct Supervisor<'a> {
    config: &'a Config,
    slots: Vec<Slot>,
    relay: Relay,
    buffer: Vec<u8>,
    started: Instant,
    /// The latest `last_find` of any worker, and when it was first seen.
    latest_find: (u64, Instant),
}

impl Supervisor<'_> {
    fn supervise(&mut self, observe: &mut dyn FnMut(&[Snapshot])) -> Result<()> {
        let mut stopwatch = Stopwatch::start();
        for tick in (0..TICKS_PER_FRAME).cycle() {
            if signals::stop_requested() || self.slots.iter().all(Slot::is_finished) {
                break;
            }
            if let Some(reason) = self.limit_reached() {
                self.explain_stop(reason);
                break;
            }
            self.start_those_due();
            thread::sleep(TICK);
            for index in 0..self.slots.len() {
                match self.poll_worker(index) {
                    WorkerExit::OthersGoOn => {}
                    WorkerExit::StopAll if index == 0 => return Ok(()),
                    WorkerExit::StopAll => {
                        self.explain_stop("Stopping at the first crash (AFL_BENCH_UNTIL_CRASH)");
                        return Ok(());
                    }
                    WorkerExit::Refused(error) => return Err(anyhow!(error)),
                }
            }
            let lap = stopwatch.lap();
            self.slots.iter_mut().for_each(|slot| slot.end_if_hung(lap));
            self.give_up_if_hopeless()?;
            self.pass_on_requests();
            if tick == 0 && self.slots[0].has_opened_directory() {
                observe(&self.snapshots());
            }
        }
        Ok(())
    }

    /// The reason to stop, if one of the limits that hold for all workers together is reached.
    fn limit_reached(&mut self) -> Option<&'static str> {
        let finds = self.slots.iter().map(|slot| slot.snapshot.timing.last_find);
        let last_find = finds.max().unwrap_or(0);
        let is_starting = self.slots[0].snapshot.phase == Phase::Starting;
        if last_find > self.latest_find.0 || is_starting {
            self.latest_find = (last_find, Instant::now());
        }
        let (age, idle) = (self.started.elapsed(), self.latest_find.1.elapsed());
        let limits = &self.config.limits;
        if limits.time.is_some_and(|most| age >= most) {
            Some("Time limit was reached")
        } else if limits.time_without_finds.is_some_and(|most| idle >= most) {
            Some("Stopping for want of finds (AFL_EXIT_ON_TIME)")
        } else {
            None
        }
    }

    /// To the workers it is just a request, so the parent gives the reason in their place.
    fn explain_stop(&mut self, reason: &str) {
        log::info(reason);
        self.relay.is_quiet = true;
    }

    /// The first worker goes ahead alone, so that if it is refused, no other has touched the disk.
    fn start_those_due(&mut self) {
        let first = &self.slots[0];
        let may_follow = first.has_opened_directory() || first.is_finished();
        let allowed = if may_follow { self.slots.len() } else { 1 };
        for slot in &mut self.slots[..allowed] {
            slot.start_if_due(self.config);
        }
    }

    fn poll_worker(&mut self, index: usize) -> WorkerExit {
        let slot = &mut self.slots[index];
        let mut relay = |level, text| self.relay.pass_on(index, level, text);
        match slot.listen(&mut self.buffer, &mut relay) {
            None => WorkerExit::OthersGoOn,
            // A terminal sends Ctrl-C to the workers too.
            Some(_) if signals::stop_requested() => slot
                .retire()
                .map_or(WorkerExit::OthersGoOn, WorkerExit::Refused),
            Some(status) => slot.handle_exit(status, &self.config.limits),
        }
    }

    /// One failing worker does not end a campaign that others carry on.
    fn give_up_if_hopeless(&self) -> Result<()> {
        let is_blocked = !self.slots[0].has_opened_directory();
        let is_out = |slot: &Slot| slot.is_finished() || slot.hopeless().is_some();
        match self.slots.iter().find_map(Slot::hopeless) {
            Some(error) if is_blocked || self.slots.iter().all(is_out) => {
                Err(anyhow!("no worker can be kept running: {error}"))
            }
            _ => Ok(()),
        }
    }

    fn pass_on_requests(&self) {
        let skip = signals::take_skip_request().then_some(Signal::SIGUSR1);
        let sync = signals::take_sync_request().then_some(Signal::SIGUSR2);
        for signal in skip.into_iter().chain(sync) {
            // Until it has set its handlers, either signal would kill a worker.
            let fuzzing = self
                .slots
                .iter()
                .filter(|slot| slot.snapshot.phase == Phase::Fuzzing);
            fuzzing.for_each(|slot| slot.signal(signal));
        }
    }

    /// Fails if a worker did, for instance in saving its last figures.
    fn stop(&mut self) -> Result<()> {
        self.slots.iter().for_each(Slot::ask_to_stop);
        let (mut stopwatch, mut waited) = (Stopwatch::start(), Duration::ZERO);
        let mut errors = Vec::new();
        while self.slots.iter().any(Slot::is_running) && waited < STOP_PATIENCE {
            thread::sleep(STOPPING_TICK);
            waited += stopwatch.lap();
            for (index, slot) in self.slots.iter_mut().enumerate() {
                let mut relay = |level, text| self.relay.pass_on(index, level, text);
                if slot.listen(&mut self.buffer, &mut relay).is_some() {
                    errors.extend(slot.retire());
                }
            }
        }
        for slot in &mut self.slots {
            if slot.is_running() {
                log::warn(format!(
                    "Worker {} did not stop, and was killed.",
                    slot.snapshot.instance
                ));
            }
            slot.retire();
        }
        errors
            .into_iter()
            .next()
            .map_or(Ok(()), |error| Err(anyhow!(error)))
    }

    fn snapshots(&self) -> Vec<Snapshot> {
        self.slots
            .iter()
            .map(|slot| slot.snapshot.clone())
            .collect()
    }
}

/// Passes on the workers' messages, without saying the same thing once for each of them.
#[derive(Default)]
struct Relay {
    /// Each warning, and the worker that gave it first.
    warnings: HashMap<String, usize>,
    /// Only warnings pass.
    is_quiet: bool,
}

impl Relay {
    fn pass_on(&mut self, index: usize, level: Level, text: String) {
        if self.warnings.len() >= MAX_REMEMBERED_WARNINGS {
            self.warnings.clear();
        }
        match level {
            Level::Debug => log::debug(format!("worker {}: {text}", index + 1)),
            Level::Info if index == 0 && !self.is_quiet => log::info(text),
            Level::Warning if *self.warnings.entry(text.clone()).or_insert(index) == index => {
                log::warn(text)
            }
            Level::Info | Level::Warning => {}
        }
    }
}
