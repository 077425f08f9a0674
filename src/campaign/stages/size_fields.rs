//! Finds an entry's length and offset fields, which later inserts and deletes then keep right.

use std::time::Duration;

use anyhow::Result;

use super::stage::{Stage, Turn, stage_if};
use crate::campaign::evaluator::{Evaluator, NO_HASH, Source};
use crate::campaign::mutators::Mutators;
use crate::config::{Config, Technique};
use crate::{coverage, mutate};

const MAX_RUNS: usize = 2000;
/// An entry is searched only once, so a slow one may overdraw the time for its first few fields.
const LEAST_RUNS: u32 = 64;
const MAX_OVERDRAFT: Duration = Duration::from_secs(1);

pub fn new(config: &Config) -> Option<Box<dyn Stage>> {
    let is_wanted = config.search.uses(Technique::SizeFields) && !config.search.only_ascii;
    stage_if(is_wanted && config.analyses_entries(), SizeFields)
}

struct SizeFields;

impl Stage for SizeFields {
    fn is_due(&mut self, turn: &Turn, evaluator: &Evaluator, _: &Mutators) -> bool {
        evaluator.entry().is_promising()
            && !evaluator.entry().metadata.size_fields_searched
            && !mutate::is_text(turn.search, &turn.data)
    }

    fn run(&mut self, turn: &mut Turn, evaluator: &mut Evaluator, _: &mut Mutators) -> Result<()> {
        let start = evaluator.spent();
        evaluator.entry_mut().metadata.size_fields_searched = true;
        evaluator.enter("size_fields");
        evaluator.probe(&turn.data, Source::at(0))?;
        let edges = Vec::from_iter(coverage::hits(evaluator.trace()).map(|hit| hit.0 as usize));
        let least = (evaluator.entry().cost * LEAST_RUNS).min(MAX_OVERDRAFT);
        let time_limit = turn.time_limit().max(least);
        let edges_left = |input: &[u8]| -> Result<_> {
            if evaluator.since(start).time > time_limit {
                return Ok(None);
            }
            let is_allowed = turn.search.allows_len(input.len());
            if !is_allowed || evaluator.probe(input, Source::at(0))? == NO_HASH {
                return Ok(Some(0));
            }
            let trace = evaluator.trace();
            let left = edges.iter().filter(|&&edge| trace[edge] != 0).count();
            evaluator.judge_probe(input, Source::at(0))?;
            Ok(Some(left))
        };
        let fields = mutate::find_size_fields(&turn.data, edges.len(), MAX_RUNS, edges_left)?;
        // A search cut short may know less than the entry inherited.
        let known = &mut evaluator.entry_mut().metadata.size_fields;
        if fields.len() >= known.as_ref().map_or(1, |inherited| inherited.len()) {
            *known = Some(fields.into());
        }
        Ok(())
    }
}
