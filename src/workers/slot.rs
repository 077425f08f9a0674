//! One worker's place in the campaign, which outlasts the processes that fill it.

use std::process::ExitStatus;
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;

use super::channel::{Ticket, WorkerReport};
use super::child::Child;
use super::plan;
use crate::config::{Config, LimitConfig};
use crate::log::{self, Level};
use crate::status::{Phase, Snapshot};

const FIRST_BACK_OFF: Duration = Duration::from_millis(250);
const LONGEST_BACK_OFF: Duration = Duration::from_secs(60);
/// Fuzzing for this long wipes out a worker's record of deaths.
const HEALTHY_LIFE: Duration = Duration::from_secs(30);
/// So many starts in a row that never get to fuzz mean that the fault is not passing.
const HOPELESS_STARTS: u32 = 3;

enum State {
    Waiting { until: Instant },
    Running(Life),
    Finished,
}

struct Life {
    child: Child,
    /// The count of runs in its first snapshot.
    runs_before: Option<u64>,
    fuzzing_since: Option<Instant>,
    error: Option<String>,
    was_signalled: bool,
}

/// What the end of a worker's process means for the others.
pub enum WorkerExit {
    /// It has done its part, or will be restarted.
    Alone,
    /// It found the crash that the campaign was waiting for.
    Everyone,
    /// It refused to start, and the others would for the same reason.
    Refused(String),
}

pub struct Slot {
    ticket: Ticket,
    state: State,
    pub snapshot: Snapshot,
    /// Deaths since it was last healthy.
    deaths: u32,
    failed_starts: u32,
    /// What began the present trouble: later errors are often its mere consequences.
    first_error: Option<String>,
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
            deaths: 0,
            failed_starts: 0,
            first_error: None,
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
        self.first_error
            .as_deref()
            .filter(|_| self.failed_starts >= HOPELESS_STARTS)
    }

    pub fn signal(&self, signal: Signal) {
        if let State::Running(life) = &self.state {
            life.child.signal(signal);
        }
    }

    pub fn start_if_due(&mut self, config: &Config) {
        if !matches!(self.state, State::Waiting { until } if until <= Instant::now()) {
            return;
        }
        match Child::start(config, self.ticket) {
            Ok(child) => {
                self.state = State::Running(Life {
                    child,
                    runs_before: None,
                    fuzzing_since: None,
                    error: None,
                    was_signalled: false,
                });
            }
            Err(error) => self.back_off(format!("{error:#}"), None),
        }
    }

    /// Takes in the worker's reports. Returns its exit status if it has ended.
    pub fn listen(
        &mut self,
        buffer: &mut [u8],
        relay: &mut dyn FnMut(Level, String),
    ) -> Option<ExitStatus> {
        let State::Running(life) = &mut self.state else {
            return None;
        };
        // Asked first, so that no report can come after it.
        let status = life.child.exit_status();
        while let Some(report) = life.child.channel.receive(buffer) {
            match report {
                // A worker that is stopped during the handshake has no figures.
                WorkerReport::Status(snapshot) if snapshot.instance.is_empty() => {}
                WorkerReport::Status(snapshot) => {
                    life.runs_before.get_or_insert(snapshot.runs.total);
                    if snapshot.phase == Phase::Fuzzing {
                        life.fuzzing_since.get_or_insert_with(Instant::now);
                        self.failed_starts = 0;
                        self.first_error = None;
                    }
                    self.ticket.resume = true;
                    self.snapshot = *snapshot;
                }
                WorkerReport::Debug(text) => relay(Level::Debug, text),
                WorkerReport::Info(text) => relay(Level::Info, text),
                WorkerReport::Warning(text) => relay(Level::Warning, text),
                WorkerReport::Signalled => life.was_signalled = true,
                WorkerReport::Failed(text) => life.error = Some(text),
            }
        }
        status
    }

    /// Ends the worker for good. Returns the error that it gave, if any.
    pub fn retire(&mut self) -> Option<String> {
        self.end_life().and_then(|life| life.error)
    }

    /// Decides what follows an exit that the parent did not ask for.
    pub fn handle_exit(&mut self, status: ExitStatus, limits: &LimitConfig) -> WorkerExit {
        let Some(life) = self.end_life() else {
            return WorkerExit::Alone;
        };
        let total = self.snapshot.runs.total;
        let runs = total.saturating_sub(life.runs_before.unwrap_or(total));
        self.ticket.runs = self.ticket.runs.map(|left| left.saturating_sub(runs));

        let timing = &self.snapshot.timing;
        let has_crashed = timing.last_crash != 0 && timing.last_crash >= timing.start_time;
        let has_own_limit = limits.runs.is_some() || limits.one_entry || limits.until_done;
        match life.error {
            Some(error) if self.deaths == 0 && life.fuzzing_since.is_none() => {
                return WorkerExit::Refused(error);
            }
            Some(error) => self.back_off(error, life.fuzzing_since),
            None if status.success() && limits.until_crash && has_crashed => {
                return WorkerExit::Everyone;
            }
            None if status.success() && has_own_limit && !life.was_signalled => {}
            None if self.ticket.runs == Some(0) => {}
            None if status.success() => {
                self.back_off("it was told to stop".into(), life.fuzzing_since)
            }
            None => self.back_off(format!("it ended with {status}"), life.fuzzing_since),
        }
        WorkerExit::Alone
    }

    fn end_life(&mut self) -> Option<Life> {
        self.snapshot.phase = Phase::Stopped;
        match std::mem::replace(&mut self.state, State::Finished) {
            State::Running(life) => Some(life),
            _ => None,
        }
    }

    fn back_off(&mut self, error: String, fuzzing_since: Option<Instant>) {
        match fuzzing_since {
            Some(since) if since.elapsed() >= HEALTHY_LIFE => self.deaths = 0,
            Some(_) => {}
            None => self.failed_starts += 1,
        }
        let pause = back_off_after(self.deaths);
        self.deaths += 1;
        self.state = State::Waiting {
            until: Instant::now() + pause,
        };
        self.snapshot.runs.per_second = 0.0;
        self.snapshot.runs.per_second_last_minute = 0.0;
        log::warn(format!(
            "Worker {} restarts in {pause:?}: {}",
            self.snapshot.instance,
            error.lines().next().unwrap_or_default()
        ));
        self.first_error.get_or_insert(error);
    }
}

fn back_off_after(deaths: u32) -> Duration {
    FIRST_BACK_OFF
        .saturating_mul(2u32.saturating_pow(deaths))
        .min(LONGEST_BACK_OFF)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_pause_doubles_up_to_a_minute() {
        let pauses = [0, 1, 2, 8, u32::MAX].map(|deaths| back_off_after(deaths).as_millis());
        assert_eq!(pauses, [250, 500, 1000, 60_000, 60_000]);
    }
}
