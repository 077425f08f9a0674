//! Runs inputs through the library where it can, and through the plain engine where it cannot.

use std::time::{Duration, Instant};

use anyhow::Result;

use super::audit::{Auditor, Sight, Way};
use super::lap::End;
use super::link::{Inputs, Link};
use super::ring::{Mode, wants};
use crate::batch::{Batch, MAX_INPUT_LEN};
use crate::compare::Compare;
use crate::coverage::{self, Novelty, Virgin};
use crate::signals;
use crate::target::outcome::{Notable, Run, Verdict};
use crate::target::plain::Plain;

/// Laps that end early load fewer inputs the next time, but never fewer than this.
const SMALLEST_WINDOW: usize = 64;

pub struct Accelerator {
    pub(super) link: Link,
    auditor: Auditor,
    /// How many inputs the next lap may load.
    window: usize,
    /// The timeouts seen under rewind. Only a new kind is worth waiting for twice.
    timeouts: Virgin,
    unconfirmed: Vec<(Vec<u8>, i32)>,
}

impl Accelerator {
    pub(super) fn new(link: Link, map_len: usize) -> Self {
        Self {
            link,
            auditor: Auditor::default(),
            window: Batch::MAX_INPUTS,
            timeouts: Virgin::new(map_len),
            unconfirmed: Vec::new(),
        }
    }

    pub fn take_unconfirmed(&mut self) -> Vec<(Vec<u8>, i32)> {
        std::mem::take(&mut self.unconfirmed)
    }

    pub fn run(&mut self, plain: &mut Plain, input: &[u8], timeout: Duration) -> Result<Run> {
        let mode = self.link.mode(plain);
        if mode == Mode::Off {
            return plain.run(input, timeout);
        }
        let run = run_one(&mut self.link, plain, input, wants::TIME, timeout)?;
        if mode != Mode::Rewind {
            return Ok(run);
        }
        self.auditor.count(1);
        let verified = self.verify(plain, input, run, run.verdict != Verdict::Ok, timeout)?;
        // An audit's fork must not make the input look slow.
        Ok(if verified.verdict == run.verdict {
            Run {
                duration: run.duration,
                ..verified
            }
        } else {
            verified
        })
    }

    pub fn run_batch(
        &mut self,
        plain: &mut Plain,
        batch: &Batch,
        mut index: usize,
        virgin: &Virgin,
        timeout: Duration,
        mut hashes: Option<&mut Vec<u64>>,
    ) -> Result<Option<Notable>> {
        while index < batch.len() {
            let mode = self.link.mode(plain);
            if mode == Mode::Off || signals::stop_requested() {
                return plain.run_batch(batch, index, virgin, timeout, hashes);
            }
            self.link.show_virgin(virgin);
            let end = self.run_lap(plain, batch, &mut index, timeout, hashes.as_deref_mut())?;
            let input = batch.get(index);
            let is_notable = |run: Run, plain: &Plain| {
                run.verdict != Verdict::Ok || virgin.peek(plain.trace()) != Novelty::None
            };
            let run = match end {
                End::Ran(run) if mode == Mode::Rewind => {
                    let matters = match run.verdict {
                        Verdict::Timeout => self.timeouts.merge_simplified(plain.trace()),
                        _ => is_notable(run, plain),
                    };
                    self.verify(plain, input, run, matters, timeout)?
                }
                End::Ran(run) => run,
                End::Unrun | End::Garbled => plain.run(input, timeout)?,
            };
            if let Some(hashes) = &mut hashes {
                hashes.push(coverage::hash(plain.trace()));
            }
            if is_notable(run, plain) {
                return Ok(Some(Notable { index, run }));
            }
            index += 1;
        }
        Ok(None)
    }

    /// Runs an input, and appends the operands that it gave to `memcmp`, `strcmp` and their kin.
    pub fn compares(
        &mut self,
        plain: &mut Plain,
        input: &[u8],
        timeout: Duration,
        out: &mut Vec<Compare>,
    ) -> Result<Run> {
        let rewinds = self.link.mode(plain) == Mode::Rewind;
        let wishes = wants::COMPARES | if rewinds { 0 } else { wants::FORK };
        let run = run_one(&mut self.link, plain, input, wishes, timeout)?;
        let logged = self.link.ring.compares();
        out.extend(logged.filter(|compare| compare.left != compare.right));
        match rewinds {
            true => self.verify(plain, input, run, run.verdict != Verdict::Ok, timeout),
            false => Ok(run),
        }
    }

    /// Moves `index` past the inputs that the library found dull, and says how the next one ended.
    fn run_lap(
        &mut self,
        plain: &mut Plain,
        batch: &Batch,
        index: &mut usize,
        timeout: Duration,
        hashes: Option<&mut Vec<u64>>,
    ) -> Result<End> {
        let map_len = plain.info.map_len;
        let rewinds = self.link.mode(plain) == Mode::Rewind;
        // The last input of a lap leaves its trace in the map, where an audit needs it.
        let mut count = self.window.min(batch.len() - *index);
        if rewinds {
            count = count.min(self.auditor.runs_until_due().max(1) as usize);
        }
        if hashes.is_some() {
            count = count.min(self.link.ring.traces(map_len).len() + 1);
        }
        let (bytes, ends) = batch.packed();
        let inputs = Inputs {
            bytes,
            start: index.checked_sub(1).map_or(0, |before| ends[before]),
            ends: &ends[*index..*index + count],
        };
        let wishes = if hashes.is_some() { wants::TRACES } else { 0 };
        let lap = self.link.lap(plain, inputs, wishes, timeout)?;

        if let Some(hashes) = hashes {
            let traces = self.link.ring.traces(map_len).take(lap.passed);
            hashes.extend(traces.map(coverage::hash));
        }
        self.window = match lap.passed + 1 < count {
            true => (self.window / 2).max(4 * lap.passed),
            false => 2 * self.window,
        }
        .clamp(SMALLEST_WINDOW, Batch::MAX_INPUTS);
        self.auditor.count(lap.passed as u64 + 1);
        *index += lap.passed;
        Ok(lap.end)
    }

    /// Repeats a rewound run in a true fork, if it `matters` or an audit is due, and gives the
    /// fork's result in its place.
    fn verify(
        &mut self,
        plain: &mut Plain,
        input: &[u8],
        run: Run,
        matters: bool,
        timeout: Duration,
    ) -> Result<Run> {
        let is_audit = run.verdict == Verdict::Ok && self.auditor.take_due();
        // A child that could take no snapshot was a true fork itself.
        if !(matters || is_audit) || run.verdict == Verdict::Interrupted || self.link.is_refused() {
            return Ok(run);
        }
        let rewound = Sight::new(run, plain.trace());
        let (last_rewound, mut last) = match is_audit {
            true => self.race(plain, input, timeout)?,
            false => (run, plain.run(input, timeout)?),
        };
        let mut crashed_with = crash_signal(last_rewound).or(crash_signal(last));
        let forked = Sight::new(last, plain.trace());
        let link = &mut self.link;
        let is_trusted = self.auditor.check(&rewound, &forked, |way| {
            last = match way {
                Way::Rewound => run_one(link, plain, input, 0, timeout)?,
                Way::Forked => plain.run(input, timeout)?,
            };
            crashed_with = crashed_with.or(crash_signal(last));
            Ok(Sight::new(last, plain.trace()))
        })?;
        if !is_trusted {
            link.turn_off("rewound runs disagreed with true forks");
        }
        // Only the last run's trace is left to judge, but no crash on the way may be lost.
        if let Some(signal) = crashed_with
            && crash_signal(last).is_none()
        {
            self.unconfirmed.push((input.to_vec(), signal));
        }
        Ok(last)
    }

    /// Times an input both ways. Gives the rewound run, then the fork's.
    fn race(&mut self, plain: &mut Plain, input: &[u8], timeout: Duration) -> Result<(Run, Run)> {
        let started = Instant::now();
        let rewound = run_one(&mut self.link, plain, input, 0, timeout)?;
        let halfway = Instant::now();
        let forked = plain.run(input, timeout)?;
        let rewind_won = halfway - started < halfway.elapsed();
        if self.link.payoff.note_race(rewind_won) {
            let reason = "rewinding is slower than forking";
            self.link.payoff.pause(plain.runs, reason.into());
        }
        Ok((rewound, forked))
    }
}

fn crash_signal(run: Run) -> Option<i32> {
    match run.verdict {
        Verdict::Crash { signal } => Some(signal),
        _ => None,
    }
}

fn run_one(
    link: &mut Link,
    plain: &mut Plain,
    input: &[u8],
    wishes: u32,
    timeout: Duration,
) -> Result<Run> {
    let inputs = Inputs {
        bytes: input,
        start: 0,
        ends: &[input.len().min(MAX_INPUT_LEN) as u32],
    };
    match link.lap(plain, inputs, wishes, timeout)?.end {
        End::Ran(run) => Ok(run),
        End::Unrun | End::Garbled => plain.run(input, timeout),
    }
}
