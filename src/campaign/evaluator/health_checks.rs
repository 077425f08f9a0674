//! Gathers the evidence that a campaign is dead.

use std::rc::Rc;
use std::time::{Duration, Instant};

use anyhow::Result;

use super::Evaluator;
use crate::campaign::clock::Clock;
use crate::campaign::health::Symptom;
use crate::campaign::health::diagnosis::Diagnosis;
use crate::store::Source;
use crate::target::{Inspection, Verdict};
use crate::{coverage, signals};

/// Inputs of our own. They share no byte, so that one trap cannot catch them all.
pub const GENERATED_SEEDS: [&[u8]; 4] = [b"hello\n", b"0", b"\0\0\0\0", b"ABCDEFGHIJKLMNOP"];
/// How many of the queue's entries have their paths compared.
const COMPARED_ENTRIES: usize = 8;
/// One path is no problem until the search has had this long to find another.
const FIRST_CHECK: Duration = Duration::from_secs(2);
/// A campaign can die later too. Paths are compared whenever nothing was found for this long.
const CHECK_INTERVAL: Duration = Duration::from_secs(10);
/// A campaign that ends before its first check gets one if it has made this many runs.
const RUNS_WORTH_A_CHECK: u64 = 1000;

/// When paths are compared.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Occasion {
    AfterDryRun,
    WhileFuzzing,
}

impl Evaluator<'_> {
    /// For a campaign that cannot start.
    pub(super) fn diagnose(&self, input: &[u8]) -> Diagnosis<'_> {
        self.diagnosis(self.health.inspect(input, self.inspection_timeout()))
    }

    /// Inspects an input that is not known to crash, and keeps it if it does.
    fn inspect(&mut self, input: &[u8]) -> Result<Option<Inspection>> {
        let seen = self.health.inspect(input, self.inspection_timeout());
        if let Some(Verdict::Crash { signal }) = seen.as_ref().map(|it| it.run.verdict) {
            self.set_aside_if_room(input, signal)?;
        }
        Ok(seen)
    }

    /// A new copy of the target is cold, and slower than the one that the timeout was chosen for.
    pub(super) fn inspection_timeout(&self) -> Duration {
        self.executors
            .timeouts
            .hang
            .max(self.executors.timeouts.run)
    }

    pub(super) fn diagnosis(&self, seen: Option<Inspection>) -> Diagnosis<'_> {
        Diagnosis {
            spec: &self.health.spec,
            info: self.executors.target.info(),
            seen,
        }
    }

    /// For a campaign that was stopped in its dry run. `has_waited` if the target had its chance.
    pub fn refuse_if_no_run_ended(&self, has_waited: bool) -> Result<()> {
        let is_tried = has_waited || self.health.has(Symptom::NoRunEnds);
        if !is_tried || self.executors.target.has_finished_a_run() {
            return Ok(());
        }
        let diagnosis = self.diagnosis(None);
        let known = self.health.problems().into_iter().next();
        Err(known.unwrap_or(diagnosis.no_run_has_ended()).into())
    }

    /// Called after each seed, so that a long list of seeds that all time out is not run in silence.
    pub(super) fn check_that_runs_end(&mut self, verdict: Verdict) -> Result<()> {
        if self.executors.target.has_finished_a_run() {
            self.health
                .withdraw(Symptom::NoRunEnds, "A run has finished after all");
        } else if verdict == Verdict::Timeout && !self.health.has(Symptom::NoRunEnds) {
            let seen = self.inspect(GENERATED_SEEDS[0])?;
            if !seen.as_ref().is_some_and(|it| it.run.is_finished()) {
                let problem = self.diagnosis(seen).no_run_has_ended();
                self.health.report(Symptom::NoRunEnds, problem);
            }
        }
        Ok(())
    }

    /// For a campaign that has reached its limit.
    pub fn check_health_last(&mut self) -> Result<()> {
        self.limits.cancel_alarm();
        signals::clear_stop();
        self.check_health(true)
    }

    /// Called several times a second while fuzzing.
    pub(super) fn check_health(&mut self, is_last: bool) -> Result<()> {
        if self.executors.hooks.wraps_runs() {
            return Ok(());
        }
        if matches!(self.clock, Clock::Modelled { .. }) {
            return if is_last {
                self.check_health_repeatably()
            } else {
                Ok(())
            };
        }
        let is_early = self.health.checks == 1 && self.spent.runs >= RUNS_WORTH_A_CHECK;
        if self.health.next_check <= Instant::now() || (is_last && is_early) {
            self.compare_paths(Occasion::WhileFuzzing)?;
        }
        self.look_for_hidden_faults()
    }

    /// With `-s` and `-E` the target must see the same runs every time, so they are checked between
    /// turns, at each doubling of their count.
    pub(super) fn check_health_between_turns(&mut self) -> Result<()> {
        let is_due = self.spent.runs >> self.health.checks.min(63) >= RUNS_WORTH_A_CHECK / 2;
        match (&self.clock, self.executors.hooks.wraps_runs()) {
            (Clock::Modelled { .. }, false) if is_due => self.check_health_repeatably(),
            _ => Ok(()),
        }
    }

    fn check_health_repeatably(&mut self) -> Result<()> {
        if self.spent.runs >= RUNS_WORTH_A_CHECK {
            self.compare_paths(Occasion::WhileFuzzing)?;
        }
        self.look_for_hidden_faults_repeatably()
    }

    /// Something was found. That may also be the noise of an unstable target, so a problem stays
    /// until paths are compared again.
    pub(super) fn postpone_path_check(&mut self) {
        let is_in_doubt = self.health.has(Symptom::OnePath);
        self.health.next_check = Instant::now() + CHECK_INTERVAL * u32::from(!is_in_doubt);
    }

    pub(super) fn compare_paths(&mut self, occasion: Occasion) -> Result<()> {
        self.health.checks += 1;
        let pause = if occasion == Occasion::AfterDryRun {
            FIRST_CHECK
        } else {
            CHECK_INTERVAL
        };
        self.health.next_check = Instant::now() + pause;
        if self.health.spec.confinement.is_on() && !self.executors.hooks.wraps_runs() {
            let inputs = Vec::from_iter(self.spread_of_entries()?.into_iter().map(|it| it.1));
            self.health
                .look_for_refusals(&inputs, self.inspection_timeout());
        }
        let is_blind = !self.objective.has_coverage() || self.executors.hooks.wraps_runs();
        if is_blind || self.objective.explores_crashes {
            return Ok(());
        }
        let counts = &self.objective.counts;
        let other_ends = counts.total_crashes
            + u64::from(counts.saved_hangs)
            + self.feedbacks.maxima.generation();
        let inputs_matter =
            std::mem::replace(&mut self.health.other_ends, other_ends) != other_ends;
        let spread = self.spread_of_entries()?;
        let (hashes, inputs): (Vec<u64>, Vec<_>) = spread.into_iter().unzip();
        let stage = self.monitor.enter("calibration", self.executors.runs());
        let path = self.only_path(&inputs);
        self.monitor.resume_stage(stage, self.executors.runs());
        let Some(path) = path? else {
            self.health
                .withdraw(Symptom::OnePath, "Inputs now take different paths");
            return Ok(());
        };
        if self.health.has(Symptom::OnePath) {
            return Ok(());
        }
        let input = inputs.first().map_or(GENERATED_SEEDS[0], |it| it);
        let seen = self.inspect(input)?;
        let diagnosis = self.diagnosis(seen);
        if self.feedbacks.edges.edges_found() == 0 {
            return Err(diagnosis.no_edges().into());
        }
        if let Some(problem) = diagnosis
            .always_raises()
            .filter(|_| occasion == Occasion::AfterDryRun)
        {
            return Err(problem.into());
        }
        // A persistent process sets itself up during its first run.
        let is_first_special = self.executors.target.info().is_persistent && hashes.len() == 1;
        let took_others = !is_first_special && hashes.iter().any(|&hash| hash != path.hash);
        let is_plain = occasion == Occasion::WhileFuzzing && path.is_exact && !inputs_matter;
        let problem = (diagnosis.leftover_file(self.health.started))
            .or(diagnosis.unread_input())
            .or(is_plain.then(|| diagnosis.one_path(took_others)));
        if let Some(problem) = problem {
            self.health.report(Symptom::OnePath, problem);
        }
        Ok(())
    }

    /// The trace hashes and bytes of some entries from all over the queue.
    fn spread_of_entries(&mut self) -> Result<Vec<(u64, Rc<[u8]>)>> {
        let corpus = &self.queue.corpus;
        let usable = Vec::from_iter((0..corpus.len()).filter(|&index| !corpus[index].disabled));
        let mut spread = Vec::new();
        for &index in usable
            .iter()
            .step_by(usable.len().div_ceil(COMPARED_ENTRIES).max(1))
        {
            let data = self.queue.data(index, &self.store)?;
            spread.extend(data.map(|data| (self.queue.corpus[index].hash, data)));
        }
        Ok(spread)
    }

    /// None unless these inputs and our own all end well, and differ only in unstable edges.
    fn only_path(&mut self, inputs: &[Rc<[u8]>]) -> Result<Option<OnlyPath>> {
        let (timeout, mut first) = (self.inspection_timeout(), None);
        let mut is_exact = true;
        let lengths = self.health.lengths.clone();
        let stand_ins = GENERATED_SEEDS
            .into_iter()
            .filter(|it| lengths.contains(&it.len()));
        for input in inputs.iter().map(|it| &it[..]).chain(stand_ins) {
            let run = self.executors.target.run(input, timeout)?;
            if run.verdict != Verdict::Ok {
                return self
                    .judge_crash(input, run, Source::stacked(0))
                    .map(|()| None);
            }
            let (hash, stable) = (coverage::hash(self.trace()), self.stable_hash(self.trace()));
            let (first_hash, first_stable) = *first.get_or_insert((hash, stable));
            if stable != first_stable {
                return Ok(None);
            }
            is_exact &= hash == first_hash;
        }
        Ok(first.map(|(hash, _)| OnlyPath { hash, is_exact }))
    }
}

struct OnlyPath {
    hash: u64,
    /// The unstable edges agreed too.
    is_exact: bool,
}
