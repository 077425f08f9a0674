//! Says why a campaign cannot find bugs, or would not notice them.

pub mod diagnosis;

use std::cell::Cell;
use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::rc::Rc;
use std::time::{Duration, Instant, SystemTime};

use anyhow::Result;

use crate::config::Search;
use crate::log;
use crate::problem::Problem;
use crate::target::{Executor, Inspection, Inspector, RefusalEffect, TargetSpec, Verdict};

/// Looking for hidden faults may take this long in a row; after that, only its share of the time.
const BURST: Duration = Duration::from_millis(100);
const TIME_SHARE: f64 = 0.01;
const REFUSAL_TIME_SHARE: f64 = 0.002;
/// An idle copy of the target is ended after this long, which frees its memory.
const IDLE_LIMIT: Duration = Duration::from_secs(10);

/// A campaign shows at most one problem of each.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Symptom {
    NoRunEnds,
    OnePath,
    LateLibrary,
    HiddenFault,
    StarvedByRefusal,
    FailsByRefusal,
}

pub struct Health {
    pub spec: TargetSpec,
    pub started: SystemTime,
    /// When the campaign's paths are next compared.
    pub next_check: Instant,
    pub checks: u32,
    /// The crashes, hangs and records at the last check. While they grow, inputs do matter.
    pub other_ends: u64,
    /// `-g` and `-G`.
    pub lengths: RangeInclusive<usize>,
    /// The entries before this index have been inspected for hidden faults.
    pub next_entry: usize,
    /// Those of the target's inspected copies.
    pub runs: Cell<u64>,
    problems: BTreeMap<Symptom, Problem>,
    /// With when it was last used.
    tracer: Option<(Inspector, Instant)>,
    /// No second copy of the target starts.
    is_alone: bool,
    paid_off_at: Instant,
    /// When the search for refusals that starve the campaign has had no more than its share.
    refusals_paid_off_at: Instant,
    has_noted_refusal: bool,
}

impl Health {
    pub fn new(target: &Executor, search: &Search) -> Self {
        let start_time = target.info().start_time;
        Self {
            spec: TargetSpec {
                // A second copy may be waiting for a lock that the first one holds.
                handshake_timeout: Some(Duration::from_secs(2) + 4 * start_time),
                ..target.spec().clone()
            },
            // File times come from a coarser clock.
            started: SystemTime::now() - Duration::from_millis(20),
            next_check: Instant::now(),
            checks: 0,
            other_ends: 0,
            lengths: search.min_len..=search.max_len,
            next_entry: 0,
            runs: Cell::new(0),
            problems: BTreeMap::new(),
            tracer: None,
            is_alone: false,
            refusals_paid_off_at: Instant::now(),
            has_noted_refusal: false,
            // A target that is slow to start is not held up by a second start at once.
            paid_off_at: Instant::now() + start_time.div_f64(TIME_SHARE),
        }
    }

    pub fn has(&self, symptom: Symptom) -> bool {
        self.problems.contains_key(&symptom)
    }

    pub fn problems(&self) -> Vec<Problem> {
        self.problems.values().cloned().collect()
    }

    pub fn report(&mut self, symptom: Symptom, problem: Problem) {
        let is_explained = symptom == Symptom::OnePath && self.has(Symptom::StarvedByRefusal);
        if !self.has(symptom) && !is_explained {
            problem.to_string().lines().for_each(log::warn);
            self.problems.insert(symptom, problem);
        }
    }

    pub fn withdraw(&mut self, symptom: Symptom, reason: &str) {
        if self.problems.remove(&symptom).is_some() {
            log::info(reason);
        }
    }

    /// Runs an input once in a new copy of the target. None if no copy starts.
    pub fn inspect(&self, input: &[u8], timeout: Duration) -> Option<Inspection> {
        let inspect = || Inspector::start(&self.spec, false)?.inspect(input, timeout);
        let inspection = (!self.spec.input.sent_by_plugin).then(inspect)?.ok()?;
        self.runs.set(self.runs.get() + 1);
        Some(inspection)
    }

    /// Tells the user if `--confine` keeps the target from much of its code on one of these inputs.
    pub fn look_for_refusals(&mut self, inputs: &[Rc<[u8]>], timeout: Duration) {
        let began = Instant::now();
        if began < self.refusals_paid_off_at || self.has(Symptom::StarvedByRefusal) {
            return;
        }
        // The first check takes the first seed, and each later one another input.
        let turn = (self.checks as usize - 1) % inputs.len().max(1);
        let input = inputs.get(turn).map_or(&[][..], |it| it);
        let effect = RefusalEffect::of(&self.spec, input, timeout);
        self.refusals_paid_off_at = began + began.elapsed().div_f64(REFUSAL_TIME_SHARE);
        let Some(effect) = effect else { return };
        if let Some(problem) = effect.starvation() {
            self.report(Symptom::StarvedByRefusal, problem);
        } else if !std::mem::replace(&mut self.has_noted_refusal, true) {
            let refusal = effect.first_refusal();
            log::info(format!("the target goes on although {refusal}"));
        }
    }

    /// Whether an input crashes or hangs only because of `--confine`. If so, the user is told.
    pub fn blames_refusal(&mut self, input: &[u8], verdict: Verdict, timeout: Duration) -> bool {
        let Some(problem) = RefusalEffect::false_verdict(&self.spec, input, verdict, timeout)
        else {
            return false;
        };
        let problem = problem.evidence("such inputs go to unconfirmed/");
        self.report(Symptom::FailsByRefusal, problem);
        true
    }

    pub fn can_afford_tracing(&mut self) -> bool {
        self.tracer.take_if(|(_, used)| used.elapsed() > IDLE_LIMIT);
        !self.is_alone && self.paid_off_at <= Instant::now() + BURST.div_f64(TIME_SHARE)
    }

    /// As [`Self::inspect`], but a hidden fault makes the run a crash, and the copy is kept.
    pub fn trace(&mut self, input: &[u8], timeout: Duration) -> Option<Inspection> {
        let began = Instant::now();
        let inspection = (!self.is_alone).then(|| -> Result<_> {
            let mut inspector = match self.tracer.take() {
                Some((inspector, _)) => inspector,
                None => Inspector::start(&self.spec, true)?,
            };
            let inspection = inspector.inspect(input, timeout)?;
            self.tracer = Some((inspector, Instant::now()));
            Ok(inspection)
        })?;
        self.is_alone = inspection.is_err();
        *self.runs.get_mut() += u64::from(inspection.is_ok());
        self.paid_off_at = self.paid_off_at.max(began) + began.elapsed().div_f64(TIME_SHARE);
        inspection.ok()
    }
}
