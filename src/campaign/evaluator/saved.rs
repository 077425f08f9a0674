//! What the dry run and the search worked out about the queue, kept so that a resume can skip it.
//!
//! It is only a cache: if it does not match the files, the queue is run again.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::Duration;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::Evaluator;
use crate::config::Config;
use crate::corpus::{Corpus, Metadata};
use crate::coverage::{self, Virgin};
use crate::store::StoredEntry;
use crate::target::CrashSites;

/// [`State`] is version 1 and must not change. The entries' metadata follows it, as JSON by entry id,
/// and then the crash sites, where readers of that version do not look.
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

impl Evaluator<'_> {
    /// Writes all that a resumed campaign goes on from, beside the inputs.
    pub fn save(&mut self, auto_tokens: &[impl AsRef<[u8]>]) -> Result<()> {
        save_state(self)?;
        self.write_bitmap()?;
        self.store.save_auto_tokens(auto_tokens)
    }

    pub fn write_bitmap(&self) -> Result<()> {
        // A resume that has run nothing yet must leave the earlier bitmap alone.
        match self.corpus().usable() {
            0 => Ok(()),
            _ => self.store.write_bitmap(self.feedbacks.edges.as_bytes()),
        }
    }
}

fn save_state(evaluator: &Evaluator) -> Result<()> {
    let (queue, objective) = (&evaluator.queue, &evaluator.objective);
    let entries = queue.corpus.entries().iter();
    let state = State {
        explores_crashes: objective.explores_crashes,
        corpus: Cow::Borrowed(&queue.corpus),
        stamps: entries
            .map(|entry| evaluator.store.entry_stamp(entry.id))
            .collect(),
        virgin: evaluator.feedbacks.edges.as_bytes().into(),
        crash_map: objective.crash_map.as_bytes().into(),
        hang_map: objective.hang_map.as_bytes().into(),
        unstable_edges: Cow::Borrowed(&evaluator.feedbacks.unstable_edges),
        saved_crashes: objective.counts.saved_crashes,
        saved_hangs: objective.counts.saved_hangs,
        timeout: evaluator.executors.timeouts.usual,
    };
    let mut bytes = postcard::to_extend(&state, vec![VERSION])?;
    let known = (queue.corpus.entries().iter()).filter(|it| it.metadata != Metadata::default());
    let metadata = BTreeMap::from_iter(known.map(|entry| (entry.id, &entry.metadata)));
    serde_json::to_writer(&mut bytes, &metadata)?;
    serde_json::to_writer(
        &mut bytes,
        &objective.crash_sites.clone().unwrap_or_default(),
    )?;
    evaluator.store.save_state(&bytes)
}

/// Fills the empty queue from the saved state, if that still describes the files and the target.
pub fn restore(
    evaluator: &mut Evaluator,
    config: &Config,
    files: &[StoredEntry],
) -> Result<Option<Restored>> {
    let Some((mut state, sites)) = evaluator.store.load_state().as_deref().and_then(decode) else {
        return Ok(None);
    };
    let map_len = evaluator.feedbacks.edges.as_bytes().len();
    let fits = [&state.virgin, &state.crash_map, &state.hang_map]
        .iter()
        .all(|map| map.len() == map_len)
        && state.explores_crashes == config.search.explore_crashes
        && state.stamps.len() == state.corpus.len()
        && config.search.bitmap.is_none();
    if !fits
        || !still_holds(evaluator, &mut state, files)?
        || !evaluator.queue.corpus.restore(state.corpus.into_owned())
    {
        return Ok(None);
    }
    evaluator.feedbacks.edges = Virgin::from_bytes(state.virgin);
    evaluator.feedbacks.unstable_edges = state.unstable_edges.into_owned();
    evaluator.objective.crash_map = Virgin::from_bytes(state.crash_map);
    if let Some(known) = &mut evaluator.objective.crash_sites {
        *known = sites;
    }
    evaluator.objective.hang_map = Virgin::from_bytes(state.hang_map);
    Ok(Some(Restored {
        saved_crashes: state.saved_crashes as usize,
        saved_hangs: state.saved_hangs as usize,
        timeout: state.timeout,
    }))
}

fn decode(bytes: &[u8]) -> Option<(State<'static>, CrashSites)> {
    let (mut state, rest): (State, _) =
        postcard::take_from_bytes(bytes.strip_prefix(&[VERSION])?).ok()?;
    let rest = &mut serde_json::Deserializer::from_slice(rest);
    let mut metadata = HashMap::<u32, Metadata>::deserialize(&mut *rest).unwrap_or_default();
    let corpus = state.corpus.to_mut();
    for index in 0..corpus.len() {
        corpus[index].metadata = metadata.remove(&corpus[index].id).unwrap_or_default();
    }
    Some((state, CrashSites::deserialize(rest).unwrap_or_default()))
}

/// A file that changed since the save was trimmed, and so has its old trace, or was edited.
fn still_holds(
    evaluator: &mut Evaluator,
    state: &mut State,
    files: &[StoredEntry],
) -> Result<bool> {
    let files: HashMap<u32, &StoredEntry> = files.iter().map(|file| (file.id, file)).collect();
    let is_more_patient = evaluator.objective.timeouts.run > Some(state.timeout);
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
        let Some(data) = evaluator.store.read_entry(entry.id)? else {
            return Ok(false);
        };
        if std::mem::replace(&mut entry.len, data.len() as u32) != entry.len {
            entry.metadata.forget_positions();
        }
        if !gives_hash(evaluator, &data, entry.hash)? {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Tries twice, as the first run of a persistent process may also do its set-up.
fn gives_hash(evaluator: &mut Evaluator, input: &[u8], hash: u64) -> Result<bool> {
    for _ in 0..2 {
        evaluator.checkpoint()?;
        evaluator
            .executors
            .run(input, evaluator.executors.timeouts.run)?;
        if coverage::hash(evaluator.executors.trace()) == hash {
            return Ok(true);
        }
    }
    Ok(false)
}
