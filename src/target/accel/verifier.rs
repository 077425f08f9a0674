//! Repeats rewound runs in true forks of the witness, and acts on what the audit makes of them.

use std::time::{Duration, Instant};

use anyhow::Result;

use super::audit::{Auditor, Way};
use super::link::{Inputs, Link};
use super::ring::wants;
use crate::batch::Batch;
use crate::target::outcome::{Run, Verdict};
use crate::target::plain::Plain;
use crate::target::sight::Sight;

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
        link: &mut Link,
        plain: &mut Plain,
        rewound: &Rewound<'_>,
        matters: bool,
    ) -> Result<Run> {
        // A child that could take no snapshot was a true fork itself.
        if link.is_refused() || rewound.run.verdict == Verdict::Interrupted {
            return Ok(rewound.run);
        }
        match (self.auditor.take_due(), rewound.run.verdict) {
            (false, _) if !matters => Ok(rewound.run),
            (_, Verdict::Timeout) => confirm_timeout(link, plain, rewound),
            (is_audit, _) => self.compare(link, plain, rewound, is_audit),
        }
    }

    fn compare(
        &mut self,
        link: &mut Link,
        plain: &mut Plain,
        rewound: &Rewound<'_>,
        is_audit: bool,
    ) -> Result<Run> {
        let first = Sight::new(rewound.run, plain.trace());
        let mut reruns = Reruns {
            timeout: link.fork_timeout(2 * rewound.timeout) + SLACK,
            signal: crash_signal(rewound.run),
            forked_crash: None,
            link,
            plain,
            rewound,
        };
        let forked = if is_audit {
            reruns.race()?
        } else {
            reruns.run(Way::Forked)?
        };
        let is_trusted = self.auditor.check(&first, &forked, |way| reruns.run(way))?;
        let Reruns {
            signal,
            forked_crash,
            ..
        } = reruns;
        self.auditor.is_hurried = link.payoff.is_losing();
        // The snapshot may have come after something that a fork does anew.
        if !is_trusted && !link.retreat(0) {
            link.turn_off("rewound runs disagreed with true forks");
        }
        if let (Some(signal), None) = (signal, &forked_crash) {
            self.unconfirmed.push((rewound.input.to_vec(), signal));
        }
        let forked = forked_crash.unwrap_or(forked);
        // Later runs are rewound too, and would be new for ever against the witness's unstable edges.
        let is_same =
            forked.run.verdict != Verdict::Interrupted && self.auditor.agree(&first, &forked);
        let chosen = if is_same { first } else { forked };
        plain.set_trace(&chosen.trace);
        Ok(chosen.run)
    }
}

/// Runs one input again in several ways, and loses no crash on the way.
struct Reruns<'a> {
    link: &'a mut Link,
    plain: &'a mut Plain,
    rewound: &'a Rewound<'a>,
    timeout: Duration,
    /// Of the first crash, in any way.
    signal: Option<i32>,
    /// The first crash in the witness.
    forked_crash: Option<Sight>,
}

impl Reruns<'_> {
    fn run(&mut self, way: Way) -> Result<Sight> {
        let input = self.rewound.input;
        if way == Way::Restarted {
            self.plain.renew_servers()?;
        }
        let run = match way {
            Way::Rewound => self.rewind_in_second_place()?,
            Way::Twin => self.link.run_twin(self.plain, input, 0, self.timeout)?,
            Way::Forked | Way::Restarted => self.plain.run(input, self.timeout)?,
        };
        let sight = Sight::new(run, self.plain.trace());
        self.signal = self.signal.or(crash_signal(run));
        if matches!(way, Way::Forked | Way::Restarted) && crash_signal(run).is_some() {
            self.forked_crash.get_or_insert_with(|| sight.clone());
        }
        Ok(sight)
    }

    /// rfuzz itself delivers the first input of a lap, so a fault in the library's delivery only
    /// shows in later ones.
    fn rewind_in_second_place(&mut self) -> Result<Run> {
        let mut pair = Batch::default();
        pair.push(self.rewound.before);
        pair.push(self.rewound.input);
        let lap = self.link.lap(
            self.plain,
            Inputs::of(&pair, 0..2),
            wants::ALL,
            self.timeout,
        )?;
        let run = match lap.passed {
            1 => lap.end.run(),
            _ => self
                .link
                .run_one(self.plain, self.rewound.input, 0, self.timeout)?,
        };
        Ok(run.unwrap_or_else(Run::interrupted))
    }

    /// Forks, and weighs its time against what the rewound run cost. A repeat would cost less,
    /// since its pages would be ready.
    fn race(&mut self) -> Result<Sight> {
        let (cost, started) = (self.link.ring.cost(), Instant::now());
        let forked = self.run(Way::Forked)?;
        let forking = started.elapsed();
        if let (Some(rewinding), Verdict::Ok) = (cost, forked.run.verdict) {
            // It follows a rise only slowly, since one stall of the machine is not the fork's cost.
            let limit = 2 * self.link.fork_time + Duration::from_millis(1);
            self.link.fork_time = forking.saturating_sub(rewinding).min(limit);
            if self.link.payoff.note_race(rewinding, forking) {
                self.link.payoff.pause(self.plain.runs, SLOWER.into());
            }
        }
        Ok(forked)
    }
}

fn confirm_timeout(link: &mut Link, plain: &mut Plain, rewound: &Rewound<'_>) -> Result<Run> {
    let run = plain.run(rewound.input, link.fork_timeout(rewound.timeout))?;
    let was_quick = run.verdict != Verdict::Interrupted && run.duration < rewound.timeout / 2;
    if was_quick && link.payoff.note_false_timeout() {
        link.payoff.pause(plain.runs, SLOWER.into());
    }
    Ok(run)
}

fn crash_signal(run: Run) -> Option<i32> {
    match run.verdict {
        Verdict::Crash { signal } => Some(signal),
        _ => None,
    }
}
