//! Keeps the campaign's snapshot: times, speeds and the yield of each stage.
//!
//! Figures flow in here and on to the screen and the files. The search never reads them back.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::log;
use crate::status::{AcceleratorMode, Phase, Snapshot, StageYield, unix_now};

const REPORT_INTERVAL: Duration = Duration::from_millis(200);
const RECENT: Duration = Duration::from_secs(3);
const STABILITY_WORTH_A_WARNING: f64 = 90.0;
const MINUTE: Duration = Duration::from_secs(60);

pub struct Monitor<'a> {
    snapshot: Snapshot,
    observe: &'a mut dyn FnMut(&Snapshot),
    logged_mode: AcceleratorMode,
    start: Instant,
    last_report: Option<Instant>,
    last_find: Instant,
    /// What earlier runs of a resumed campaign add.
    earlier_time_ms: u64,
    earlier_runs: u64,
    /// The total at the last crash.
    runs_at_crash: u64,
    /// Runs of this process at each report of the last minute.
    samples: VecDeque<(Instant, u64)>,
    stage: CurrentStage,
}

struct CurrentStage {
    /// Into the snapshot's stages.
    index: usize,
    since: Instant,
    runs_before: u64,
    /// For each stage, the time that does not yet add up to a millisecond.
    remainders: Vec<Duration>,
}

impl<'a> Monitor<'a> {
    pub fn new(mut snapshot: Snapshot, observe: &'a mut dyn FnMut(&Snapshot)) -> Self {
        let start = Instant::now();
        snapshot.pid = std::process::id();
        snapshot.phase = Phase::Starting;
        snapshot.timing.start_time = unix_now();
        snapshot.remote = None;
        snapshot.problems.clear();
        let mut monitor = Self {
            start,
            last_report: None,
            last_find: start,
            earlier_time_ms: snapshot.timing.run_time_ms,
            earlier_runs: snapshot.runs.total,
            runs_at_crash: snapshot
                .runs
                .total
                .saturating_sub(snapshot.runs.since_crash),
            samples: VecDeque::from([(start, 0)]),
            stage: CurrentStage {
                index: 0,
                since: start,
                runs_before: 0,
                remainders: Vec::new(),
            },
            logged_mode: AcceleratorMode::Unknown,
            snapshot,
            observe,
        };
        monitor.stage.index = monitor.stage_index("calibration");
        monitor
    }

    pub fn run_time_ms(&self) -> u64 {
        (self.earlier_time_ms).saturating_add(self.start.elapsed().as_millis() as u64)
    }

    pub fn total_runs(&self, own_runs: u64) -> u64 {
        self.earlier_runs.saturating_add(own_runs)
    }

    pub fn stage_name(&self) -> &str {
        &self.snapshot.stages[self.stage.index].name
    }

    /// Charges all from now on to the named stage. Returns the index of the stage before it.
    pub fn enter(&mut self, name: &str, own_runs: u64) -> usize {
        let index = self.stage_index(name);
        self.resume_stage(index, own_runs)
    }

    pub fn resume_stage(&mut self, index: usize, own_runs: u64) -> usize {
        self.charge_stage(Instant::now(), own_runs);
        std::mem::replace(&mut self.stage.index, index)
    }

    pub fn show(&mut self, write: impl FnOnce(&mut Snapshot)) {
        write(&mut self.snapshot);
    }

    /// Passes the snapshot to the display, and returns it for the files.
    pub fn publish(&mut self) -> &Snapshot {
        let (phase, target) = (self.snapshot.phase, &self.snapshot.target);
        let mode = target.accelerator;
        if phase == Phase::Fuzzing && std::mem::replace(&mut self.logged_mode, mode) != mode {
            match &target.fallback_reason {
                Some(reason) => log::info(format!("Accelerator: {mode} ({reason})")),
                None => log::info(format!("Accelerator: {mode}")),
            }
        }
        (self.observe)(&self.snapshot);
        &self.snapshot
    }

    /// Logs what the dry run has shown.
    pub fn announce(&self, warns_of_instability: bool) {
        let (snapshot, coverage) = (&self.snapshot, &self.snapshot.coverage);
        log::info(format!(
            "The queue of {} reaches {} of {} edges; the timeout is {} ms",
            snapshot.queue.count,
            coverage.edges_found,
            coverage.total_edges,
            snapshot.runs.timeout_ms
        ));
        if warns_of_instability && coverage.stability_percent() < STABILITY_WORTH_A_WARNING {
            log::warn(format!(
                "{} edges vary between runs of one input: look for threads, clocks, random numbers, kept state or files that runs leave",
                coverage.unstable_edges
            ));
        }
        log::info("All set and ready to roll!");
    }

    pub fn into_snapshot(self) -> Snapshot {
        self.snapshot
    }

    pub fn note_entry(&mut self, imported: bool) {
        self.credit_stage();
        if imported {
            self.snapshot.queue.imported += 1;
        } else {
            self.snapshot.queue.found += 1;
        }
        self.measure_time_without_finds(Instant::now());
        self.last_find = Instant::now();
        self.snapshot.timing.last_find = unix_now();
    }

    pub fn note_crash(&mut self, own_runs: u64) {
        self.credit_stage();
        self.runs_at_crash = self.total_runs(own_runs);
        self.snapshot.timing.last_crash = unix_now();
    }

    pub fn note_hang(&mut self) {
        self.snapshot.timing.last_hang = unix_now();
    }

    pub fn report_is_due(&self, now: Instant) -> bool {
        self.last_report
            .is_none_or(|last| now - last >= REPORT_INTERVAL)
    }

    /// Brings the times and speeds up to date.
    pub fn refresh(&mut self, own_runs: u64) {
        let now = Instant::now();
        self.last_report = Some(now);
        self.charge_stage(now, own_runs);
        self.measure_time_without_finds(now);
        while self
            .samples
            .get(1)
            .is_some_and(|&(at, _)| now - at > MINUTE)
        {
            self.samples.pop_front();
        }
        let speed_over = |window: Duration| {
            let older = self.samples.partition_point(|&(at, _)| now - at > window);
            let (at, runs) = self.samples[older.saturating_sub(1)];
            own_runs.saturating_sub(runs) as f64 / (now - at).as_secs_f64().max(1e-3)
        };
        self.snapshot.runs.per_second = speed_over(RECENT);
        self.snapshot.runs.per_second_last_minute = speed_over(MINUTE);
        self.samples.push_back((now, own_runs));
        self.snapshot.runs.total = self.total_runs(own_runs);
        self.snapshot.runs.since_crash =
            self.snapshot.runs.total.saturating_sub(self.runs_at_crash);
        self.snapshot.timing.now = unix_now();
        self.snapshot.timing.run_time_ms = self.run_time_ms();
        self.snapshot.progress.stage = self.stage_name().to_owned();
    }

    fn credit_stage(&mut self) {
        self.snapshot.stages[self.stage.index].finds += 1;
    }

    fn measure_time_without_finds(&mut self, now: Instant) {
        let longest = &mut self.snapshot.timing.longest_without_finds_ms;
        *longest = (*longest).max((now - self.last_find).as_millis() as u64);
    }

    fn stage_index(&mut self, name: &str) -> usize {
        let stages = &mut self.snapshot.stages;
        let index = stages
            .iter()
            .position(|stage| stage.name == name)
            .unwrap_or_else(|| {
                stages.push(StageYield {
                    name: name.to_owned(),
                    ..StageYield::default()
                });
                stages.len() - 1
            });
        self.stage.remainders.resize(stages.len(), Duration::ZERO);
        index
    }

    fn charge_stage(&mut self, now: Instant, own_runs: u64) {
        let current = &mut self.stage;
        let stage = &mut self.snapshot.stages[current.index];
        let runs = own_runs.saturating_sub(std::mem::replace(&mut current.runs_before, own_runs));
        stage.runs = stage.runs.saturating_add(runs);
        let remainder = &mut current.remainders[current.index];
        *remainder += now - std::mem::replace(&mut current.since, now);
        let millis = remainder.as_millis() as u64;
        stage.time_ms = stage.time_ms.saturating_add(millis);
        *remainder -= Duration::from_millis(millis);
    }
}
