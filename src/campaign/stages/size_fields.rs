//! Finds an entry's length and offset fields, which later inserts and deletes then keep right.

use std::time::Duration;

use anyhow::Result;

use super::{Workbench, is_allowed_len};
use crate::campaign::lab::{Lab, NO_HASH, Source, Subject};
use crate::{coverage, mutate};

const MAX_RUNS: usize = 2000;

pub fn run(lab: &mut Lab, bench: &mut Workbench, subject: &Subject, time: Duration) -> Result<()> {
    let (search, start) = (&lab.config.search, lab.tally());
    lab.queue.corpus[subject.index].done.size_fields = true;
    lab.enter("size_fields");
    lab.probe(&subject.data, Source::at(0))?;
    let edges: Vec<u32> = coverage::hits(lab.runner.trace())
        .map(|(edge, _)| edge)
        .collect();
    let fields =
        mutate::find_size_fields(&subject.data, edges.len(), MAX_RUNS, |input| -> Result<_> {
            if lab.since(start).time > time {
                return Ok(None);
            }
            let is_allowed = is_allowed_len(search, input.len());
            if !is_allowed || lab.probe(input, Source::at(0))? == NO_HASH {
                return Ok(Some(0));
            }
            let trace = lab.runner.trace();
            let remaining = edges
                .iter()
                .filter(|&&edge| trace[edge as usize] != 0)
                .count();
            lab.judge_probe(input, Source::at(0))?;
            Ok(Some(remaining))
        })?;
    // A search cut short may know less than the entry inherited.
    let inherited = bench
        .size_fields
        .get(&subject.index)
        .map_or(0, |fields| fields.len());
    if !fields.is_empty() && fields.len() >= inherited {
        bench.size_fields.insert(subject.index, fields.into());
    }
    Ok(())
}
