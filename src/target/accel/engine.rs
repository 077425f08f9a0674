//! Runs inputs through the library where it can, and through the plain engine where it cannot.

use std::time::Duration;

use anyhow::Result;

use super::lap::{End, Lap};
use super::link::{Inputs, Link};
use super::ring::{Mode, wants};
use super::verifier::{Rewound, Verifier};
use crate::batch::Batch;
use crate::compare::Compare;
use crate::coverage::{self, Novelty, Virgin};
use crate::signals;
use crate::target::outcome::{Notable, Replayed, Run, Verdict};
use crate::target::plain::Plain;

/// Laps that end early load fewer inputs the next time, but never fewer than this.
const SMALLEST_WINDOW: usize = 64;

pub struct Accelerator {
    pub(super) link: Link,
    verifier: Verifier,
    /// How many inputs the next lap may load.
    window: usize,
    /// The timeouts and the crashes that a fork has confirmed. Only a new kind
    /// becomes a finding, and so is worth running twice.
    timeouts: Virgin,
    crashes: Virgin,
}

impl Accelerator {
    pub(super) fn new(link: Link, map_len: usize) -> Self {
        Self {
            link,
            verifier: Verifier::default(),
            window: Batch::MAX_INPUTS,
            timeouts: Virgin::new(map_len),
            crashes: Virgin::new(map_len),
        }
    }

    pub fn take_unconfirmed(&mut self) -> Vec<(Vec<u8>, i32)> {
        self.verifier.take_unconfirmed()
    }

    pub fn run(&mut self, plain: &mut Plain, input: &[u8], timeout: Duration) -> Result<Run> {
        let mode = self.link.mode(plain);
        let ran = match mode {
            Mode::Off => None,
            _ => self.link.run_one(plain, input, wants::TIME, timeout)?,
        };
        match ran {
            None => plain.run(input, self.link.fork_timeout(timeout)),
            Some(run) if mode == Mode::Rewind => {
                self.verifier.auditor.count(1);
                let rewound = Rewound::alone(input, run, timeout);
                self.verifier
                    .verify(&mut self.link, plain, &rewound, run.verdict != Verdict::Ok)
            }
            Some(run) => Ok(run),
        }
    }

    /// Gives what a true fork makes of the last single run, whose trace is still in the map.
    pub fn confirm(
        &mut self,
        plain: &mut Plain,
        input: &[u8],
        run: Run,
        timeout: Duration,
    ) -> Result<Run> {
        if self.link.mode(plain) != Mode::Rewind {
            return Ok(run);
        }
        let rewound = Rewound::alone(input, run, timeout);
        self.verifier.verify(&mut self.link, plain, &rewound, true)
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
                let end = match self.link.payoff.pause_left(plain.runs) {
                    0 => batch.len(),
                    left => batch.len().min(index + left as usize),
                };
                let (timeout, hashes) = (self.link.fork_timeout(timeout), hashes.as_deref_mut());
                match plain.run_batch(batch, index..end, virgin, timeout, hashes)? {
                    None => index = end,
                    notable => return Ok(notable),
                }
                continue;
            }
            self.link.show_virgin(virgin);
            let lap = self.run_lap(plain, batch, index, timeout, hashes.as_deref_mut())?;
            index += lap.passed;
            let input = batch.get(index);
            let run = match lap.end {
                End::Ran(run) if mode == Mode::Rewind => {
                    let before = batch.get(index.saturating_sub(1));
                    let rewound = Rewound {
                        before,
                        ..Rewound::alone(input, run, timeout)
                    };
                    self.verify_if_new(plain, &rewound, virgin)?
                }
                End::Ran(run) => run,
                End::Unrun | End::Garbled => plain.run(input, self.link.fork_timeout(timeout))?,
            };
            if let Some(hashes) = &mut hashes {
                hashes.push(coverage::hash(plain.trace()));
            }
            if run.verdict != Verdict::Ok || virgin.peek(plain.trace()) != Novelty::None {
                return Ok(Some(Notable { index, run }));
            }
            index += 1;
        }
        Ok(None)
    }

    /// Shows `visit` what the library alone makes of each input, with no fork to confirm it.
    pub fn replay(
        &mut self,
        plain: &mut Plain,
        batch: &Batch,
        timeout: Duration,
        visit: &mut dyn FnMut(Replayed<'_>),
    ) -> Result<()> {
        let mut trace = vec![0; plain.info.map_len];
        let mut index = 0;
        while index < batch.len() {
            let mut ran = None;
            if self.link.mode(plain) != Mode::Off {
                let inputs = Inputs::of(batch, index..batch.len());
                let lap = self
                    .link
                    .lap(plain, inputs, wants::TRACES | wants::ALL, timeout)?;
                for record in self.link.ring.records().take(lap.passed) {
                    record.write_trace(&mut trace);
                    let run = self.link.judge_record(&record);
                    visit(Replayed {
                        run,
                        trace: &trace,
                        is_accelerated: true,
                    });
                    index += 1;
                }
                ran = lap.end.run();
            }
            let run = match ran {
                Some(run) => run,
                None => plain.run(batch.get(index), self.link.fork_timeout(timeout))?,
            };
            visit(Replayed {
                run,
                trace: plain.trace(),
                is_accelerated: ran.is_some(),
            });
            index += 1;
        }
        Ok(())
    }

    /// Runs an input, and appends the operands that it gave to `memcmp`, `strcmp` and their kin.
    pub fn compares(
        &mut self,
        plain: &mut Plain,
        input: &[u8],
        timeout: Duration,
        out: &mut Vec<Compare>,
    ) -> Result<Run> {
        let link = &mut self.link;
        if link.mode(plain) == Mode::Rewind
            && let Some(run) = link.run_one(plain, input, wants::COMPARES, timeout)?
        {
            out.extend(link.unequal_compares());
            let rewound = Rewound::alone(input, run, timeout);
            return self
                .verifier
                .verify(link, plain, &rewound, run.verdict != Verdict::Ok);
        }
        let run = link.run_twin(plain, input, wants::COMPARES, link.fork_timeout(timeout))?;
        out.extend(link.unequal_compares());
        Ok(run)
    }

    fn run_lap(
        &mut self,
        plain: &mut Plain,
        batch: &Batch,
        from: usize,
        timeout: Duration,
        hashes: Option<&mut Vec<u64>>,
    ) -> Result<Lap> {
        // The last input of a lap leaves its trace in the map, where an audit needs it.
        let mut count = self.window.min(batch.len() - from);
        if self.link.mode(plain) == Mode::Rewind {
            count = count.min(self.verifier.auditor.runs_until_due().max(1) as usize);
        }
        let wishes = if hashes.is_some() { wants::TRACES } else { 0 };
        let lap = self.link.lap(
            plain,
            Inputs::of(batch, from..from + count),
            wishes,
            timeout,
        )?;

        if let Some(hashes) = hashes {
            let len = hashes.len() + lap.passed;
            hashes.extend(
                self.link
                    .ring
                    .records()
                    .take(lap.passed)
                    .map(|record| record.hash()),
            );
            // The target may have overwritten the records.
            hashes.resize(len, 0);
        }
        self.window = match lap.passed + 1 < count {
            true => (self.window / 2).max(4 * lap.passed),
            false => 2 * self.window,
        }
        .clamp(SMALLEST_WINDOW, Batch::MAX_INPUTS);
        self.verifier.auditor.count(lap.passed as u64 + 1);
        Ok(lap)
    }

    fn verify_if_new(
        &mut self,
        plain: &mut Plain,
        rewound: &Rewound<'_>,
        virgin: &Virgin,
    ) -> Result<Run> {
        let matters = match rewound.run.verdict {
            Verdict::Timeout => self.timeouts.is_new_simplified(plain.trace()),
            Verdict::Crash { .. } => self.crashes.is_new_simplified(plain.trace()),
            // New hit counts are too many to fork for. Audits sample them.
            _ => virgin.peek(plain.trace()) == Novelty::NewEdge,
        };
        // Each is cut off somewhere else, so it is the rewound trace that will be seen again.
        let cut_off =
            (matters && rewound.run.verdict == Verdict::Timeout).then(|| plain.trace().to_vec());
        let run = self
            .verifier
            .verify(&mut self.link, plain, rewound, matters)?;
        match (run.verdict, cut_off) {
            (Verdict::Crash { .. }, _) => self.crashes.merge_simplified(plain.trace()),
            (Verdict::Timeout, Some(trace)) => self.timeouts.merge_simplified(&trace),
            _ => false,
        };
        Ok(run)
    }
}
