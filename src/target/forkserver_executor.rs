//! Runs one input at a time through the forkserver, and restarts a server that is lost.

use std::cell::Cell;
use std::ops::Range;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::Result;

use super::cmplog::{self, Layout};
use super::fork_sample::ForkSample;
use super::forkserver::{Forkserver, Lost};
use super::handshake::Hello;
use super::history::History;
use super::info::TargetInfo;
use super::outcome::{CrashKind, Notable, Run, Verdict};
use super::process::procfs;
use super::program::{Mark, Program};
use super::spawner::{Connection, Extras, Spawner};
use super::spec::TargetSpec;
use crate::batch::Batch;
use crate::compare::Compare;
use crate::coverage::Sweeper;
use crate::feedback::Feedbacks;
use crate::problem::Problem;
use crate::{log, signals};

const FIRST_BACK_OFF: Duration = Duration::from_millis(5);
const LONGEST_BACK_OFF: Duration = Duration::from_millis(500);
/// A server lost this often with no run in between is not coming back.
const MAX_LOSSES_IN_A_ROW: u32 = 16;
/// How many inputs that cost a server are kept.
const MAX_SUSPECTS: u32 = 100;

/// A rewound target has two servers. The bare one is started as afl-fuzz would start it, so no
/// fault of the accelerator's can reach its forks.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Side {
    Preloaded,
    Bare,
}

/// The server that is not in use, and what it is started with.
struct Standby {
    side: Side,
    server: Option<Forkserver>,
    extras: Extras,
}

pub struct ForkserverExecutor {
    // Dropped before the spawner, so that the target is dead when its files are removed.
    server: Option<Forkserver>,
    standby: Option<Standby>,
    pub spawner: Spawner,
    pub hello: Hello,
    pub info: TargetInfo,
    pub history: History,
    pub runs: u64,
    /// Whether any run has come to its end, well or not.
    pub has_finished_a_run: bool,
    pub sample: ForkSample,
    map_size: usize,
    compare_layout: Option<&'static Layout>,
    pub slots: Vec<u64>,
    trace: Vec<u8>,
    sweeper: Sweeper,
    map_is_clear: bool,
    losses_in_a_row: u32,
    /// The inputs during which a server was lost, until they are taken.
    suspects: Vec<Vec<u8>>,
    peak_rss_mb: Cell<u64>,
}

impl ForkserverExecutor {
    pub fn start(mut spawner: Spawner) -> Result<Self> {
        let started = Instant::now();
        let connection = spawner.connect()?;
        spawner.keep_files();
        let info = TargetInfo::new(&spawner, &connection, started.elapsed());
        let Connection {
            server,
            hello,
            map_size,
        } = connection;
        if let bits @ 1.. = hello.unknown_options() {
            let name = spawner.spec.program.display();
            log::warn(format!(
                "{name} announces forkserver options that rfuzz does not know, and ignores: {bits:#x}"
            ));
        }
        let compare_layout = spawner.spec.log_compares.then(|| {
            let running = running_program(&spawner.spec, &server);
            Layout::detect(hello.protocol, running.as_ref().unwrap_or(&spawner.program))
        });
        Ok(Self {
            server: Some(server),
            trace: vec![0; info.map_len],
            standby: None,
            history: History::new(spawner.spec.history_len),
            slots: Vec::new(),
            spawner,
            hello,
            info,
            runs: 0,
            has_finished_a_run: false,
            sample: ForkSample::default(),
            map_size,
            compare_layout: compare_layout.flatten(),
            sweeper: Sweeper::default(),
            map_is_clear: false,
            losses_in_a_row: 0,
            suspects: Vec::new(),
            peak_rss_mb: Cell::new(0),
        })
    }

    /// Adds a bare server, and turns to it. False if it does not greet as the first did.
    pub fn start_bare_server(&mut self, timeout: Duration) -> Result<bool> {
        self.standby = Some(Standby {
            side: Side::Preloaded,
            server: self.server.take(),
            extras: std::mem::take(&mut self.spawner.extras),
        });
        self.server = self.spawner.connect_alike(&self.hello, timeout)?;
        self.spawner.keep_files();
        Ok(self.server.is_some())
    }

    /// Chooses the server for the next runs, if there are two.
    #[inline]
    pub fn turn_to(&mut self, side: Side) {
        if let Some(standby) = self.standby.as_mut().filter(|it| it.side == side) {
            std::mem::swap(&mut self.server, &mut standby.server);
            std::mem::swap(&mut self.spawner.extras, &mut standby.extras);
            standby.side = match side {
                Side::Preloaded => Side::Bare,
                Side::Bare => Side::Preloaded,
            };
        }
    }

    /// Starts both servers anew, which gives them other random addresses.
    pub fn renew_servers(&mut self) -> Result<()> {
        for side in [Side::Preloaded, Side::Bare] {
            self.turn_to(side);
            self.server = None;
            self.reconnect()?;
        }
        Ok(())
    }

    /// Puts back the trace of an earlier run.
    pub fn set_trace(&mut self, trace: &[u8]) {
        self.trace.copy_from_slice(trace);
    }

    #[inline]
    pub fn trace(&self) -> &[u8] {
        &self.trace
    }

    /// Call it after every run, before its trace is looked at.
    #[inline]
    pub fn collect_slots(&mut self) {
        (self.info.layout).take_slots(self.spawner.map.bytes(), &mut self.slots);
    }

    /// Copies the trace out of the map, where a stray process of the target's could change it.
    #[inline]
    pub fn collect_trace(&mut self) {
        self.spawner.map.bytes().read(0, &mut self.trace);
    }

    /// Leaves the map clear for a run, which is taken to fill it again.
    #[inline]
    pub fn prepare_map(&mut self) {
        if !std::mem::take(&mut self.map_is_clear) {
            self.spawner.map.bytes().slice(0..self.info.map_len).clear();
        }
    }

    /// Removes the files that a confined target's runs have left. A persistent process may still
    /// need its own, so they stay while it lives, and it is ended if they pile up.
    #[inline]
    pub fn sweep_files(&mut self) {
        let Some(sandbox) = &mut self.spawner.sandbox else {
            return;
        };
        if let Some(server) = (self.server.as_mut()).filter(|it| it.stopped_child().is_some()) {
            if !sandbox.has_too_many_leftovers() {
                return;
            }
            server.kill_stopped_child();
            self.history.ended(false);
        }
        sandbox.sweep();
    }

    pub fn run(&mut self, input: &[u8], timeout: Duration) -> Result<Run> {
        let run = self.run_into_map(input, timeout)?;
        self.collect_trace();
        Ok(run)
    }

    fn run_into_map(&mut self, input: &[u8], timeout: Duration) -> Result<Run> {
        // The server may have been lost through no fault of this input, so it gets a second try.
        for is_retry in [false, true] {
            let has_history = (self.server.as_ref()).is_some_and(|it| it.stopped_child().is_some());
            match self.attempt(Some(input), timeout, &mut || ())? {
                // The memory may be that of a persistent process's earlier inputs.
                Some(run) if has_history && run.crash_kind == Some(CrashKind::OutOfMemory) => {
                    return self.run_into_map(input, timeout);
                }
                Some(run) => return Ok(run),
                None => {}
            }
            if signals::stop_requested() {
                break;
            }
            if !is_retry && self.info.restarts < MAX_SUSPECTS {
                self.suspects.push(input.to_vec());
            }
        }
        Ok(Run::interrupted())
    }

    /// Runs the target on an input that `after_start`, or the caller before it, delivers.
    pub fn run_sent(&mut self, timeout: Duration, after_start: &mut dyn FnMut()) -> Result<Run> {
        let run = self.attempt(None, timeout, after_start)?;
        self.collect_trace();
        Ok(run.unwrap_or_else(Run::interrupted))
    }

    pub fn run_batch(
        &mut self,
        batch: &Batch,
        range: Range<usize>,
        feedbacks: &Feedbacks,
        timeout: Duration,
        mut hashes: Option<&mut Vec<u64>>,
    ) -> Result<Option<Notable>> {
        for index in range {
            let run = match signals::stop_requested() {
                true => Run::interrupted(),
                false => self.run_into_map(batch.get(index), timeout)?,
            };
            if run.verdict != Verdict::Ok || feedbacks.maxima.is_raised_by(&self.slots) {
                self.collect_trace();
                if let Some(hashes) = hashes {
                    hashes.push(crate::coverage::hash(self.trace()));
                }
                return Ok(Some(Notable { index, run }));
            }
            let map = self.spawner.map.bytes().slice(0..self.info.map_len);
            if self
                .sweeper
                .sweep(map, &feedbacks.edges, hashes.as_deref_mut())
            {
                self.collect_trace();
                return Ok(Some(Notable { index, run }));
            }
            self.map_is_clear = true;
        }
        Ok(None)
    }

    /// Runs an input, and appends what the target logged in its CmpLog segment, if it has one.
    pub fn compares(
        &mut self,
        input: &[u8],
        timeout: Duration,
        out: &mut Vec<Compare>,
    ) -> Result<Run> {
        self.clear_compare_log();
        let run = self.run(input, timeout)?;
        self.read_compare_log(out);
        Ok(run)
    }

    pub fn clear_compare_log(&self) {
        if let Some((layout, log)) = self.compare_layout.zip(self.spawner.compare_log.as_ref()) {
            layout.clear(log.bytes());
        }
    }

    pub fn read_compare_log(&self, out: &mut Vec<Compare>) {
        if let Some((layout, log)) = self.compare_layout.zip(self.spawner.compare_log.as_ref()) {
            layout.read(log.bytes(), out);
        }
    }

    /// The most that the server or a persistent child was seen to hold.
    pub fn peak_rss_mb(&self) -> u64 {
        let living = self
            .server
            .iter()
            .flat_map(|server| [Some(server.pid()), server.stopped_child()]);
        let peak = living
            .flatten()
            .filter_map(procfs::peak_rss_mb)
            .fold(self.peak_rss_mb.get(), u64::max);
        self.peak_rss_mb.set(peak);
        peak
    }

    /// Counts runs that the server has seen through, which shows that it works.
    #[inline]
    pub fn count_runs(&mut self, runs: u64) {
        self.runs += runs;
        if runs > 0 {
            self.losses_in_a_row = 0;
        }
    }

    pub fn take_suspects(&mut self) -> Vec<Vec<u8>> {
        std::mem::take(&mut self.suspects)
    }

    /// The server, started anew if the last one was lost. None if a stop was requested meanwhile.
    #[inline]
    pub fn server(&mut self) -> Result<Option<&mut Forkserver>> {
        while self.server.is_none() && !signals::stop_requested() {
            self.restart()?;
        }
        Ok(self.server.as_mut())
    }

    /// Gives up on the server. Fails if starting another is pointless.
    #[cold]
    pub fn lose_server(&mut self, lost: &Lost) -> Result<()> {
        self.server = None;
        self.history.ended(false);
        if signals::stop_requested() {
            return Ok(());
        }
        if let Lost::Failed(failure) = lost {
            return Err(self.spawner.explain(failure, None, "").into());
        }
        self.losses_in_a_row += 1;
        let what = format!(
            "the forkserver of {} {lost}",
            self.spawner.spec.program.display()
        );
        if self.losses_in_a_row >= MAX_LOSSES_IN_A_ROW {
            return Err(Problem::new(format!("{what}, {MAX_LOSSES_IN_A_ROW} times in a row"))
                .evidence("the target may be signalling its parent or its group, or memory may be short")
                .cure("see its output with AFL_DEBUG_CHILD=1")
                .into());
        }
        // Ever more rarely, so that a target that keeps doing this does not flood the log.
        if (self.info.restarts + 1).is_power_of_two() {
            log::warn(format!("{what}; starting it again"));
        }
        Ok(())
    }

    /// None if the server was lost.
    #[inline]
    fn attempt(
        &mut self,
        input: Option<&[u8]>,
        timeout: Duration,
        after_start: &mut dyn FnMut(),
    ) -> Result<Option<Run>> {
        self.server()?;
        self.prepare_map();
        self.sweep_files();
        let Some(server) = &mut self.server else {
            return Ok(None);
        };
        if let Some(input) = input {
            self.spawner.deliver(input, self.hello.shared_input)?;
        }
        let finished = server.request().and_then(|()| {
            if input.is_none() {
                server.child()?;
                after_start();
            }
            server.finish(timeout)
        });
        let run = match finished {
            Ok(run) => run,
            Err(lost) => {
                self.collect_slots();
                return self.lose_server(&lost).map(|()| None);
            }
        };
        match server.stopped_child().and(input) {
            Some(input) => self.history.survived(input),
            None => self
                .history
                .ended(matches!(run.verdict, Verdict::Crash { .. })),
        }
        if let Some(input) = input {
            self.sample.offer(input, run);
        }
        self.has_finished_a_run |= run.is_finished();
        self.collect_slots();
        self.count_runs(1);
        Ok(Some(run))
    }

    #[cold]
    fn restart(&mut self) -> Result<()> {
        let back_off = FIRST_BACK_OFF
            .saturating_mul(2u32.saturating_pow(self.losses_in_a_row))
            .min(LONGEST_BACK_OFF);
        let started = Instant::now();
        while started.elapsed() < back_off && !signals::stop_requested() {
            std::thread::sleep(FIRST_BACK_OFF);
        }
        self.reconnect()?;
        self.info.restarts += u32::from(self.server.is_some());
        Ok(())
    }

    /// Leaves no server if another try may succeed.
    fn reconnect(&mut self) -> Result<()> {
        self.map_is_clear = false;
        if let Some(log) = &self.spawner.compare_log {
            cmplog::forget_sites(log.bytes());
        }
        // A deferred target may look at its input as it starts, and this one may be the culprit.
        self.spawner.input.write(&[])?;
        let connection = match self.spawner.connect() {
            Ok(connection) => connection,
            Err(_) if signals::stop_requested() => return Ok(()),
            // Its file may be in the middle of a rebuild, or memory short for a moment.
            Err(error) => {
                self.losses_in_a_row += 2;
                return if self.losses_in_a_row < MAX_LOSSES_IN_A_ROW {
                    Ok(())
                } else {
                    Err(error)
                };
            }
        };
        if connection.map_size != self.map_size || connection.hello != self.hello {
            let what = format!(
                "{} has changed since the run began",
                self.info.path.display()
            );
            return Err(Problem::new(what)
                .cure("resume with `-i -`, which measures the queue again")
                .into());
        }
        self.spawner.keep_files();
        self.server = Some(connection.server);
        Ok(())
    }
}

/// The instrumented file that the server runs: a wrapper may have executed some other one.
fn running_program(spec: &TargetSpec, server: &Forkserver) -> Option<Program> {
    // That server is a copy of rfuzz, whose own file holds every mark.
    if spec.execs_each_run() {
        return None;
    }
    let running = Program::scan(Path::new(&format!("/proc/{}/exe", server.pid()))).ok()?;
    running.has(Mark::Instrumented).then_some(running)
}
