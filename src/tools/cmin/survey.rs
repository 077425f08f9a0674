//! Runs a corpus, and remembers the traces of the inputs that may be worth keeping.

use std::collections::HashSet;
use std::time::Duration;

use anyhow::{Result, bail};
use xxhash_rust::xxh3::xxh3_128;

use crate::omissions::Omissions;
use crate::target::{Executor, TargetSpec, Verdict};
use crate::tools::replay::files::Input;
use crate::tools::replay::progress::ProgressMeter;
use crate::tools::replay::refusals::RefusalWarner;
use crate::tools::replay::view::CountView;
use crate::{parallel, signals};

/// An input is a candidate only while it is among this many smallest to have some tuple. That
/// leaves ample choice, favours small files, and bounds memory however large the corpus is.
const CHOICES_FOR_EACH_TUPLE: u8 = 32;
const CLASSES: u32 = 8;

/// Which inputs may be kept.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Wanted {
    Normal,
    Crashes,
    /// Crashes and timeouts too.
    Any,
}

impl Wanted {
    fn includes(self, verdict: Verdict) -> bool {
        match self {
            Self::Normal => verdict == Verdict::Ok,
            Self::Crashes => matches!(verdict, Verdict::Crash { .. }),
            Self::Any => verdict != Verdict::Interrupted,
        }
    }
}

pub struct Survey<'a> {
    /// Smallest first.
    pub inputs: &'a [Input],
    pub spec: &'a TargetSpec,
    pub timeout: Duration,
    pub view: CountView,
    pub wanted: Wanted,
    pub skip_copies: bool,
}

/// Inputs are named by their index.
#[derive(Default)]
pub struct SurveyResults {
    /// Each with its tuples, in order of index.
    pub candidates: Vec<(usize, Vec<u32>)>,
    pub crashes: Vec<usize>,
    pub timeouts: usize,
    /// Their runs ended the forkserver, so they have no verdict.
    pub untraced: Vec<usize>,
    pub copies: usize,
    pub omissions: Omissions,
}

impl Survey<'_> {
    pub fn run(&self, workers: usize) -> Result<SurveyResults> {
        let progress = ProgressMeter::new(Some(self.inputs.len()), false);
        let work = |indices: &mut dyn Iterator<Item = usize>| self.work(indices, &progress);
        let mut all = SurveyResults::default();
        for part in parallel::share(0..self.inputs.len(), workers, work)? {
            all.candidates.extend(part.candidates);
            all.crashes.extend(part.crashes);
            all.timeouts += part.timeouts;
            all.untraced.extend(part.untraced);
            all.copies += part.copies;
            all.omissions.merge(part.omissions);
        }
        all.untraced.sort_unstable();
        all.candidates.sort_unstable_by_key(|&(index, _)| index);
        Ok(all)
    }

    fn work(
        &self,
        indices: &mut dyn Iterator<Item = usize>,
        progress: &ProgressMeter,
    ) -> Result<SurveyResults> {
        let mut executor = Executor::start(self.spec)?;
        let mut shortlist = Shortlist::new(executor.info().map_len);
        let (mut results, mut contents, mut data) =
            (SurveyResults::default(), HashSet::new(), Vec::new());
        let mut refusals = RefusalWarner::default();
        for index in indices {
            progress.step();
            if !self.inputs[index].read(&mut data, &mut results.omissions) {
                continue;
            }
            if self.skip_copies && !contents.insert(xxh3_128(&data)) {
                results.copies += 1;
                continue;
            }
            let verdict = executor.run(&data, self.timeout)?.verdict;
            if signals::stop_requested() {
                bail!("interrupted, so nothing was written");
            }
            refusals.check(self.spec, &data, verdict, self.timeout);
            match verdict {
                Verdict::Ok => {}
                Verdict::Crash { .. } => results.crashes.push(index),
                Verdict::Timeout => results.timeouts += 1,
                Verdict::Interrupted => results.untraced.push(index),
            }
            if self.wanted.includes(verdict) {
                let tuples = shortlist.admit(executor.trace(), self.view);
                results
                    .candidates
                    .extend(tuples.map(|tuples| (index, tuples)));
            }
        }
        Ok(results)
    }
}

struct Shortlist {
    /// How many candidates have each tuple.
    holders: Vec<u8>,
    traces: HashSet<u64>,
}

impl Shortlist {
    fn new(map_len: usize) -> Self {
        Self {
            holders: vec![0; map_len * CLASSES as usize],
            traces: HashSet::new(),
        }
    }

    /// The tuples of a trace, if its input is a candidate.
    fn admit(&mut self, trace: &[u8], view: CountView) -> Option<Vec<u32>> {
        let hash = match view {
            CountView::Edge => crate::coverage::hash_edges(trace),
            _ => crate::coverage::hash(trace),
        };
        if !self.traces.insert(hash) {
            return None;
        }
        let number = |(edge, class): (u32, u8)| edge * CLASSES + u32::from(class - 1);
        let tuples: Vec<u32> = view.tuples(trace).map(number).collect();
        tuples
            .iter()
            .find(|&&tuple| self.holders[tuple as usize] < CHOICES_FOR_EACH_TUPLE)?;
        for &tuple in &tuples {
            self.holders[tuple as usize] = self.holders[tuple as usize].saturating_add(1);
        }
        Some(tuples)
    }
}
