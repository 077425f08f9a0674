//! Compares rewound runs with true forks, and tells a fault of rewinding from the target's own
//! instability.

use std::collections::BTreeSet;

use anyhow::Result;

use crate::coverage::bucket;
use crate::target::outcome::{Run, Verdict};

/// The gap between audits is a sixteenth of the runs so far, within these bounds.
const AUDIT_GAPS: (u64, u64) = (8, 16_384);

/// After a disagreement, the input is run this often each way.
const FIRST_FORKS: usize = 3;
const REWINDS: usize = 4;
const LAST_FORKS: usize = 8;
/// The rewound reruns that must show the same difference for it to be proven.
const REPEATS: usize = 2;

/// A difference that does not repeat may come from an earlier input. Each adds [`DOUBT`], and
/// each agreement takes one off.
const DOUBT: u32 = 256;
const MAX_DOUBT: u32 = 2 * DOUBT;

/// All that can be seen of a run.
#[derive(Clone, Default)]
pub struct Sight {
    ending: Option<(Verdict, Option<i32>)>,
    trace: Vec<u8>,
}

impl Sight {
    pub fn new(run: Run, trace: &[u8]) -> Self {
        // Where a timeout strikes depends on the load, so such a run says nothing.
        let is_whole = matches!(run.verdict, Verdict::Ok | Verdict::Crash { .. });
        Self {
            ending: is_whole.then_some((run.verdict, run.exit_code)),
            trace: trace.to_vec(),
        }
    }

    fn differences(&self, other: &Self) -> Vec<Feature> {
        if self.ending.is_none() || other.ending.is_none() {
            return Vec::new();
        }
        let mut features = Vec::from_iter((self.ending != other.ending).then_some(Feature::Ending));
        if self.trace != other.trace {
            let pairs = self.trace.iter().zip(&other.trace).enumerate();
            let unequal = pairs.filter(|&(_, (&a, &b))| bucket(a) != bucket(b));
            features.extend(unequal.map(|(edge, _)| Feature::Edge(edge)));
        }
        features
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Feature {
    Ending,
    Edge(usize),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Way {
    Rewound,
    Forked,
}

#[derive(Default)]
pub struct Auditor {
    rewound_runs: u64,
    last_audit: u64,
    /// Edges that have differed between two forks on one input.
    unstable: BTreeSet<Feature>,
    doubt: u32,
}

impl Auditor {
    pub fn count(&mut self, runs: u64) {
        self.rewound_runs += runs;
    }

    /// How many more rewound runs it takes for the last of them to be audited.
    pub fn runs_until_due(&self) -> u64 {
        let gap = (self.last_audit / 16).clamp(AUDIT_GAPS.0, AUDIT_GAPS.1);
        (self.last_audit + gap).saturating_sub(self.rewound_runs)
    }

    pub fn take_due(&mut self) -> bool {
        let is_due = self.runs_until_due() == 0;
        if is_due {
            self.last_audit = self.rewound_runs;
        }
        is_due
    }

    /// Whether rewinding can still be trusted. If `rerun` is called at all, its last call forks.
    pub fn check(
        &mut self,
        rewound: &Sight,
        forked: &Sight,
        mut rerun: impl FnMut(Way) -> Result<Sight>,
    ) -> Result<bool> {
        let mut suspects = rewound.differences(forked);
        suspects.retain(|feature| !self.unstable.contains(feature));
        self.clear_by_forks(FIRST_FORKS, &mut suspects, forked, &mut rerun)?;
        if suspects.is_empty() {
            self.doubt = self.doubt.saturating_sub(1);
            return Ok(true);
        }
        let mut repeats = Vec::new();
        for _ in 0..REWINDS {
            repeats.push(rerun(Way::Rewound)?.differences(forked));
        }
        self.clear_by_forks(LAST_FORKS, &mut suspects, forked, &mut rerun)?;

        let is_proven = |feature| {
            let showing = repeats
                .iter()
                .filter(|it| it.binary_search(feature).is_ok());
            showing.count() >= REPEATS
        };
        let is_odd = self.unstable.is_empty() || suspects.contains(&Feature::Ending);
        if !suspects.is_empty() && is_odd {
            self.doubt += DOUBT;
        }
        Ok(!suspects.iter().any(is_proven) && self.doubt <= MAX_DOUBT)
    }

    /// Drops the suspects that vary from fork to fork.
    fn clear_by_forks(
        &mut self,
        forks: usize,
        suspects: &mut Vec<Feature>,
        forked: &Sight,
        rerun: &mut impl FnMut(Way) -> Result<Sight>,
    ) -> Result<()> {
        for _ in 0..forks {
            if suspects.is_empty() {
                break;
            }
            let varied = rerun(Way::Forked)?.differences(forked);
            suspects.retain(|feature| varied.binary_search(feature).is_err());
            // One input's flaky ending says nothing about another's.
            let edges = varied.into_iter().filter(|&it| it != Feature::Ending);
            self.unstable.extend(edges);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn sight(trace: [u8; 2]) -> Sight {
        Sight::new(Run::new(Verdict::Ok, Duration::ZERO), &trace)
    }

    #[test]
    fn a_difference_that_only_rewinding_shows_ends_trust() {
        let by_way = |way| Ok(sight([1, u8::from(way == Way::Rewound)]));
        let trusted = Auditor::default().check(&sight([1, 1]), &sight([1, 0]), by_way);
        assert!(!trusted.unwrap());
    }

    #[test]
    fn an_edge_that_varies_between_forks_is_excused_for_good() {
        let mut auditor = Auditor::default();
        let (rewound, forked) = (sight([1, 1]), sight([1, 0]));
        assert!(
            auditor
                .check(&rewound, &forked, |_| Ok(sight([1, 2])))
                .unwrap()
        );
        assert!(
            auditor
                .check(&rewound, &forked, |_| unreachable!())
                .unwrap()
        );
    }

    #[test]
    fn differences_that_never_repeat_add_up() {
        let mut auditor = Auditor::default();
        let (rewound, forked) = (sight([1, 1]), sight([1, 0]));
        let checks = [(); 3].map(|()| auditor.check(&rewound, &forked, |_| Ok(forked.clone())));
        assert_eq!(checks.map(Result::unwrap), [true, true, false]);
    }
}
