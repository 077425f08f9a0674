//! Steers mutants towards branches that have never been taken, by how far apart their compares are.

use std::rc::Rc;
use std::time::Duration;

use anyhow::Result;

use super::logged_search;
use super::stage::{Stage, Turn, stage_if};
use crate::campaign::evaluator::Evaluator;
use crate::campaign::mutators::Mutators;
use crate::compare::{Compare, Logger};
use crate::config::{Config, DistanceStart, Technique};
use crate::mutate::{self, Frontier};

/// The mutants of one round.
const MUTANTS: usize = 24;
/// One round in this many mutates the entry, to learn which distances it can lessen.
const EXPLORING_ONE_IN: usize = 4;
/// The search has stalled after this long without a new edge, if that is a tenth of its time.
const STALL: Duration = Duration::from_secs(2);

pub fn new(config: &Config) -> Option<Box<dyn Stage>> {
    let is_wanted = config.analyses_entries() && config.search.uses(Technique::Distance);
    stage_if(is_wanted, Distance::default())
}

#[derive(Default)]
struct Distance {
    has_started: bool,
    frontier: Frontier,
    log: Vec<Compare>,
}

impl Stage for Distance {
    fn is_due(&mut self, turn: &Turn, evaluator: &Evaluator, mutators: &Mutators) -> bool {
        let stalled = evaluator.time_without_new_edge();
        self.has_started |= match turn.search.compares.distance {
            DistanceStart::After(wait) => stalled >= wait,
            DistanceStart::WhenStarved => stalled >= STALL.max(evaluator.spent().time / 10),
        };
        self.has_started && evaluator.has_compare_build() && !mutators.harness_replaces_havoc()
    }

    fn run(
        &mut self,
        turn: &mut Turn,
        evaluator: &mut Evaluator,
        mutators: &mut Mutators,
    ) -> Result<()> {
        let donor = &evaluator.donor_bytes(&mut mutators.rng)?;
        let site = self.frontier.pick(&mut mutators.rng);
        let site = site.filter(|_| !mutators.rng.one_in(EXPLORING_ONE_IN));
        evaluator.enter("distance");
        logged_search::run(turn, evaluator, |logger| {
            let Some(site) = site else {
                self.try_input(&turn.data, logger)?;
                return (0..MUTANTS).try_for_each(|_| {
                    let mutant = mutators.near_mutant(turn.search, &turn.data, &[], donor);
                    self.try_input(&mutant, logger)
                });
            };
            let mut came_closer = false;
            for _ in 0..MUTANTS {
                let Some(base) = self.frontier.closest(site) else {
                    break;
                };
                let mut next = Some(mutators.near_mutant(turn.search, &base, &[], donor));
                // Measured from the same base, a step that goes on working doubles each time.
                while let Some(input) = next.take()
                    && self.comes_closer(site, &input, logger)?
                {
                    came_closer = true;
                    next = mutate::repeat_step(&base, &input).filter(|it| turn.search.allows(it));
                }
            }
            self.frontier.finish_round(site, came_closer);
            Ok(())
        })
    }
}

impl Distance {
    fn try_input(&mut self, input: &[u8], logger: &mut Logger) -> Result<()> {
        logger(input, &mut self.log)?;
        self.frontier.observe(input, &self.log);
        Ok(())
    }

    fn comes_closer(&mut self, site: u32, input: &[u8], logger: &mut Logger) -> Result<bool> {
        let before = self.frontier.closest(site);
        self.try_input(input, logger)?;
        let both = before.zip(self.frontier.closest(site));
        Ok(both.is_some_and(|(before, after)| !Rc::ptr_eq(&before, &after)))
    }
}
