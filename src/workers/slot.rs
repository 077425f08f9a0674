//! One worker's place in the campaign, which outlasts the processes that fill it.

use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;

use super::channel::{Ticket, WorkerReport};
use super::child::Child;
use super::plan;
use super::restarts::{DeathCause, HEALTHY_AFTER, RestartRecord};
use super::silence::WorkerSilence;
use crate::config::{Config, LimitConfig};
use crate::log::{self, Level};
use crate::status::{Phase, Snapshot};

/// Time for a hung worker to wake and save the find that it may hold, before it is killed.
const HUNG_GRACE: Duration = Duration::from_secs(3);
/// A worker that dies of one of these was sent it.
const SIGNALS_FROM_OUTSIDE: [i32; 4] = [libc::SIGKILL, libc::SIGTERM, libc::SIGINT, libc::SIGHUP];

enum State {
    Waiting { until: Instant },
    Running(WorkerProcess),
    Finished,
}

struct WorkerProcess {
    child: Child,
    /// The count of runs in its first snapshot.
    runs_before: Option<u64>,
    fuzzing_since: Option<Instant>,
    error: Option<String>,
    was_signalled: bool,
    silence: WorkerSilence,
    /// The time since it was found hung.
    hung_for: Option<Duration>,
}

/// What the end of a worker's process means for the others.
pub enum WorkerExit {
    /// It has done its part, or will be restarted.
    OthersGoOn,
    /// It found the crash that the campaign was waiting for.
    StopAll,
    /// It refused to start, and the others would for the same reason.
    Refused(String),
}

pub struct Slot {
    ticket: Ticket,
    state: State,
    pub snapshot: Snapshot,
    restarts: RestartRecord,
    has_died: bool,
}

impl Slot {
    pub fn new(config: &Config, index: usize, count: usize) -> Self {
        Self {
            ticket: Ticket {
                parent: std::process::id(),
                index,
                count,
                runs: config
                    .limits
                    .runs
                    .map(|runs| plan::share_of(runs, index, count)),
                resume: false,
            },
            state: State::Waiting {
                until: Instant::now(),
            },
            snapshot: Snapshot {
                instance: plan::instance_name(&config.output.instance, index),
                banner: config.output.banner.clone(),
                ..Snapshot::default()
            },
            restarts: RestartRecord::default(),
            has_died: false,
        }
    }

    pub fn has_opened_directory(&self) -> bool {
        self.ticket.resume
    }

    pub fn is_running(&self) -> bool {
        matches!(self.state, State::Running(_))
    }

    pub fn is_finished(&self) -> bool {
        matches!(self.state, State::Finished)
    }

    /// Why this worker cannot be kept running, once that is plain.
    pub fn hopeless(&self) -> Option<&str> {
        self.restarts.hopeless()
    }

    pub fn signal(&self, signal: Signal) {
        if let State::Running(process) = &self.state {
            process.child.signal(signal);
        }
    }

    pub fn ask_to_stop(&self) {
        if let State::Running(process) = &self.state {
            process.child.ask_to_stop();
        }
    }

    pub fn start_if_due(&mut self, config: &Config) {
        if !matches!(self.state, State::Waiting { until } if until <= Instant::now()) {
            return;
        }
        match Child::start(config, self.ticket) {
            Ok(child) => {
                self.state = State::Running(WorkerProcess {
                    child,
                    runs_before: None,
                    fuzzing_since: None,
                    error: None,
                    was_signalled: false,
                    silence: WorkerSilence::default(),
                    hung_for: None,
                });
            }
            Err(error) => self.back_off(DeathCause::Failure, false, format!("{error:#}")),
        }
    }

    /// Takes in the worker's reports. Returns its exit status if it has ended.
    pub fn listen(
        &mut self,
        buffer: &mut [u8],
        relay: &mut dyn FnMut(Level, String),
    ) -> Option<ExitStatus> {
        let State::Running(process) = &mut self.state else {
            return None;
        };
        // Asked first, so that no report can come after it.
        let status = process.child.exit_status();
        while let Some(report) = process.child.channel.receive(buffer) {
            process.silence = WorkerSilence::default();
            match report {
                WorkerReport::Heartbeat => {}
                // A worker that is stopped during the handshake has no figures.
                WorkerReport::Status(snapshot) if snapshot.instance.is_empty() => {}
                WorkerReport::Status(snapshot) => {
                    process.runs_before.get_or_insert(snapshot.runs.total);
                    if snapshot.phase == Phase::Fuzzing
                        && process
                            .fuzzing_since
                            .get_or_insert_with(Instant::now)
                            .elapsed()
                            >= HEALTHY_AFTER
                    {
                        self.restarts = RestartRecord::default();
                    }
                    self.ticket.resume = true;
                    self.snapshot = *snapshot;
                }
                WorkerReport::Debug(text) => relay(Level::Debug, text),
                WorkerReport::Info(text) => relay(Level::Info, text),
                WorkerReport::Warning(text) => relay(Level::Warning, text),
                WorkerReport::Signalled => process.was_signalled = true,
                WorkerReport::Failed(text) => process.error = Some(text),
            }
        }
        status
    }

    /// Counts `lap` as time without a report. The target of a worker that is ended dies with it.
    pub fn end_if_hung(&mut self, lap: Duration) {
        let State::Running(process) = &mut self.state else {
            return;
        };
        if let Some(time) = &mut process.hung_for {
            *time += lap;
            if *time >= HUNG_GRACE {
                process.child.signal(Signal::SIGKILL);
            }
            return;
        }
        let is_fuzzing = process.fuzzing_since.is_some();
        if let Some(symptom) = process
            .silence
            .extend(lap, is_fuzzing, || process.child.state())
        {
            let name = &self.snapshot.instance;
            log::warn(format!("Worker {name} is hung ({symptom}): ending it."));
            process.hung_for = Some(Duration::ZERO);
            process.child.ask_to_stop();
        }
    }

    /// Ends the worker for good. Returns the error that it gave, if any.
    pub fn retire(&mut self) -> Option<String> {
        self.take_process().and_then(|process| process.error)
    }

    /// Decides what follows an exit that the parent did not ask for.
    pub fn handle_exit(&mut self, status: ExitStatus, limits: &LimitConfig) -> WorkerExit {
        let Some(process) = self.take_process() else {
            return WorkerExit::OthersGoOn;
        };
        let total = self.snapshot.runs.total;
        let runs = total.saturating_sub(process.runs_before.unwrap_or(total));
        self.ticket.runs = self.ticket.runs.map(|left| left.saturating_sub(runs));

        let timing = &self.snapshot.timing;
        let has_crashed = timing.last_crash != 0 && timing.last_crash >= timing.start_time;
        let has_own_limit = limits.runs.is_some() || limits.one_entry || limits.until_done;
        let has_fuzzed = process.fuzzing_since.is_some();
        let was_killed = (status.signal()).is_some_and(|sent| SIGNALS_FROM_OUTSIDE.contains(&sent));
        let (cause, error) = match process.error {
            Some(error) if !self.has_died && !has_fuzzed && process.hung_for.is_none() => {
                return WorkerExit::Refused(error);
            }
            Some(error) => (DeathCause::Failure, error),
            None if status.success() && limits.until_crash && has_crashed => {
                return WorkerExit::StopAll;
            }
            None if self.ticket.runs == Some(0) => return WorkerExit::OthersGoOn,
            None if process.hung_for.is_some() => (DeathCause::Killed, "it was hung".into()),
            None if status.success() && has_own_limit && !process.was_signalled => {
                return WorkerExit::OthersGoOn;
            }
            None if status.success() => (DeathCause::Killed, "it was told to stop".into()),
            None if was_killed => (DeathCause::Killed, format!("it ended with {status}")),
            None => (DeathCause::Failure, format!("it ended with {status}")),
        };
        self.back_off(cause, has_fuzzed, error);
        WorkerExit::OthersGoOn
    }

    fn take_process(&mut self) -> Option<WorkerProcess> {
        self.snapshot.phase = Phase::Stopped;
        match std::mem::replace(&mut self.state, State::Finished) {
            State::Running(process) => Some(process),
            _ => None,
        }
    }

    fn back_off(&mut self, cause: DeathCause, has_fuzzed: bool, error: String) {
        let headline = error.lines().next().unwrap_or_default().to_owned();
        let pause = self.restarts.note_death(cause, has_fuzzed, error);
        self.has_died = true;
        self.state = State::Waiting {
            until: Instant::now() + pause,
        };
        self.snapshot.runs.per_second = 0.0;
        self.snapshot.runs.per_second_last_minute = 0.0;
        let name = &self.snapshot.instance;
        log::warn(format!("Worker {name} restarts in {pause:?}: {headline}"));
    }
}
