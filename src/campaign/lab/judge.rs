//! Judges a run: a new queue entry, a crash, a hang, or nothing.

use std::time::{Duration, Instant};

use anyhow::Result;

use super::Lab;
use crate::campaign::calibrate::{Repeats, calibrate};
use crate::corpus::Entry;
use crate::coverage::{self, Novelty};
use crate::store::{NameSuffix, Origin, Step};
use crate::target::{Run, Verdict};

pub const NEW_EDGE_REWARD: f64 = 1.0;
/// New hit counts are many, and only now and then a step towards new code.
const NEW_COUNT_REWARD: f64 = 0.2;
/// Once confirming hangs has taken this share of the run, only timeouts on new edges get it.
const HANG_CONFIRMATION_SHARE: f64 = 0.02;

/// Where an input came from, for the name of its file.
#[derive(Clone, Copy, Debug)]
pub enum Source<'a> {
    Mutation { partner: Option<u32>, step: Step },
    Import { peer: &'a str, id: u32 },
}

impl Source<'_> {
    pub const fn stacked(depth: usize) -> Self {
        Self::Mutation {
            partner: None,
            step: Step::Stacked(depth as u32),
        }
    }

    pub const fn at(pos: usize) -> Self {
        Self::Mutation {
            partner: None,
            step: Step::At {
                pos,
                value: None,
                big_endian: false,
            },
        }
    }
}

/// A new queue entry.
#[derive(Clone, Copy, Debug)]
pub struct Find {
    pub index: usize,
    /// What the search learns from.
    pub reward: f64,
}

/// What names a find, owned so that the lab is free to be changed.
struct Label<'a> {
    source: Source<'a>,
    parent: u32,
    stage: String,
    time_ms: u64,
    execs: u64,
}

impl Label<'_> {
    fn origin(&self) -> Origin<'_> {
        let Self {
            parent,
            time_ms,
            execs,
            ..
        } = *self;
        match self.source {
            Source::Mutation { partner, step } => Origin::Mutation {
                parent,
                partner,
                stage: &self.stage,
                step,
                time_ms,
                execs,
            },
            Source::Import { peer, id } => Origin::Import {
                peer,
                source_id: id,
                time_ms,
                execs,
            },
        }
    }
}

impl Lab<'_> {
    /// The runner must still hold the run's trace.
    pub(super) fn judge(&mut self, input: &[u8], run: Run, source: Source) -> Result<Option<Find>> {
        if run.verdict == Verdict::Timeout {
            return self.judge_timeout(input, source);
        }
        self.timeouts_in_a_row = 0;
        if let Verdict::Crash { signal } = run.verdict {
            self.judge_crash(input, signal, source)?;
        }
        if !self.is_expected(run.verdict) {
            return Ok(None);
        }
        let novelty = self.queue.virgin.peek(self.runner.trace());
        self.check_with_sanitizers(input, novelty, source)?;
        if novelty == Novelty::None {
            return Ok(None);
        }
        self.keep(input, run, source, false)
    }

    pub fn judge_crash(&mut self, input: &[u8], signal: i32, source: Source) -> Result<()> {
        self.judge_crash_in("", input, signal, source)
    }

    fn judge_crash_in(
        &mut self,
        build: &str,
        input: &[u8],
        signal: i32,
        source: Source,
    ) -> Result<()> {
        if !self.findings.is_new_crash(input, self.runner.trace()) {
            return Ok(());
        }
        let (mut label, processed) = (self.label(source), self.runner.hooks.processed());
        label.stage.push_str(build);
        let data = processed.as_deref().unwrap_or(input);
        let path = self
            .findings
            .save_crash(data, signal, &label.origin(), &mut self.store)?;
        self.monitor.note_crash(self.runner.runs());
        // A sanitizer build keeps none, and the target's is that of some earlier crash.
        let history = self.runner.executor.history();
        if build.is_empty() && !history.is_empty() {
            self.store.add_history(&path, &history)?;
        }
        Ok(())
    }

    pub fn check_with_sanitizers(
        &mut self,
        input: &[u8],
        novelty: Novelty,
        source: Source,
    ) -> Result<()> {
        let runner = &mut self.runner;
        if runner
            .sanitizers
            .wants(runner.executor.trace(), novelty != Novelty::None)
            && let Some(signal) = runner.run_sanitizers(input)?
        {
            // The name must tell that the recorded command will not repeat this crash.
            self.judge_crash_in("+san", input, signal, source)?;
        }
        Ok(())
    }

    /// Saves the crashes that the executor could not repeat.
    pub(super) fn keep_unconfirmed(&mut self) -> Result<()> {
        for (input, signal) in self.runner.executor.take_unconfirmed() {
            if !self.findings.has_room_for_unconfirmed() {
                break;
            }
            let label = self.label(Source::stacked(0));
            self.store
                .add_unconfirmed(&input, signal, &label.origin())?;
            self.findings.counts.unconfirmed_crashes += 1;
        }
        Ok(())
    }

    fn judge_timeout(&mut self, input: &[u8], source: Source) -> Result<Option<Find>> {
        let timeouts = self.runner.timeouts;
        self.findings.counts.total_timeouts += 1;
        self.timeouts_in_a_row += 1;
        self.tally.timeouts += 1;
        if self.config.timeouts.ignore || !self.deserves_hang_timeout() {
            return Ok(None);
        }
        if timeouts.run < timeouts.hang {
            let start = Instant::now();
            let run = self.runner.run(input, timeouts.hang)?;
            self.time_confirming_hangs += start.elapsed();
            if run.verdict != Verdict::Timeout {
                return self.judge_slow_run(input, run, source);
            }
        }
        if self.findings.is_new_hang(self.runner.trace()) {
            let (label, processed) = (self.label(source), self.runner.hooks.processed());
            self.store
                .add_hang(processed.as_deref().unwrap_or(input), &label.origin())?;
            self.findings.counts.saved_hangs += 1;
            self.monitor.note_hang();
        }
        Ok(None)
    }

    fn deserves_hang_timeout(&mut self) -> bool {
        let trace = self.runner.executor.trace();
        let affordable =
            self.time_confirming_hangs <= self.clock.now().mul_f64(HANG_CONFIRMATION_SHARE);
        let reaches_new_code = || self.queue.virgin.peek(trace) == Novelty::NewEdge;
        (self.config.search.classic || affordable || reaches_new_code())
            && self.findings.is_new_timeout(trace)
    }

    /// A run that timed out, and then finished when given longer.
    fn judge_slow_run(&mut self, input: &[u8], run: Run, source: Source) -> Result<Option<Find>> {
        // The first timeout was the machine's doing, or the input crashes in the end.
        if run.duration < self.runner.timeouts.run || !self.is_expected(run.verdict) {
            return self.judge(input, run, source);
        }
        let least = match (self.config.timeouts.keep, self.config.search.classic) {
            (true, _) => Novelty::NewCount,
            (false, false) => Novelty::NewEdge,
            (false, true) => return Ok(None),
        };
        if self.queue.virgin.peek(self.runner.trace()) < least {
            return Ok(None);
        }
        self.keep(input, run, source, true)
    }

    /// Queues an input whose trace is new, unless only unstable hit counts made it so.
    fn keep(
        &mut self,
        input: &[u8],
        run: Run,
        source: Source,
        is_slow: bool,
    ) -> Result<Option<Find>> {
        let (label, processed) = (self.label(source), self.runner.hooks.processed());
        let data = processed.as_deref().unwrap_or(input);
        let new_edge = self.queue.virgin.peek(self.runner.trace()) == Novelty::NewEdge;
        let mark = match (is_slow, new_edge) {
            (true, _) => NameSuffix::Timeout { new_edge },
            (false, true) => NameSuffix::NewEdge,
            (false, false) => NameSuffix::Plain,
        };
        let repeats = if is_slow { Repeats::NONE } else { self.repeats };
        let (mut entry, _) = self.assess(input, run, repeats, source)?;
        let novelty = self.queue.virgin.merge(&self.first_trace);
        if novelty == Novelty::None && !new_edge {
            return Ok(None);
        }
        let is_import = matches!(source, Source::Import { .. });
        entry.id = self.store.add_entry(data, &label.origin(), mark)?;
        entry.len = data.len() as u32;
        entry.has_new_edge = new_edge;
        entry.handicap = self.monitor.snapshot.progress.cycles.min(u32::MAX.into()) as u32;
        let parent = (!is_import).then(|| &self.queue.corpus[self.parent]);
        entry.depth = parent.map_or(0, |parent| parent.depth) + 1;
        let parent_id = parent.map(|parent| parent.id);
        let index = self.enqueue(entry, data, parent_id)?;
        self.monitor.note_entry(is_import);
        self.limits.note_find();
        let reward = if new_edge {
            NEW_EDGE_REWARD
        } else {
            NEW_COUNT_REWARD
        };
        if !is_import {
            self.tally.reward += reward;
            self.tally.finds += 1;
        }
        Ok(Some(Find { index, reward }))
    }

    /// Calibrates the input that just ran, and also returns its measured time. Its trace stays
    /// for [`Self::enqueue`].
    pub fn assess(
        &mut self,
        input: &[u8],
        run: Run,
        repeats: Repeats,
        source: Source,
    ) -> Result<(Entry, Duration)> {
        self.first_trace.clear();
        self.first_trace.extend_from_slice(self.runner.trace());
        let timeout = self.runner.timeouts.calibration();
        let stage = self.monitor.enter("calibration", self.runner.runs());
        let first = (&self.first_trace[..], run.verdict);
        let calibration = calibrate(&mut self.runner, input, first, repeats, timeout)?;
        self.monitor.go_back(stage, self.runner.runs());
        self.queue.note_unstable(&calibration.unstable_edges);
        let fallback = match calibration.surprise {
            Some(Verdict::Timeout) => timeout,
            Some(Verdict::Crash { signal }) => {
                self.judge_crash(input, signal, source)?;
                run.duration
            }
            _ => run.duration,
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
    pub fn enqueue(&mut self, entry: Entry, data: &[u8], parent_id: Option<u32>) -> Result<usize> {
        let id = entry.id;
        if !entry.disabled {
            self.queue.virgin.merge(&self.first_trace);
        }
        let index = self.queue.corpus.add(entry, &self.first_trace);
        self.imports.peers.note_own(data);
        let parent_path = parent_id.map(|id| self.store.entry_path(id));
        if self
            .runner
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

    fn label<'a>(&mut self, source: Source<'a>) -> Label<'a> {
        let described = self.runner.hooks.describe();
        Label {
            source,
            parent: self.monitor.snapshot.progress.current_entry,
            stage: described.unwrap_or_else(|| self.monitor.stage_name().to_owned()),
            time_ms: self.monitor.run_time_ms(),
            execs: self.monitor.total_runs(self.runner.runs()),
        }
    }
}
