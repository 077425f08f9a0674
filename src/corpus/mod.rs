//! The queue: its entries, which of them are favored, and which to fuzz next. No I/O.

mod cache;
mod edge_set;
mod entry;
mod picker;
mod power;
mod reserve;
mod scheduler;
mod score;
mod sum_tree;
mod top_rated;

use std::ops::{Index, IndexMut};

use serde::{Deserialize, Serialize};

pub use cache::Cache;
use entry::Standing;
pub use entry::{Effort, Entry, Metadata};
use power::PathCounts;
pub use scheduler::{Cycle, Energy, Scheduler};
pub use score::{Averages, MAX_SCORE};
use top_rated::TopRated;

use crate::config::Power;

/// A cull visits every entry, map byte and favored edge. Each pick pays for this many of those
/// visits, so that picking costs the same in a queue of any size.
const CULL_STEPS_PER_PICK: usize = 20_000;
/// Weighing an entry costs about as much as looking at this many map bytes.
const CULL_STEPS_PER_ENTRY: usize = 20;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Corpus {
    entries: Vec<Entry>,
    top_rated: TopRated,
    #[serde(skip)]
    totals: Totals,
    #[serde(skip)]
    culling: Culling,
    #[serde(skip)]
    pub paths: PathCounts,
}

/// Kept up as entries change, so that no report has to walk the queue.
#[derive(Clone, Debug, Default)]
struct Totals {
    usable: u32,
    favored: u32,
    pending: u32,
    pending_favored: u32,
    with_new_edges: u32,
    variable: u32,
    max_depth: u32,
    seconds: f64,
    log_nanos: f64,
    edges: f64,
}

#[derive(Clone, Debug, Default)]
struct Culling {
    count: u64,
    is_current: bool,
    picks_since: usize,
}

impl Corpus {
    pub fn new(map_len: usize, power: Power) -> Self {
        Self {
            top_rated: TopRated::new(map_len, power.ignores_speed()),
            paths: PathCounts::new(power),
            ..Self::default()
        }
    }

    /// Takes the place of an empty corpus, if `saved` was made for the same map.
    pub fn restore(&mut self, saved: Self) -> bool {
        let fits = saved.top_rated.fits(&self.top_rated, saved.len());
        if fits {
            let paths = std::mem::take(&mut self.paths);
            *self = Self { paths, ..saved };
            self.cull();
        }
        fits
    }

    /// Returns the new entry's index.
    pub fn add(&mut self, mut entry: Entry, trace: &[u8]) -> usize {
        if entry.has_new_edge && !entry.disabled {
            // The least that the next cull will find, so that its first turns need not wait for it.
            entry.standing = Standing {
                favored: true,
                held_edges: 1,
                rarity: 1.0,
            };
        }
        let (index, disabled) = (self.entries.len(), entry.disabled);
        self.totals.count(&entry);
        self.entries.push(entry);
        if !disabled {
            self.top_rated.add(&self.entries, index, trace);
            self.culling.is_current = false;
        }
        index
    }

    /// Records that an entry has other bytes, and the same trace.
    pub fn shorten(&mut self, index: usize, len: usize, trace: &[u8]) {
        let entry = &mut self.entries[index];
        entry.len = len as u32;
        entry.metadata.forget_positions();
        self.top_rated.compete(&self.entries, index, trace);
        self.culling.is_current = false;
    }

    /// Takes an entry whose file is gone out of the running.
    pub fn disable(&mut self, index: usize) {
        self.entries[index].disabled = true;
        self.culling.is_current = false;
        self.cull();
    }

    /// Records what random mutants of an entry cost and earned.
    pub fn charge(&mut self, index: usize, spent: Effort) {
        let effort = &mut self.entries[index].effort;
        effort.runs = effort.runs.saturating_add(spent.runs);
        effort.timeouts = effort.timeouts.saturating_add(spent.timeouts);
        effort.time = effort.time.saturating_add(spent.time);
        effort.reward += spent.reward;
    }

    pub fn finish_turn(&mut self, index: usize) {
        let entry = &mut self.entries[index];
        if entry.is_pending() {
            self.totals.pending -= 1;
            self.totals.pending_favored -= u32::from(entry.standing.favored);
        }
        score::spend_handicap(&mut entry.handicap);
        entry.effort.picks = entry.effort.picks.saturating_add(1);
        self.culling.picks_since += 1;
    }

    /// Chooses the favored entries anew, if the queue has changed.
    pub fn cull(&mut self) {
        if self.culling.is_current {
            return;
        }
        self.top_rated.cull(&mut self.entries);
        self.totals = Totals::default();
        self.entries
            .iter()
            .for_each(|entry| self.totals.count(entry));
        self.culling = Culling {
            count: self.culling.count + 1,
            is_current: true,
            picks_since: 0,
        };
    }

    /// Culls once enough picks have passed to pay for it.
    pub fn cull_when_affordable(&mut self) {
        let favored_edges = f64::from(self.favored()) * self.averages().edges;
        let steps = self.len() * CULL_STEPS_PER_ENTRY
            + self.top_rated.map_len()
            + favored_edges as usize / 2;
        if self.culling.picks_since >= steps / CULL_STEPS_PER_PICK {
            self.cull();
        }
    }

    pub fn entries_hitting(&self, edge: u32) -> u32 {
        self.top_rated.entries_hitting(edge as usize)
    }

    pub fn refresh_paths(&mut self) {
        self.paths.refresh(&self.entries);
    }

    pub fn culls(&self) -> u64 {
        self.culling.count
    }

    pub fn entries(&self) -> &[Entry] {
        &self.entries
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    /// Entries that are not disabled.
    pub fn usable(&self) -> u32 {
        self.totals.usable
    }

    pub fn favored(&self) -> u32 {
        self.totals.favored
    }

    pub fn pending_favored(&self) -> u32 {
        self.totals.pending_favored
    }

    pub fn max_depth(&self) -> u32 {
        self.totals.max_depth
    }

    pub fn averages(&self) -> Averages {
        let count = f64::from(self.totals.usable.max(1));
        Averages {
            seconds: self.totals.seconds / count,
            edges: self.totals.edges / count,
            typical_seconds: (self.totals.log_nanos / count).exp() * 1e-9,
        }
    }

    /// Whether an entry takes several times as long as the typical one.
    pub fn is_slow(&self, entry: &Entry) -> bool {
        const SLOW: f64 = 4.0;
        entry.cost.as_secs_f64() > SLOW * self.averages().typical_seconds
    }

    pub fn describe(&self, queue: &mut crate::status::QueueStats) {
        queue.count = self.len() as u32;
        queue.favored = self.totals.favored;
        queue.pending = self.totals.pending;
        queue.pending_favored = self.totals.pending_favored;
        queue.with_new_edges = self.totals.with_new_edges;
        queue.variable = self.totals.variable;
        queue.max_depth = self.totals.max_depth;
    }
}

impl Totals {
    fn count(&mut self, entry: &Entry) {
        if entry.disabled {
            return;
        }
        self.usable += 1;
        self.favored += u32::from(entry.standing.favored);
        self.pending += u32::from(entry.is_pending());
        self.pending_favored += u32::from(entry.is_pending() && entry.standing.favored);
        self.with_new_edges += u32::from(entry.has_new_edge);
        self.variable += u32::from(entry.variable);
        self.max_depth = self.max_depth.max(entry.depth);
        self.seconds += entry.cost.as_secs_f64();
        self.log_nanos += f64::from((entry.cost.as_nanos() as f32).max(1.0).ln());
        self.edges += f64::from(entry.edge_count);
    }
}

impl Index<usize> for Corpus {
    type Output = Entry;

    fn index(&self, index: usize) -> &Entry {
        &self.entries[index]
    }
}

impl IndexMut<usize> for Corpus {
    fn index_mut(&mut self, index: usize) -> &mut Entry {
        &mut self.entries[index]
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rng::Rng;

    #[test]
    fn a_disabled_entry_covers_no_edges_for_the_others() {
        let mut corpus = Corpus::new(2, Power::Explore);
        corpus.add(Entry::default(), &[1, 1]);
        corpus.add(Entry::default(), &[0, 1]);
        corpus.cull();
        assert!(!corpus[1].standing.favored);
        corpus.disable(0);
        assert!(corpus[1].standing.favored);
    }

    #[test]
    fn a_damaged_copy_is_refused_or_works() {
        let mut corpus = Corpus::new(64, Power::Explore);
        for index in 0..8 {
            let mut trace = [0; 64];
            trace[index..index + 20].fill(1);
            corpus.add(Entry::default(), &trace);
        }
        let whole = postcard::to_extend(&corpus, Vec::new()).unwrap();
        let (mut rng, mut restored) = (Rng::new(1), 0);
        for _ in 0..5000 {
            let mut bytes = whole.clone();
            for _ in 0..rng.between(1, 3) {
                bytes[rng.below(whole.len())] = rng.byte();
            }
            let mut corpus = Corpus::new(64, Power::Explore);
            if postcard::from_bytes(&bytes).is_ok_and(|saved| corpus.restore(saved)) {
                corpus.add(Entry::default(), &[1; 64]);
                corpus.cull();
                assert!(corpus.favored() > 0);
                restored += 1;
            }
        }
        assert!((1..5000).contains(&restored), "{restored}");
    }
}
