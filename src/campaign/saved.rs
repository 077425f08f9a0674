//! What the dry run and the search worked out about the queue, kept so that a resume can skip it.
//!
//! It is only a cache: if it does not match the files, the queue is run again.

use std::borrow::Cow;
use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::lab::Lab;
use crate::corpus::Corpus;
use crate::coverage::{self, Virgin};
use crate::store::StoredEntry;

/// Raise it with any change to [`State`] or to what it contains.
const VERSION: u8 = 1;
/// The store vouches for the binary but not for its libraries, so a few entries are run.
const SPOT_CHECKS: usize = 4;

#[derive(Serialize, Deserialize)]
struct State<'a> {
    explores_crashes: bool,
    corpus: Cow<'a, Corpus>,
    /// Of each entry's file.
    stamps: Vec<u64>,
    virgin: Cow<'a, [u8]>,
    crash_map: Cow<'a, [u8]>,
    hang_map: Cow<'a, [u8]>,
    unstable_edges: Cow<'a, BTreeSet<u32>>,
    saved_crashes: u32,
    saved_hangs: u32,
    timeout: Duration,
}

/// What the saved state accounts for.
pub struct Restored {
    pub saved_crashes: usize,
    pub saved_hangs: usize,
    pub timeout: Duration,
}

pub fn save(lab: &Lab) -> Result<()> {
    let (queue, findings) = (&lab.queue, &lab.findings);
    let entries = queue.corpus.entries().iter();
    let state = State {
        explores_crashes: lab.config.search.explore_crashes,
        corpus: Cow::Borrowed(&queue.corpus),
        stamps: entries
            .map(|entry| lab.store.entry_stamp(entry.id))
            .collect(),
        virgin: queue.virgin.as_bytes().into(),
        crash_map: findings.crash_map.as_bytes().into(),
        hang_map: findings.hang_map.as_bytes().into(),
        unstable_edges: Cow::Borrowed(&queue.unstable_edges),
        saved_crashes: findings.counts.saved_crashes,
        saved_hangs: findings.counts.saved_hangs,
        timeout: lab.runner.timeouts.run,
    };
    lab.store
        .save_state(&postcard::to_extend(&state, vec![VERSION])?)
}

/// Fills the empty queue from the saved state, if that still describes the files and the target.
pub fn restore(lab: &mut Lab, files: &[StoredEntry]) -> Result<Option<Restored>> {
    let Some(mut state) = lab.store.load_state().as_deref().and_then(decode) else {
        return Ok(None);
    };
    let map_len = lab.queue.virgin.as_bytes().len();
    let fits = [&state.virgin, &state.crash_map, &state.hang_map]
        .iter()
        .all(|map| map.len() == map_len)
        && state.explores_crashes == lab.config.search.explore_crashes
        && state.stamps.len() == state.corpus.len()
        && lab.config.search.bitmap.is_none();
    if !fits
        || !still_holds(lab, &mut state, files)?
        || !lab.queue.corpus.restore(state.corpus.into_owned())
    {
        return Ok(None);
    }
    lab.queue.virgin = Virgin::from_bytes(state.virgin);
    lab.queue.unstable_edges = state.unstable_edges.into_owned();
    lab.findings.crash_map = Virgin::from_bytes(state.crash_map);
    lab.findings.hang_map = Virgin::from_bytes(state.hang_map);
    Ok(Some(Restored {
        saved_crashes: state.saved_crashes as usize,
        saved_hangs: state.saved_hangs as usize,
        timeout: state.timeout,
    }))
}

fn decode(bytes: &[u8]) -> Option<State<'static>> {
    postcard::from_bytes(bytes.strip_prefix(&[VERSION])?).ok()
}

/// A file that changed since the save was trimmed, and so has its old trace, or was edited.
fn still_holds(lab: &mut Lab, state: &mut State, files: &[StoredEntry]) -> Result<bool> {
    let files: HashMap<u32, &StoredEntry> = files.iter().map(|file| (file.id, file)).collect();
    let is_more_patient = lab.config.timeouts.run > Some(state.timeout);
    let corpus = state.corpus.to_mut();
    let stride = corpus.len().div_ceil(SPOT_CHECKS);
    for (index, saved_stamp) in state.stamps.iter().enumerate() {
        let entry = &mut corpus[index];
        let Some(file) = files.get(&entry.id) else {
            return Ok(false);
        };
        // A seed that never ran to its end may do so under the longer timeout.
        if is_more_patient && entry.disabled && entry.edge_count == 0 {
            return Ok(false);
        }
        // A walk that was cut short is begun again.
        entry.done.deterministic = file.deterministic_done;
        let is_sample = index % stride == 0 && !entry.variable && !entry.disabled;
        if file.stamp == *saved_stamp && !is_sample {
            continue;
        }
        let Some(data) = lab.store.read_entry(entry.id)? else {
            return Ok(false);
        };
        entry.len = data.len() as u32;
        if !gives_hash(lab, &data, entry.hash)? {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Tries twice, as the first run of a persistent process may also do its set-up.
fn gives_hash(lab: &mut Lab, input: &[u8], hash: u64) -> Result<bool> {
    for _ in 0..2 {
        lab.checkpoint()?;
        lab.runner.run(input, lab.runner.timeouts.run)?;
        if coverage::hash(lab.runner.trace()) == hash {
            return Ok(true);
        }
    }
    Ok(false)
}
