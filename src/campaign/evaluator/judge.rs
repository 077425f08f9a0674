//! Judges a run: a new queue entry, a crash, a hang, or nothing.

use std::time::{Duration, Instant};

use anyhow::Result;

use super::Evaluator;
use crate::campaign::executors::calibrate;
use crate::campaign::policy::Repeats;
use crate::corpus::Entry;
use crate::coverage::{self, Novelty};
use crate::log;
use crate::store::{Lineage, NameSuffix, Origin, Source};
use crate::target::{CrashKind, Run, Verdict};

const NEW_EDGE_REWARD: f64 = 1.0;
/// New hit counts are many, and only now and then a step towards new code.
const NEW_COUNT_REWARD: f64 = 0.2;
/// The name must tell that the recorded command will not repeat this crash.
const SANITIZER_SUFFIX: &str = "+san";

/// A new queue entry.
#[derive(Clone, Copy, Debug)]
pub struct Find {
    pub(super) index: usize,
    pub has_new_edge: bool,
}

impl Find {
    /// What the search learns from.
    pub fn reward(self) -> f64 {
        match self.has_new_edge {
            true => NEW_EDGE_REWARD,
            false => NEW_COUNT_REWARD,
        }
    }
}

impl Evaluator<'_> {
    /// What the last run's trace has that no entry's has.
    pub(super) fn novelty(&self) -> Novelty {
        self.feedbacks.edges.peek(self.executors.trace())
    }

    /// The executor must still hold the run's trace.
    pub(super) fn judge(&mut self, input: &[u8], run: Run, source: Source) -> Result<Option<Find>> {
        if run.verdict == Verdict::Timeout {
            return self.judge_timeout(input, source);
        }
        self.parent.timeouts_in_a_row = 0;
        self.judge_maxima(input, run.verdict)?;
        self.judge_crash(input, run, source)?;
        if !self.objective.is_expected(run.verdict) {
            return Ok(None);
        }
        let novelty = self.novelty();
        self.check_with_sanitizers(input, novelty, source)?;
        if novelty == Novelty::None {
            return Ok(None);
        }
        self.add_find(input, run, source, false)
    }

    pub(super) fn judge_maxima(&mut self, input: &[u8], verdict: Verdict) -> Result<()> {
        if verdict == Verdict::Ok {
            let slots = self.executors.target.slots();
            for (feedback, slot) in self.feedbacks.maxima.offer(input, slots) {
                self.store
                    .save_record_holder(feedback.folder, slot, input)?;
            }
        }
        Ok(())
    }

    /// Does nothing unless the run crashed.
    pub(super) fn judge_crash(&mut self, input: &[u8], run: Run, source: Source) -> Result<()> {
        let suffix = match run.crash_kind {
            None => "",
            Some(CrashKind::Handled | CrashKind::InChild) => "+hidden",
            Some(CrashKind::OutOfMemory) => "+oom",
        };
        let saved_before = self.objective.counts.saved_crashes;
        self.save_crash_if_new(suffix, input, run, source)?;
        if run.crash_kind == Some(CrashKind::OutOfMemory)
            && self.objective.counts.saved_crashes > saved_before
        {
            log::info(format!("Crash {saved_before} ran out of memory"));
        }
        Ok(())
    }

    /// `suffix` follows the stage in the file's name.
    fn save_crash_if_new(
        &mut self,
        suffix: &str,
        input: &[u8],
        run: Run,
        source: Source,
    ) -> Result<()> {
        let Verdict::Crash { signal } = run.verdict else {
            return Ok(());
        };
        if !self
            .objective
            .is_new_crash(input, run, self.executors.trace())
            || self.is_runtime_abort(input, signal)?
            || self.is_due_to_refusal(input, run.verdict)?
        {
            return Ok(());
        }
        let (mut lineage, processed) = (self.lineage(source), self.executors.hooks.processed());
        lineage.stage.push_str(suffix);
        let data = processed.as_deref().unwrap_or(input);
        let path =
            self.objective
                .save_crash(data, signal, &Origin::Find(lineage), &mut self.store)?;
        self.monitor.note_crash(self.executors.runs());
        // A sanitizer build keeps none, and the target's is that of some earlier crash.
        let history = self.executors.target.history();
        if suffix != SANITIZER_SUFFIX && !history.is_empty() {
            self.store.add_history(&path, &history)?;
        }
        Ok(())
    }

    pub(super) fn check_with_sanitizers(
        &mut self,
        input: &[u8],
        novelty: Novelty,
        source: Source,
    ) -> Result<()> {
        let executors = &mut self.executors;
        if executors
            .sanitizers
            .wants(executors.target.trace(), novelty != Novelty::None)
            && let Some(run) = executors.run_sanitizers(input)?
        {
            self.save_crash_if_new(SANITIZER_SUFFIX, input, run, source)?;
        }
        Ok(())
    }

    /// Saves the crashes that the executor could not repeat.
    pub(super) fn keep_unconfirmed(&mut self) -> Result<()> {
        for (input, signal) in self.executors.target.take_unconfirmed() {
            self.set_aside_if_room(&input, signal)?;
        }
        Ok(())
    }

    fn judge_timeout(&mut self, input: &[u8], source: Source) -> Result<Option<Find>> {
        let timeouts = self.executors.timeouts;
        self.objective.counts.total_timeouts += 1;
        self.parent.timeouts_in_a_row += 1;
        self.spent.timeouts += 1;
        if self.objective.timeouts.ignore || !self.deserves_hang_timeout(source) {
            return Ok(None);
        }
        let (trace, mut ended) = (self.trace().to_vec(), None);
        if timeouts.run < timeouts.hang {
            let start = Instant::now();
            let run = self.executors.check_hang(input)?;
            self.objective.time_checking_hangs += start.elapsed();
            ended = Some(run).filter(|run| run.verdict != Verdict::Timeout);
        }
        // A run that haste or the machine cut short stops anywhere. Such traces would soon cover
        // every known edge, and hide a true hang on those.
        if let Some(run) = ended.filter(|run| run.duration < timeouts.run) {
            return self.judge(input, run, source);
        }
        self.objective.remember_timeout(&trace);
        if let Some(run) = ended {
            return self.judge_slow_run(input, run, source);
        }
        if self.objective.is_new_hang(self.executors.trace())
            && !self.is_due_to_refusal(input, Verdict::Timeout)?
        {
            let (lineage, processed) = (self.lineage(source), self.executors.hooks.processed());
            self.store.add_hang(
                processed.as_deref().unwrap_or(input),
                &Origin::Find(lineage),
            )?;
            self.objective.counts.saved_hangs += 1;
            self.monitor.note_hang();
        }
        Ok(None)
    }

    fn deserves_hang_timeout(&self, source: Source) -> bool {
        // A peer's find comes only once, so a stall of the machine must not lose it.
        if matches!(source, Source::Import { .. }) {
            return true;
        }
        let is_affordable = self.objective.can_afford_hang_check(self.clock.now());
        (!self.policy.rations_hang_checks || is_affordable || self.novelty() == Novelty::NewEdge)
            && self.objective.is_new_timeout(self.executors.trace())
    }

    /// A run that timed out, and then finished when given longer.
    fn judge_slow_run(&mut self, input: &[u8], run: Run, source: Source) -> Result<Option<Find>> {
        if !self.objective.is_expected(run.verdict) {
            return self.judge(input, run, source);
        }
        self.judge_maxima(input, run.verdict)?;
        self.check_with_sanitizers(input, self.novelty(), source)?;
        let least = match (self.objective.timeouts.keep, self.policy.keeps_slow_finds) {
            (true, _) => Novelty::NewCount,
            (false, true) => Novelty::NewEdge,
            (false, false) => return Ok(None),
        };
        if self.novelty() < least {
            return Ok(None);
        }
        self.add_find(input, run, source, true)
    }

    /// Queues an input whose trace is new, unless only unstable hit counts made it so.
    fn add_find(
        &mut self,
        input: &[u8],
        run: Run,
        source: Source,
        is_slow: bool,
    ) -> Result<Option<Find>> {
        let (lineage, processed) = (self.lineage(source), self.executors.hooks.processed());
        let data = processed.as_deref().unwrap_or(input);
        let new_edge = self.novelty() == Novelty::NewEdge;
        let mark = match (is_slow, new_edge) {
            (true, _) => NameSuffix::Timeout { new_edge },
            (false, true) => NameSuffix::NewEdge,
            (false, false) => NameSuffix::Plain,
        };
        let repeats = if is_slow {
            Repeats::NONE
        } else {
            self.policy.calibration
        };
        let (mut entry, _) = self.calibrate_entry(input, run, repeats, source)?;
        let novelty = self.feedbacks.edges.merge(&self.first_trace);
        if novelty == Novelty::None && !new_edge {
            return Ok(None);
        }
        let is_import = matches!(source, Source::Import { .. });
        entry.id = self.store.add_entry(data, &Origin::Find(lineage), mark)?;
        // A custom mutator's post-processing may have changed the length.
        entry.len = data.len() as u32;
        entry.has_new_edge = new_edge;
        entry.handicap = self.parent.cycles.unwrap_or(0).min(u32::MAX.into()) as u32;
        let parent = (!is_import).then(|| self.entry());
        entry.depth = parent.map_or(0, |parent| parent.depth) + 1;
        let parent_id = parent.map(|parent| parent.id);
        let index = self.enqueue(entry, data, parent_id)?;
        self.monitor.note_entry(is_import);
        self.limits.note_find();
        self.postpone_path_check();
        let find = Find {
            index,
            has_new_edge: new_edge,
        };
        if new_edge {
            self.last_new_edge = self.clock.now();
        }
        if !is_import {
            self.spent.reward += find.reward();
        }
        Ok(Some(find))
    }

    /// Calibrates the input that just ran, and also returns its measured time. Its trace stays
    /// for [`Self::enqueue`].
    pub(super) fn calibrate_entry(
        &mut self,
        input: &[u8],
        run: Run,
        repeats: Repeats,
        source: Source,
    ) -> Result<(Entry, Duration)> {
        self.first_trace.clear();
        self.first_trace.extend_from_slice(self.executors.trace());
        let timeout = self.executors.timeouts.calibration();
        let stage = self.monitor.enter("calibration", self.executors.runs());
        let first = (&self.first_trace[..], run.verdict);
        let calibration = calibrate(&mut self.executors, input, first, repeats, timeout)?;
        self.monitor.resume_stage(stage, self.executors.runs());
        for &edge in &calibration.unstable_edges {
            self.feedbacks.unstable_edges.insert(edge);
            if self.policy.ignores_unstable_edges {
                self.feedbacks.edges.strike(edge);
            }
        }
        let fallback = match calibration.other_ending {
            Some(other) if other.verdict == Verdict::Timeout => timeout,
            Some(other) => self
                .judge_crash(input, other, source)
                .map(|()| run.duration)?,
            None => run.duration,
        };
        let measured = Some(calibration.time.unwrap_or(fallback)).filter(|time| !time.is_zero());
        let typical = || Duration::from_secs_f64(self.queue.corpus.averages().seconds);
        let time = measured.unwrap_or_else(typical);
        let entry = Entry {
            len: input.len() as u32,
            cost: self.clock.cost(time, &self.first_trace),
            hash: coverage::hash(&self.first_trace),
            edge_count: coverage::hits(&self.first_trace).count() as u32,
            variable: !calibration.unstable_edges.is_empty(),
            ..Entry::default()
        };
        Ok((entry, time))
    }

    /// Adds the entry last assessed, whose file exists, and returns its index.
    pub(super) fn enqueue(
        &mut self,
        entry: Entry,
        data: &[u8],
        parent_id: Option<u32>,
    ) -> Result<usize> {
        let id = entry.id;
        if !entry.disabled {
            self.feedbacks.edges.merge(&self.first_trace);
        }
        let index = self.queue.corpus.add(entry, &self.first_trace);
        self.imports.peers.note_own(data);
        let parent_path = parent_id.map(|id| self.store.entry_path(id));
        if self
            .executors
            .hooks
            .entry_added(&self.store.entry_path(id), parent_path.as_deref())?
        {
            let changed = self.queue.data(index, &self.store)?;
            self.queue.corpus[index].len = changed.map_or(0, |data| data.len() as u32);
        } else {
            self.queue.remember(index, data);
        }
        Ok(index)
    }

    pub(super) fn lineage<'a>(&mut self, source: Source<'a>) -> Lineage<'a> {
        let described = self.executors.hooks.describe();
        Lineage {
            source,
            parent: self.parent.id,
            stage: described.unwrap_or_else(|| self.monitor.stage_name().to_owned()),
            time_ms: self.monitor.run_time_ms(),
            execs: self.monitor.total_runs(self.executors.runs()),
        }
    }
}
