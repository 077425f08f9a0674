//! Repeats rewound runs in true forks of the bare server, and acts on what the audit makes of them.

use std::time::{Duration, Instant};

use anyhow::Result;

use super::abi;
use super::audit::{Auditor, Way};
use super::controller::{BatchSlice, Controller};
use crate::batch::Batch;
use crate::log;
use crate::target::forkserver_executor::ForkserverExecutor;
use crate::target::observation::Observation;
use crate::target::outcome::{Run, Verdict};

/// A run that has ended once gets this much longer to end again, so that only a hang times out.
const SLACK: Duration = Duration::from_secs(1);
const SLOWER: &str = "rewinding is slower than forking";

/// A rewound run whose trace is in the map.
pub struct Rewound<'a> {
    /// The input that it followed, whose leftovers it may have met.
    pub before: &'a [u8],
    pub input: &'a [u8],
    pub run: Run,
    pub timeout: Duration,
}

impl<'a> Rewound<'a> {
    pub fn alone(input: &'a [u8], run: Run, timeout: Duration) -> Self {
        Self {
            before: input,
            input,
            run,
            timeout,
        }
    }
}

#[derive(Default)]
pub struct Verifier {
    pub auditor: Auditor,
    unconfirmed: Vec<(Vec<u8>, i32)>,
}

impl Verifier {
    pub fn take_unconfirmed(&mut self) -> Vec<(Vec<u8>, i32)> {
        std::mem::take(&mut self.unconfirmed)
    }

    /// Forks if the run `matters` or an audit is due. Gives the result to go by, with its trace in the map.
    pub fn verify(
        &mut self,
        controller: &mut Controller,
        executor: &mut ForkserverExecutor,
        rewound: &Rewound<'_>,
        matters: bool,
    ) -> Result<Run> {
        // A child that could take no snapshot was a true fork itself.
        if controller.is_refused() || rewound.run.verdict == Verdict::Interrupted {
            return Ok(rewound.run);
        }
        match (self.auditor.take_due(), rewound.run.verdict) {
            (false, _) if !matters => Ok(rewound.run),
            (_, Verdict::Timeout) => self.confirm_timeout(controller, executor, rewound),
            (is_audit, _) => self.compare(controller, executor, rewound, is_audit),
        }
    }

    fn confirm_timeout(
        &self,
        controller: &mut Controller,
        executor: &mut ForkserverExecutor,
        rewound: &Rewound<'_>,
    ) -> Result<Run> {
        let run = executor.run(rewound.input, controller.fork_timeout(rewound.timeout))?;
        let was_quick = run.verdict != Verdict::Interrupted && run.duration < rewound.timeout / 2;
        // Stray bytes in a size make one run slow, which says nothing about rewinding.
        if was_quick && !self.auditor.reads_unused_stack && controller.payoff.note_false_timeout() {
            controller.payoff.pause(executor.runs, SLOWER.into());
        }
        Ok(run)
    }

    fn compare(
        &mut self,
        controller: &mut Controller,
        executor: &mut ForkserverExecutor,
        rewound: &Rewound<'_>,
        is_audit: bool,
    ) -> Result<Run> {
        let first = Observation::new(rewound.run, executor.trace());
        let usual_limit = controller.fork_timeout(2 * rewound.timeout);
        let mut reruns = Reruns {
            timeout: usual_limit + SLACK,
            signal: crash_signal(rewound.run),
            forked_crash: None,
            controller,
            executor,
            rewound,
        };
        let forked = if is_audit {
            reruns.timed_fork()?
        } else {
            reruns.run(Way::BareFork)?
        };
        let had_read_unused_stack = self.auditor.reads_unused_stack;
        // Stray bytes in a size make a run slow, and each rerun of a check would be as slow.
        let is_excused = had_read_unused_stack && forked.run.duration > usual_limit;
        let is_trusted =
            is_excused || self.auditor.check(&first, &forked, |way| reruns.run(way))?;
        if self.auditor.reads_unused_stack && !had_read_unused_stack {
            log::info(
                "The target reads an uninitialised variable on its stack; a build with AFL_USE_MSAN=1 shows where",
            );
        }
        let Reruns {
            signal,
            forked_crash,
            ..
        } = reruns;
        self.auditor.is_hurried = controller.payoff.is_losing();
        // The snapshot may have come after something that a fork does anew.
        if !is_trusted && !controller.retreat(0) {
            controller.turn_off("rewound runs disagreed with true forks");
        }
        if let (Some(signal), None) = (signal, &forked_crash) {
            self.unconfirmed.push((rewound.input.to_vec(), signal));
        }
        let forked = forked_crash.unwrap_or(forked);
        // Later runs are rewound too, and would be new for ever against a fork's unstable edges.
        let is_same =
            forked.run.verdict != Verdict::Interrupted && self.auditor.agree(&first, &forked);
        let chosen = if is_same { first } else { forked };
        executor.set_trace(&chosen.trace);
        Ok(chosen.run)
    }
}

/// Runs one input again in several ways, and loses no crash on the way.
struct Reruns<'a> {
    controller: &'a mut Controller,
    executor: &'a mut ForkserverExecutor,
    rewound: &'a Rewound<'a>,
    timeout: Duration,
    /// Of the first crash, in any way.
    signal: Option<i32>,
    /// The first crash in a fork of the bare server.
    forked_crash: Option<Observation>,
}

impl Reruns<'_> {
    fn run(&mut self, way: Way) -> Result<Observation> {
        let input = self.rewound.input;
        if way == Way::Restarted {
            self.executor.renew_servers()?;
        }
        let run = match way {
            Way::Rewound => self.rewind_in_second_place()?,
            Way::PreloadedFork => {
                self.controller
                    .run_preloaded_fork(self.executor, input, 0, self.timeout)?
            }
            Way::BareFork | Way::Restarted => self.executor.run(input, self.timeout)?,
            // A crash on bytes that rfuzz chose is none that a user could replay.
            Way::StackFill(fill) => {
                return (self.controller).run_with_stack_fill(
                    self.executor,
                    input,
                    fill,
                    self.timeout,
                );
            }
        };
        let observation = Observation::new(run, self.executor.trace());
        self.signal = self.signal.or(crash_signal(run));
        if matches!(way, Way::BareFork | Way::Restarted) && crash_signal(run).is_some() {
            self.forked_crash.get_or_insert_with(|| observation.clone());
        }
        Ok(observation)
    }

    /// rfuzz itself delivers the first input of a batch run, so a fault in the library's delivery only
    /// shows in later ones.
    fn rewind_in_second_place(&mut self) -> Result<Run> {
        let mut pair = Batch::default();
        pair.push(self.rewound.before);
        pair.push(self.rewound.input);
        let batch_run = self.controller.run_batch(
            self.executor,
            BatchSlice::of(&pair, 0..2),
            abi::WANT_ALL,
            self.timeout,
        )?;
        let run = match batch_run.passed {
            1 => batch_run.end.run(),
            _ => self
                .controller
                .run_one(self.executor, self.rewound.input, 0, self.timeout)?,
        };
        Ok(run.unwrap_or_else(Run::interrupted))
    }

    /// Forks, and weighs its time against what the rewound run cost. A repeat would cost less,
    /// since its pages would be ready.
    fn timed_fork(&mut self) -> Result<Observation> {
        let (cost, started) = (self.controller.ring.cost(), Instant::now());
        let forked = self.run(Way::BareFork)?;
        let forking = started.elapsed();
        if let (Some(rewinding), Verdict::Ok) = (cost, forked.run.verdict) {
            // It follows a rise only slowly, since one stall of the machine is not the fork's cost.
            let limit = 2 * self.controller.fork_time + Duration::from_millis(1);
            self.controller.fork_time = forking.saturating_sub(rewinding).min(limit);
            if self.controller.payoff.note_timing(rewinding, forking) {
                self.controller
                    .payoff
                    .pause(self.executor.runs, SLOWER.into());
            }
        }
        Ok(forked)
    }
}

fn crash_signal(run: Run) -> Option<i32> {
    match run.verdict {
        Verdict::Crash { signal } => Some(signal),
        _ => None,
    }
}
