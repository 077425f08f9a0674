//! Compares rewound runs with true forks, and tells a fault of rewinding from the target's own
//! instability.

use std::collections::BTreeSet;

use anyhow::Result;

use super::stack_fill;
use crate::rng::Rng;
use crate::target::observation::{Feature, Observation};

/// The gap between audits is about a sixteenth of the runs so far, within these bounds.
const AUDIT_GAPS: (u64, u64) = (8, 16_384);
const HURRIED_GAP: u64 = 2;

/// After a disagreement, the input is run this often each way.
const FIRST_FORKS: usize = 3;
const REWINDS: usize = 4;
const LAST_FORKS: usize = 8;
const RESTARTS: usize = 4;
/// The rewound reruns that must show the same difference for it to be proven.
const REPEATS: usize = 2;

/// A difference that does not repeat may come from an earlier input. Each adds [`DOUBT`], and
/// each agreement takes one off.
const DOUBT: u32 = 256;
const MAX_DOUBT: u32 = 2 * DOUBT;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Way {
    Rewound,
    /// In a fork of the bare server.
    BareFork,
    /// In a fork of the server that has the library.
    PreloadedFork,
    /// As `BareFork`, after both servers have been started anew.
    Restarted,
    /// In a new child, whose unused stack is filled with this word, if any.
    StackFill(Option<u32>),
}

#[derive(Default)]
pub struct Auditor {
    rewound_runs: u64,
    last_audit: u64,
    /// Edges that have differed between two forks on one input.
    unstable: BTreeSet<Feature>,
    /// The target has run differently from one start to the next, as with pointers for hash keys.
    varies_with_starts: bool,
    /// The target has read an uninitialised variable on the stack.
    pub reads_unused_stack: bool,
    doubt: u32,
    /// Audits time rewinding too, and it seems to be losing.
    pub is_hurried: bool,
}

impl Auditor {
    pub fn count(&mut self, runs: u64) {
        self.rewound_runs += runs;
    }

    /// How many more rewound runs it takes for the last of them to be audited.
    pub fn runs_until_due(&self) -> u64 {
        let gap = match self.is_hurried {
            true => HURRIED_GAP,
            false => (self.last_audit / 16).clamp(AUDIT_GAPS.0, AUDIT_GAPS.1),
        };
        // An even gap could keep step with the batches, and always meet the same place in them.
        let uneven = gap / 2 + Rng::new(self.last_audit).below(gap as usize) as u64;
        (self.last_audit + uneven).saturating_sub(self.rewound_runs)
    }

    pub fn take_due(&mut self) -> bool {
        let is_due = self.runs_until_due() == 0;
        if is_due {
            self.last_audit = self.rewound_runs;
        }
        is_due
    }

    /// Whether the two differ only where the target is known to be unstable.
    pub fn agree(&self, one: &Observation, other: &Observation) -> bool {
        one.differences(other)
            .iter()
            .all(|feature| self.unstable.contains(feature))
    }

    /// Whether rewinding can still be trusted.
    pub fn check(
        &mut self,
        rewound: &Observation,
        forked: &Observation,
        mut rerun: impl FnMut(Way) -> Result<Observation>,
    ) -> Result<bool> {
        let mut suspects = rewound.differences(forked);
        suspects.retain(|feature| !self.unstable.contains(feature));
        self.clear_by_forks(FIRST_FORKS, &mut suspects, forked, &mut rerun)?;
        if suspects.is_empty() {
            self.doubt = self.doubt.saturating_sub(1);
            return Ok(true);
        }
        if stack_fill::decides_any(&suspects, |fill| rerun(Way::StackFill(fill)))? {
            self.reads_unused_stack = true;
            self.excuse(&suspects);
            return Ok(true);
        }
        let preloaded = rerun(Way::PreloadedFork)?;
        let mut of_server = preloaded.differences(forked);
        of_server.retain(|feature| suspects.contains(feature));
        if !of_server.is_empty() {
            return self.check_servers(&of_server, &preloaded, forked, &mut rerun);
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
        let is_trusted = !suspects.iter().any(is_proven) && self.doubt <= MAX_DOUBT;
        if !is_trusted {
            self.doubt = 0;
        }
        Ok(is_trusted)
    }

    /// The two servers differ even with no rewinding. If that is by the chance of their addresses,
    /// new ones will not differ in the same way. Otherwise the library's presence is to blame.
    fn check_servers(
        &mut self,
        suspects: &[Feature],
        preloaded: &Observation,
        forked: &Observation,
        rerun: &mut impl FnMut(Way) -> Result<Observation>,
    ) -> Result<bool> {
        let deciding = match suspects.contains(&Feature::Ending) {
            true => &[Feature::Ending],
            false => suspects,
        };
        let mut is_chance = self.varies_with_starts && deciding != [Feature::Ending];
        for _ in 0..RESTARTS {
            if is_chance {
                break;
            }
            let mut varied = rerun(Way::Restarted)?.differences(forked);
            varied.extend(rerun(Way::PreloadedFork)?.differences(preloaded));
            is_chance = deciding.iter().any(|feature| varied.contains(feature));
        }
        if is_chance {
            self.varies_with_starts = true;
            self.excuse(suspects);
        }
        Ok(is_chance)
    }

    /// Drops the suspects that vary from fork to fork.
    fn clear_by_forks(
        &mut self,
        forks: usize,
        suspects: &mut Vec<Feature>,
        forked: &Observation,
        rerun: &mut impl FnMut(Way) -> Result<Observation>,
    ) -> Result<()> {
        for _ in 0..forks {
            if suspects.is_empty() {
                break;
            }
            let varied = rerun(Way::BareFork)?.differences(forked);
            suspects.retain(|feature| varied.binary_search(feature).is_err());
            self.excuse(&varied);
        }
        Ok(())
    }

    fn excuse(&mut self, features: &[Feature]) {
        // A run that ends elsewhere misses edges that are not unstable, and one input's flaky
        // ending says nothing about another's.
        if !features.contains(&Feature::Ending) {
            self.unstable.extend(features);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::target::outcome::{Run, Verdict};

    fn observation(trace: [u8; 2]) -> Observation {
        Observation::new(Run::new(Verdict::Ok, Duration::ZERO), &trace)
    }

    #[test]
    fn a_difference_that_only_rewinding_shows_ends_trust() {
        let by_way = |way| Ok(observation([1, u8::from(way == Way::Rewound)]));
        let trusted = Auditor::default().check(&observation([1, 1]), &observation([1, 0]), by_way);
        assert!(!trusted.unwrap());
    }

    #[test]
    fn a_difference_between_the_servers_ends_trust_only_if_it_outlasts_restarts() {
        let (rewound, forked) = (observation([1, 1]), observation([1, 0]));
        let always = |way| {
            Ok(observation([
                1,
                u8::from(matches!(way, Way::Rewound | Way::PreloadedFork)),
            ]))
        };
        assert!(!Auditor::default().check(&rewound, &forked, always).unwrap());
        let by_chance = |way| Ok(observation([1, u8::from(way != Way::BareFork)]));
        assert!(
            Auditor::default()
                .check(&rewound, &forked, by_chance)
                .unwrap()
        );
    }

    #[test]
    fn an_edge_that_varies_between_forks_is_excused_for_good() {
        let mut auditor = Auditor::default();
        let (rewound, forked) = (observation([1, 1]), observation([1, 0]));
        assert!(
            auditor
                .check(&rewound, &forked, |_| Ok(observation([1, 2])))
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
        let (rewound, forked) = (observation([1, 1]), observation([1, 0]));
        let checks = [(); 3].map(|()| auditor.check(&rewound, &forked, |_| Ok(forked.clone())));
        assert_eq!(checks.map(Result::unwrap), [true, true, false]);
    }
}
