//! All that can be seen of a run, kept to compare it with another.

use super::outcome::{Run, Verdict};
use crate::coverage::bucket;

#[derive(Clone)]
pub struct Observation {
    pub run: Run,
    pub trace: Vec<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Feature {
    /// The verdict, with its signal or exit code.
    Ending,
    Edge(usize),
}

impl Observation {
    pub fn new(run: Run, trace: &[u8]) -> Self {
        Self {
            run,
            trace: trace.to_vec(),
        }
    }

    /// In order. Hit counts differ if their buckets do.
    pub fn differences(&self, other: &Self) -> Vec<Feature> {
        let either = |verdict| self.run.verdict == verdict || other.run.verdict == verdict;
        if either(Verdict::Interrupted) {
            return Vec::new();
        }
        let ending = |run: Run| (run.verdict, run.exit_code);
        let mut features =
            Vec::from_iter((ending(self.run) != ending(other.run)).then_some(Feature::Ending));
        // Where a timeout strikes depends on the load.
        if !either(Verdict::Timeout) && self.trace != other.trace {
            let pairs = self.trace.iter().zip(&other.trace).enumerate();
            let unequal = pairs.filter(|&(_, (&a, &b))| bucket(a) != bucket(b));
            features.extend(unequal.map(|(edge, _)| Feature::Edge(edge)));
        }
        features
    }
}
