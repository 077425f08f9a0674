//! Gathers the evidence that a campaign is dead, or that its target hides faults.

use std::rc::Rc;
use std::time::{Duration, Instant};

use anyhow::Result;

use super::Evaluator;
use crate::campaign::clock::Clock;
use crate::campaign::health::Symptom;
use crate::campaign::health::diagnosis::Diagnosis;
use crate::store::{Origin, Source};
use crate::target::{Inspection, Verdict};
use crate::{coverage, signals};

/// Inputs of our own. They share no byte, so that one trap cannot catch them all.
pub const STAND_IN_SEEDS: [&[u8]; 4] = [b"hello\n", b"0", b"\0\0\0\0", b"ABCDEFGHIJKLMNOP"];
/// How many of the queue's entries have their paths compared.
const COMPARED_ENTRIES: usize = 8;
const ENTRIES_BEFORE_SAMPLE: usize = 4;
const ENTRIES_PER_REPEATABLE_CHECK: usize = 32;
/// One path is no problem until the search has had this long to find another.
const FIRST_CHECK: Duration = Duration::from_secs(2);
/// A campaign can die later too. Paths are compared whenever nothing was found for this long.
const CHECK_INTERVAL: Duration = Duration::from_secs(10);
/// A campaign that ends before its first check gets one if it has made this many runs.
const RUNS_WORTH_A_CHECK: u64 = 1000;

/// A run whose system calls are traced gets this many times the usual timeout.
const TRACING_SLOWDOWN: u32 = 10;

/// When paths are compared.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Occasion {
    AfterDryRun,
    WhileFuzzing,
}

impl Evaluator<'_> {
    pub(super) fn diagnose(&self, input: &[u8]) -> Diagnosis<'_> {
        self.diagnosis(self.health.inspect(input, self.patience()))
    }

    /// A new copy of the target is cold, and slower than the one that the timeout was chosen for.
    fn patience(&self) -> Duration {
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
    pub(super) fn check_that_runs_end(&mut self, verdict: Verdict) {
        if self.executors.target.has_finished_a_run() {
            self.health
                .withdraw(Symptom::NoRunEnds, "A run has finished after all");
        } else if verdict == Verdict::Timeout && !self.health.has(Symptom::NoRunEnds) {
            let diagnosis = self.diagnose(STAND_IN_SEEDS[0]);
            if !diagnosis
                .seen
                .as_ref()
                .is_some_and(|seen| seen.run.is_finished())
            {
                let problem = diagnosis.no_run_has_ended();
                self.health.report(Symptom::NoRunEnds, problem);
            }
        }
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
        for _ in 0..ENTRIES_PER_REPEATABLE_CHECK {
            if self.may_hide_unreported_fault() {
                self.trace_next_entry()?;
            }
        }
        Ok(())
    }

    /// Something was found. That may also be the noise of an unstable target, so a problem stays
    /// until paths are compared again.
    pub(super) fn note_sign_of_life(&mut self) {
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
            self.health.look_for_refusals(&inputs, self.patience());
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
        self.monitor.go_back(stage, self.executors.runs());
        let Some(path) = path? else {
            self.health
                .withdraw(Symptom::OnePath, "Inputs now take different paths");
            return Ok(());
        };
        if self.health.has(Symptom::OnePath) {
            return Ok(());
        }
        let diagnosis = self.diagnose(inputs.first().map_or(STAND_IN_SEEDS[0], |it| it));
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
        let (timeout, mut first) = (self.patience(), None);
        let mut is_exact = true;
        let lengths = self.health.lengths.clone();
        let stand_ins = STAND_IN_SEEDS
            .into_iter()
            .filter(|it| lengths.contains(&it.len()));
        for input in inputs.iter().map(|it| &it[..]).chain(stand_ins) {
            let run = self.executors.target.run(input, timeout)?;
            if run.verdict != Verdict::Ok {
                return self
                    .judge_crash(input, run, Source::stacked(0))
                    .map(|()| None);
            }
            let mut trace = self.executors.trace().to_vec();
            let hash = coverage::hash(&trace);
            for &edge in &self.feedbacks.unstable_edges {
                trace
                    .get_mut(edge as usize)
                    .into_iter()
                    .for_each(|count| *count = 0);
            }
            let (first_hash, first_stable) = *first.get_or_insert((hash, coverage::hash(&trace)));
            if coverage::hash(&trace) != first_stable {
                return Ok(None);
            }
            is_exact &= hash == first_hash;
        }
        Ok(first.map(|(hash, _)| OnlyPath { hash, is_exact }))
    }

    /// Traces a recent input and the newest entries, as far as that is affordable, until one
    /// hides a fault.
    fn look_for_hidden_faults(&mut self) -> Result<()> {
        // An entry has a file to name, so a few go first.
        for step in 0.. {
            if !self.health.can_afford_tracing() || !self.may_hide_unreported_fault() {
                break;
            }
            if step == ENTRIES_BEFORE_SAMPLE {
                if let Some(input) = self.executors.target.take_sample() {
                    self.trace_for_fault(&input, None)?;
                }
            } else if !self.trace_next_entry()? && step > ENTRIES_BEFORE_SAMPLE {
                break;
            }
        }
        Ok(())
    }

    fn may_hide_unreported_fault(&self) -> bool {
        let is_known =
            self.health.spec.saves_hidden_faults || self.health.has(Symptom::HiddenFault);
        !is_known && self.executors.target.may_hide_faults()
    }

    /// False if all have been traced.
    fn trace_next_entry(&mut self) -> Result<bool> {
        let index = self.health.next_entry;
        if index == self.corpus().len() {
            return Ok(false);
        }
        self.health.next_entry += 1;
        // A disabled seed may take the whole timeout.
        if !self.corpus()[index].disabled
            && let Some(input) = self.queue.data(index, &self.store)?
        {
            self.trace_for_fault(&input, Some(self.corpus()[index].id))?;
        }
        Ok(true)
    }

    fn trace_for_fault(&mut self, input: &[u8], entry: Option<u32>) -> Result<()> {
        let seen = self.health.trace(input, self.patience());
        if seen.as_ref().is_some_and(Inspection::hides_fault) {
            let path = match entry {
                Some(id) => self.store.entry_path(id),
                None => self.set_aside(input, 0)?,
            };
            if let Some(problem) = self.diagnosis(seen).hidden_fault(&path.to_string_lossy()) {
                self.health.report(Symptom::HiddenFault, problem);
            }
        }
        Ok(())
    }

    /// Whether an abort is only AFL++'s runtime refusing a library. If so, the user is told.
    pub(super) fn is_runtime_abort(&mut self, input: &[u8], signal: i32) -> Result<bool> {
        let is_possible =
            signal == libc::SIGABRT && self.executors.target.info().may_load_libraries;
        if !is_possible || self.executors.hooks.wraps_runs() {
            return Ok(false);
        }
        let seen = self.health.trace(input, self.patience());
        let Some(problem) = self.diagnosis(seen).late_library() else {
            return Ok(false);
        };
        self.health.report(Symptom::LateLibrary, problem);
        self.set_aside(input, signal).map(|_| true)
    }

    /// Whether an input crashes or hangs only because the target is confined. If so, it is set aside.
    pub(super) fn is_due_to_refusal(&mut self, input: &[u8], verdict: Verdict) -> Result<bool> {
        let (signal, timeout) = match verdict {
            Verdict::Crash { signal } => (signal, self.patience()),
            // A true hang takes all of this time once more.
            _ => (
                0,
                self.patience()
                    .min(self.executors.timeouts.run * TRACING_SLOWDOWN),
            ),
        };
        let processed = self.executors.hooks.processed();
        let input = processed.as_deref().unwrap_or(input);
        if !self.health.blames_refusal(input, verdict, timeout) {
            return Ok(false);
        }
        self.set_aside(input, signal).map(|_| true)
    }

    /// Saves an input in `unconfirmed/`.
    pub(super) fn set_aside(&mut self, input: &[u8], signal: i32) -> Result<std::path::PathBuf> {
        let origin = Origin::Find(self.lineage(Source::stacked(0)));
        self.objective.counts.unconfirmed_crashes += 1;
        self.store.add_unconfirmed(input, signal, &origin)
    }
}

struct OnlyPath {
    hash: u64,
    /// The unstable edges agreed too.
    is_exact: bool,
}
