//! The library in a started target: what it is ordered to do, and whether it can and should.

use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use nix::unistd::Pid;

use super::lap::{self, End, Lap};
use super::payoff::Payoff;
use super::reasons;
use super::ring::{Channel, Mode, Order, Report, Ring, wants};
use crate::coverage::Virgin;
use crate::target::environment::is_persistent;
use crate::target::outcome::Verdict;
use crate::target::plain::Plain;

/// Some of a batch's inputs: those of `bytes` that start at `start` and end at `ends`.
#[derive(Clone, Copy)]
pub struct Inputs<'a> {
    pub bytes: &'a [u8],
    pub start: u32,
    pub ends: &'a [u32],
}

impl<'a> Inputs<'a> {
    fn iter(self) -> impl Iterator<Item = &'a [u8]> {
        let starts = std::iter::once(self.start).chain(self.ends.iter().copied());
        let bounds = starts.zip(self.ends);
        bounds.map(move |(start, &end)| &self.bytes[start as usize..end as usize])
    }
}

pub struct Link {
    pub ring: Ring,
    pub payoff: Payoff,
    mode: Mode,
    /// Why the mode is [`Mode::Off`].
    refusal: Option<&'static str>,
    /// The server that the ring names.
    server: Option<Pid>,
    server_is_new: bool,
    /// A kill may have met the rewound child as it parked, so it must not be woken.
    needs_fresh_child: bool,
    /// Tells the virgin map that the ring has a copy of from any other.
    virgin_key: (usize, u64, u64),
}

impl Link {
    pub fn new(mut ring: Ring, plain: &Plain) -> io::Result<Self> {
        let rig = &plain.rig;
        let channel = match rig.input.path() {
            _ if plain.hello.shared_input => Channel::Memory,
            Some(_) => Channel::File,
            None => Channel::Stdin,
        };
        let path = rig.input.path().unwrap_or(Path::new("/proc/self/fd/0"));
        ring.set_input_file(path, rig.input.writer().metadata()?.ino())?;
        ring.set_map_len(plain.info.map_len)?;
        ring.set(Order::Channel, channel as u32);
        let crash_code = rig.spec.crash_exit_code.map_or(u32::MAX, u32::from);
        ring.set(Order::CrashExitCode, crash_code);

        let is_persistent = is_persistent(&rig.spec, &rig.program);
        let mode = if is_persistent {
            Mode::Batch
        } else {
            Mode::Rewind
        };
        ring.set(Order::Mode, mode as u32);
        let mut link = Self {
            ring,
            payoff: Payoff::default(),
            mode,
            refusal: None,
            server: None,
            server_is_new: false,
            needs_fresh_child: false,
            virgin_key: Default::default(),
        };
        link.rest();
        if plain.hello.ijon {
            link.turn_off("IJON's maxima must be read after every run");
        } else if mode == Mode::Rewind && rig.program.has_shadow_memory() {
            link.turn_off("a sanitizer's memory is too large to rewind");
        }
        Ok(link)
    }

    /// The mode for the next run.
    pub fn mode(&self, plain: &Plain) -> Mode {
        match self.payoff.pause_left(plain.runs) {
            0 => self.mode,
            _ => Mode::Off,
        }
    }

    /// The mode to show, and why it is off if it is.
    pub fn status(&self) -> (Mode, Option<&str>) {
        match self.refusal.or(self.payoff.reason()) {
            None => (self.mode, None),
            reason => (Mode::Off, reason),
        }
    }

    pub fn is_refused(&self) -> bool {
        self.refusal.is_some()
    }

    pub fn turn_off(&mut self, reason: &'static str) {
        self.mode = Mode::Off;
        self.refusal = Some(reason);
        self.needs_fresh_child = true;
        self.ring.set(Order::Mode, Mode::Off as u32);
        self.rest();
    }

    pub fn show_virgin(&mut self, virgin: &Virgin) {
        let bytes = virgin.as_bytes();
        let key = (
            bytes.as_ptr().addr(),
            virgin.generation(),
            virgin.buckets_found(),
        );
        if std::mem::replace(&mut self.virgin_key, key) != key {
            self.ring.set_virgin(bytes);
        }
    }

    /// Runs `inputs`, of which there is at least one, until the library finds one worth a look.
    pub fn lap(
        &mut self,
        plain: &mut Plain,
        inputs: Inputs<'_>,
        wishes: u32,
        timeout: Duration,
    ) -> Result<Lap> {
        self.greet_server(plain)?;
        let count = self.ring.load(inputs.bytes, inputs.start, inputs.ends);
        let fresh = std::mem::take(&mut self.needs_fresh_child);
        self.ring
            .set(Order::Wants, wishes | if fresh { wants::FRESH } else { 0 });
        let first = inputs.iter().next().unwrap_or_default();
        let lap = lap::run(plain, &mut self.ring, first, count, timeout)?;

        self.needs_fresh_child = !matches!(lap.end, End::Ran(run) if run.verdict == Verdict::Ok);
        if matches!(lap.end, End::Garbled) {
            // Nothing says which inputs it has run, so no history could be true of it.
            retire_child(plain)?;
        }
        self.record_history(plain, inputs, &lap)?;
        self.read_report(&lap);
        if wishes & wants::FORK == 0 {
            self.weigh(plain, &lap);
        }
        self.rest();
        Ok(lap)
    }

    /// Between laps, a request runs one input, in a true fork or in the persistent child.
    fn rest(&mut self) {
        let fresh = if self.mode == Mode::Off {
            wants::FRESH
        } else {
            0
        };
        self.ring.set(Order::Count, 1);
        self.ring.set(Order::Wants, wants::FORK | fresh);
    }

    fn greet_server(&mut self, plain: &mut Plain) -> Result<()> {
        if let Some(server) = plain.server()?
            && self.server != Some(server.pid())
        {
            self.ring.set(Order::Server, server.pid().as_raw() as u32);
            self.server = Some(server.pid());
            self.server_is_new = true;
            // A child that it forked while it was unknown does not run batches.
            retire_child(plain)?;
        }
        Ok(())
    }

    fn record_history(&self, plain: &mut Plain, inputs: Inputs<'_>, lap: &Lap) -> Result<()> {
        if self.mode == Mode::Rewind || plain.rig.spec.history_len == 0 {
            return Ok(());
        }
        let lives = plain
            .server()?
            .is_some_and(|it| it.resting_child().is_some());
        let survived = lap.passed + usize::from(lives && matches!(lap.end, End::Ran(_)));
        for input in inputs.iter().take(survived) {
            plain.history.survived(input);
        }
        if !lives {
            let crashed =
                matches!(lap.end, End::Ran(run) if matches!(run.verdict, Verdict::Crash { .. }));
            plain.history.ended(crashed);
        }
        Ok(())
    }

    fn read_report(&mut self, lap: &Lap) {
        if let Some(code) = self.ring.report(Report::Refusal) {
            self.turn_off(reasons::refusal(code));
        }
        let is_first_fork = std::mem::take(&mut self.server_is_new);
        let is_intact = matches!(lap.end, End::Ran(_)) && self.ring.cursor(usize::MAX).is_some();
        if is_first_fork && is_intact && self.ring.report(Report::Hooked).is_none() {
            self.turn_off("the library did not reach the forkserver");
        }
    }

    fn weigh(&mut self, plain: &Plain, lap: &Lap) {
        if matches!(lap.end, End::Garbled) {
            let reason = "the target overwrites the accelerator's memory";
            return self.payoff.pause(plain.runs, reason.into());
        }
        let cause = self.ring.report(Report::EndedBy);
        let child_ended = self.mode == Mode::Rewind && (self.needs_fresh_child || cause.is_some());
        let saved = lap.passed as u64 + u64::from(!child_ended);
        if self.payoff.note_lap(saved, child_ended) {
            let cause = cause.filter(|_| !self.needs_fresh_child);
            self.payoff.pause(plain.runs, reasons::ending(cause));
        }
    }
}

/// Ends the persistent child, if one is resting, and its history with it.
fn retire_child(plain: &mut Plain) -> Result<()> {
    if let Some(server) = plain.server()? {
        server.retire_child();
    }
    plain.history.ended(false);
    Ok(())
}
