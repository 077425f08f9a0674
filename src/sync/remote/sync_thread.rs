//! The link's thread: decides what is due, and rides out a store that is down.

use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use super::exchange::Exchange;
use super::failure::RequestFailure;
use super::format::ObjectKind;
use super::inbox::Inbox;
use super::merge::MergeError;
use super::outbox::Lane;
use super::pace;
use crate::log;
use crate::status::{RemoteStatus, Snapshot};

/// How often the thread looks for work when it has none.
const TICK: Duration = Duration::from_millis(250);

/// What the fuzzing thread and the link's share. Neither holds it during any I/O.
#[derive(Clone, Default)]
pub struct SharedState(Arc<Mutex<LinkState>>);

#[derive(Default)]
pub struct LinkState {
    pub inbox: Inbox,
    /// None until the seeds have run.
    pub snapshot: Option<Snapshot>,
    pub status: RemoteStatus,
    /// When the thread began the task that it is in.
    pub busy_since: Option<Instant>,
    pub is_sync_requested: bool,
}

impl SharedState {
    pub fn lock(&self) -> MutexGuard<'_, LinkState> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// When each task is next due.
struct Due {
    report: Instant,
    poll: Instant,
    scan_crashes: Instant,
    scan_queue: Instant,
    retry: Instant,
    /// None until the host has caught up.
    merge: Option<Instant>,
}

pub struct SyncThread {
    exchange: Exchange,
    shared: SharedState,
    due: Due,
    started: Instant,
    last_news: Instant,
    may_merge: bool,
    /// Since when requests fail, and why the last one did.
    outage: Option<(Instant, String)>,
}

impl SyncThread {
    pub fn new(exchange: Exchange, shared: SharedState) -> Self {
        let now = Instant::now();
        Self {
            exchange,
            shared,
            due: Due {
                report: now,
                poll: now,
                scan_crashes: now,
                scan_queue: now,
                retry: now,
                merge: None,
            },
            started: now,
            last_news: now,
            may_merge: true,
            outage: None,
        }
    }

    /// Works until the other end of `stop` is dropped, and then flushes.
    pub fn run(mut self, stop: &Receiver<()>) {
        while stop.recv_timeout(self.pause()) == Err(RecvTimeoutError::Timeout) {
            if self.shared.lock().snapshot.is_none() {
                continue;
            }
            if std::mem::take(&mut self.shared.lock().is_sync_requested) {
                let (due, now) = (&mut self.due, Instant::now());
                (due.poll, due.scan_crashes, due.scan_queue, due.retry) = (now, now, now, now);
            }
            self.scan_locally();
            if Instant::now() >= self.due.retry {
                let outcome = self.round();
                self.note(outcome);
            }
            self.post_status();
        }
        if self.shared.lock().snapshot.is_some() {
            let outcome = self.flush();
            self.outage = outcome
                .err()
                .map(|failure| (Instant::now(), failure.to_string()));
            self.post_status();
        }
        log::debug(format!(
            "made {} requests to the store",
            self.exchange.requests()
        ));
    }

    fn pause(&self) -> Duration {
        let has_work =
            self.lane_to_publish(false).is_some() || self.can_fetch() || self.exchange.is_merging();
        if has_work && self.outage.is_none() {
            Duration::ZERO
        } else {
            TICK
        }
    }

    /// The part of the work that needs no store.
    fn scan_locally(&mut self) {
        let finished = self.shared.lock().inbox.take_finished();
        self.exchange.record(&finished);
        if Instant::now() >= self.due.scan_crashes {
            self.exchange.scan(ObjectKind::Crashes, false);
            self.due.scan_crashes = Instant::now() + pace::SHORTEST_ROUND;
        }
        if Instant::now() >= self.due.scan_queue {
            self.exchange.scan(ObjectKind::Queue, false);
            self.due.scan_queue = Instant::now() + pace::publish_interval(self.hosts());
        }
    }

    /// One step of each task that is due, so that a slow store starves none of them.
    fn round(&mut self) -> Result<(), RequestFailure> {
        if Instant::now() >= self.due.report {
            self.report()?;
            let age = self.started.elapsed();
            self.due.report = Instant::now() + pace::report_interval(self.hosts(), age);
        }
        if Instant::now() >= self.due.poll || self.outage.is_some() {
            self.run_task(Exchange::poll)?;
            if self.exchange.wants_batches() {
                self.last_news = Instant::now();
            }
            let quiet = self.last_news.elapsed();
            self.due.poll = Instant::now() + pace::poll_interval(self.hosts(), quiet);
        }
        if let Some(lane) = self.lane_to_publish(false) {
            self.run_task(|exchange| exchange.publish(lane))?;
        }
        if self.can_fetch() {
            let shared = self.shared.clone();
            self.run_task(|exchange| {
                exchange.fetch(&mut |download| shared.lock().inbox.push(download))
            })?;
        }
        if self.exchange.is_merging() || self.is_time_to_merge() {
            self.merge();
        }
        Ok(())
    }

    fn is_time_to_merge(&mut self) -> bool {
        if !self.may_merge || !self.exchange.has_caught_up() {
            return false;
        }
        let (now, delay) = (
            Instant::now(),
            pace::first_merge_delay(self.exchange.rank()),
        );
        now >= *self.due.merge.get_or_insert(now + delay)
    }

    /// Sharing does not depend on merging, so a failed merge is not an outage.
    fn merge(&mut self) {
        let rank = self.exchange.rank();
        let mut pause = pace::merge_interval(rank);
        match self.run_task(Exchange::merge) {
            Ok(()) => {}
            Err(MergeError::Transient(failure)) => {
                log::debug(format!("merging old batches broke off: {failure}"));
                pause = pace::merge_retry_interval(rank);
            }
            Err(MergeError::CannotDelete(failure)) => {
                self.may_merge = false;
                log::warn(format!(
                    "The store's old batches cannot be merged ({failure}), so new hosts will \
                     start ever more slowly; try: allow one host to delete under {}/",
                    ObjectKind::Queue.folder()
                ));
            }
        }
        self.due.merge = Some(Instant::now() + pause);
    }

    fn flush(&mut self) -> Result<(), RequestFailure> {
        let finished = self.shared.lock().inbox.take_finished();
        self.exchange.record(&finished);
        self.scan_all();
        // Time may run out, and finds matter more than figures.
        if self.exchange.has_reported() {
            self.publish_all()?;
        }
        self.report()?;
        // The report may have shown that the store was emptied.
        self.scan_all();
        self.publish_all()
    }

    fn scan_all(&mut self) {
        self.exchange.scan(ObjectKind::Crashes, true);
        self.exchange.scan(ObjectKind::Queue, true);
    }

    fn publish_all(&mut self) -> Result<(), RequestFailure> {
        while let Some(lane) = self.lane_to_publish(true) {
            self.run_task(|exchange| exchange.publish(lane))?;
        }
        Ok(())
    }

    fn report(&mut self) -> Result<(), RequestFailure> {
        let snapshot = self.shared.lock().snapshot.clone().unwrap_or_default();
        self.run_task(|exchange| exchange.report(&snapshot))
    }

    /// Seeds wait for the download to end, which may show that the bucket has them.
    fn lane_to_publish(&self, is_flushing: bool) -> Option<Lane> {
        let may_go =
            |&lane: &Lane| lane != Lane::Seeds || is_flushing || self.exchange.has_caught_up();
        let mut lanes = [Lane::Crashes, Lane::Finds, Lane::Seeds]
            .into_iter()
            .filter(may_go);
        lanes.find(|&lane| self.exchange.has_to_publish(lane))
    }

    fn can_fetch(&self) -> bool {
        self.exchange.wants_batches() && self.shared.lock().inbox.has_room()
    }

    fn hosts(&self) -> u32 {
        self.exchange.status().hosts
    }

    /// Runs a task where the fuzzing thread can see how long it is taking.
    fn run_task<T>(&mut self, task: impl FnOnce(&mut Exchange) -> T) -> T {
        self.post_status();
        self.shared.lock().busy_since = Some(Instant::now());
        let outcome = task(&mut self.exchange);
        self.shared.lock().busy_since = None;
        outcome
    }

    fn note(&mut self, outcome: Result<(), RequestFailure>) {
        match (outcome, self.outage.take()) {
            (Ok(()), None) => {}
            (Ok(()), Some(_)) => log::info("The store is back."),
            (Err(failure), earlier) => {
                if earlier.is_none() {
                    let cure = failure
                        .cure
                        .map(|cure| format!("; try: {cure}"))
                        .unwrap_or_default();
                    log::warn(format!(
                        "The store is down ({failure}{cure}). Fuzzing goes on, and finds will be \
                         uploaded later."
                    ));
                }
                let since = earlier.map_or_else(Instant::now, |(since, _)| since);
                self.due.retry = Instant::now() + pace::retry_interval(since.elapsed());
                // A store may come back empty, which only a report notices.
                self.due.report = self.due.retry;
                self.outage = Some((since, failure.to_string()));
            }
        }
    }

    fn post_status(&self) {
        self.shared.lock().status = RemoteStatus {
            trouble: self.outage.as_ref().map(|(_, reason)| reason.clone()),
            ..self.exchange.status()
        };
    }
}
