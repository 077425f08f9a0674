//! Solves the compares that writing one side over the other does not: those on computed values,
//! and those that must hold together.

use std::collections::HashMap;

use anyhow::Result;

use super::logged_search::{self, Visits};
use super::stage::{Stage, Turn, stage_if};
use crate::campaign::evaluator::Evaluator;
use crate::campaign::mutators::Mutators;
use crate::compare::CompareKind;
use crate::config::{Config, Technique};
use crate::mutate;

/// The sites that one visit works on.
const SITES: usize = 12;
/// After this many visits in vain, a site is worked on ever more rarely.
const ATTEMPTS: f64 = 2.0;

pub fn new(config: &Config) -> Option<Box<dyn Stage>> {
    let is_wanted = config.analyses_entries() && config.search.uses(Technique::Equations);
    stage_if(is_wanted, Equations::default())
}

#[derive(Default)]
struct Equations {
    visits: Visits,
    /// By site.
    attempts: HashMap<u32, u32>,
}

impl Stage for Equations {
    fn is_due(&mut self, turn: &Turn, evaluator: &Evaluator, _: &Mutators) -> bool {
        let is_exempt = evaluator.entry().is_seed && turn.search.compares.skip_seeds;
        evaluator.has_compare_build() && !is_exempt && self.visits.is_due(evaluator.entry())
    }

    fn run(
        &mut self,
        turn: &mut Turn,
        evaluator: &mut Evaluator,
        mutators: &mut Mutators,
    ) -> Result<()> {
        self.visits.note(evaluator.entry());
        evaluator.enter("equations");
        let (checksums, mut log) = (&mut mutators.checksums, Vec::new());
        evaluator.log_mutant(&turn.data, &mut log)?;
        let unequal = log
            .iter()
            .filter(|it| it.kind == CompareKind::Integer && it.left != it.right);
        let mut sites = Vec::from_iter(unequal.map(|compare| compare.site));
        // A build's log is in the order of sites.
        sites.dedup();
        let attempts = |site: &u32| self.attempts.get(site).copied().unwrap_or(0);
        sites.retain(|site| {
            !checksums.is_at(*site)
                && mutators.rng.fraction() < (ATTEMPTS / f64::from(attempts(site))).powi(2)
        });
        sites.sort_by_key(attempts);
        sites.truncate(SITES);
        for &site in &sites {
            *self.attempts.entry(site).or_default() += 1;
        }
        logged_search::run(turn, evaluator, |logger| {
            mutate::solve_branches(&turn.data, &log, &sites, &mut |input, log| {
                checksums.repair(&mut input.to_vec(), log, logger).map(drop)
            })
        })
    }
}
