//! Counts distinct bugs while a campaign runs, on a thread of its own and within a small budget.

use std::collections::VecDeque;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use super::class::FaultClass;
use super::helper::TriageProcess;
use super::replayer::{instance_of, recorded_signal};
use super::signature::{Catalogue, Signature};
use crate::log;
use crate::target::TargetSpec;

/// Replays may take this long in a row; after that, only their share of the time.
const BURST: Duration = Duration::from_secs(2);
const TIME_SHARE: f64 = 0.02;
/// An idle helper is ended after this long, which frees its debug information.
const IDLE_LIMIT: Duration = Duration::from_secs(10);
/// The part of a deadline that is kept for ending the helper.
const WIND_DOWN: Duration = Duration::from_millis(120);

#[derive(Default)]
struct Shared {
    titles: Mutex<Vec<String>>,
    /// Set when the campaign ends.
    deadline: OnceLock<Instant>,
}

pub struct Live {
    shared: Arc<Shared>,
    /// None once finished, or if no thread could be started.
    worker: Option<(Sender<PathBuf>, JoinHandle<()>)>,
}

impl Live {
    /// No process is started until there is a crash.
    pub fn start(target: &TargetSpec) -> Self {
        let shared = Arc::new(Shared::default());
        let (crashes, inbox) = mpsc::channel();
        let worker = Worker {
            target: target.clone(),
            shared: Arc::clone(&shared),
            catalogue: Catalogue::default(),
            helper: None,
        };
        let thread = std::thread::Builder::new().name("triage".into());
        let thread = thread.spawn(move || worker.run(&inbox));
        Self {
            shared,
            worker: thread.ok().map(|thread| (crashes, thread)),
        }
    }

    pub fn submit(&mut self, crash_file: PathBuf) {
        if let Some((crashes, _)) = &self.worker {
            let _ = crashes.send(crash_file);
        }
    }

    /// One line for each bug, in order of discovery.
    pub fn bugs(&self) -> Vec<String> {
        self.shared
            .titles
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .clone()
    }

    /// Examines the waiting crashes for at most `patience`.
    pub fn finish(mut self, patience: Duration) -> Vec<String> {
        self.stop(patience);
        self.bugs()
    }

    fn stop(&mut self, patience: Duration) {
        if let Some((crashes, thread)) = self.worker.take() {
            let _ = self
                .shared
                .deadline
                .set(Instant::now() + patience.saturating_sub(WIND_DOWN));
            drop(crashes);
            let _ = thread.join();
        }
    }
}

impl Drop for Live {
    fn drop(&mut self) {
        self.stop(Duration::ZERO);
    }
}

struct Worker {
    target: TargetSpec,
    shared: Arc<Shared>,
    catalogue: Catalogue,
    helper: Option<TriageProcess>,
}

impl Worker {
    fn run(mut self, inbox: &Receiver<PathBuf>) {
        let mut waiting = VecDeque::new();
        let mut budget = Budget::new(Instant::now());
        loop {
            let patience = if waiting.is_empty() {
                IDLE_LIMIT
            } else {
                budget.rest(Instant::now())
            };
            match inbox.recv_timeout(patience) {
                Ok(crash) => waiting.push_back(crash),
                Err(RecvTimeoutError::Disconnected) => return self.finish(waiting),
                Err(RecvTimeoutError::Timeout) => match waiting.front() {
                    None => self.helper = None,
                    Some(crash) => {
                        let began = Instant::now();
                        if self.examine(crash) {
                            waiting.pop_front();
                        }
                        budget.spend(began, began.elapsed());
                    }
                },
            }
        }
    }

    fn finish(&mut self, waiting: VecDeque<PathBuf>) {
        let done = waiting
            .iter()
            .take_while(|crash| self.examine(crash))
            .count();
        if done < waiting.len() {
            let left = waiting.len() - done;
            log::info(format!(
                "crashes not yet sorted into bugs: {left}; rfuzz triage does them all"
            ));
        }
    }

    /// Returns false if the campaign's end left no time.
    fn examine(&mut self, crash: &Path) -> bool {
        let is_late = || {
            self.shared
                .deadline
                .get()
                .is_some_and(|deadline| Instant::now() >= *deadline)
        };
        // Only the plugin knows how to hand this target an input.
        if self.helper.is_none() && !self.target.input.sent_by_plugin && !is_late() {
            self.helper = instance_of(crash)
                .and_then(|instance| TriageProcess::start(&self.target, &instance.dir));
        }
        let answer = self
            .helper
            .as_mut()
            .and_then(|helper| helper.ask(crash, is_late));
        if answer.is_none() {
            self.helper = None;
            if is_late() {
                return false;
            }
        }
        let untried = || Signature::nowhere(FaultClass::Untried(recorded_signal(crash)));
        self.catalogue.file(&answer.unwrap_or_else(untried));
        *self
            .shared
            .titles
            .lock()
            .unwrap_or_else(PoisonError::into_inner) = self.catalogue.titles();
        true
    }
}

/// Each second of work is paid off by many of rest; a debt of up to [`BURST`] is allowed.
struct Budget {
    paid_off_at: Instant,
}

impl Budget {
    fn new(now: Instant) -> Self {
        Self { paid_off_at: now }
    }

    fn spend(&mut self, began: Instant, work: Duration) {
        self.paid_off_at = self.paid_off_at.max(began) + work.div_f64(TIME_SHARE);
    }

    fn rest(&self, now: Instant) -> Duration {
        self.paid_off_at
            .saturating_duration_since(now + BURST.div_f64(TIME_SHARE))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn endless_crashes_get_a_burst_and_then_only_their_share_of_the_time() {
        let (start, replay) = (Instant::now(), Duration::from_millis(100));
        let (mut budget, mut now, mut worked) = (Budget::new(start), start, Duration::ZERO);
        while now < start + Duration::from_secs(1000) {
            assert!(worked >= BURST || budget.rest(now).is_zero());
            now += budget.rest(now);
            budget.spend(now, replay);
            now += replay;
            worked += replay;
        }
        assert_eq!(worked.as_secs(), 2 + 20);
    }
}
