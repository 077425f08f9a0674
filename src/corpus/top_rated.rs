//! The best entry for each edge, and from those a small set that covers every edge.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::edge_set::EdgeSet;
use super::entry::{Entry, Standing};
use crate::coverage;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct TopRated {
    /// One for each byte of the map.
    edges: Vec<EdgeRecord>,
    /// Only entries that hold an edge keep their trace, which bounds memory by the map's size.
    holders: BTreeMap<u32, Holder>,
    ignore_speed: bool,
}

/// All zeros until the edge is hit, so that the untouched part of a large map costs no memory.
type EdgeRecord = [u32; 2];
const HOLDER: usize = 0;
const ENTRIES_HITTING: usize = 1;

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Holder {
    trace: EdgeSet,
    held: u32,
}

impl TopRated {
    pub fn new(map_len: usize, ignore_speed: bool) -> Self {
        Self {
            edges: vec![[0; 2]; map_len],
            holders: BTreeMap::new(),
            ignore_speed,
        }
    }

    /// Counts a new entry's edges, and lets it compete for them.
    pub fn add(&mut self, entries: &[Entry], index: usize, trace: &[u8]) {
        for (edge, _) in coverage::hits(trace) {
            let record = &mut self.edges[edge as usize];
            record[ENTRIES_HITTING] = record[ENTRIES_HITTING].saturating_add(1);
        }
        self.compete(entries, index, trace);
    }

    /// Gives the entry every edge of its trace for which it is no worse than the holder.
    pub fn compete(&mut self, entries: &[Entry], index: usize, trace: &[u8]) {
        let rating = entries[index].rating(self.ignore_speed);
        let mut won = 0;
        for (edge, _) in coverage::hits(trace) {
            if let Some(holder) = self.holder_of(edge as usize) {
                if holder == index || entries[holder].rating(self.ignore_speed) < rating {
                    continue;
                }
                self.release(holder as u32);
            }
            let record = &mut self.edges[edge as usize];
            *record = [index as u32 + 1, record[ENTRIES_HITTING].max(1)];
            won += 1;
        }
        if won > 0 {
            let holder = self.holders.entry(index as u32).or_insert_with(|| Holder {
                trace: EdgeSet::from_ascending(coverage::hits(trace).map(|(edge, _)| edge)),
                held: 0,
            });
            holder.held += won;
        }
    }

    /// AFL's `cull_queue`: the holder of each edge not yet covered becomes favored.
    pub fn cull(&self, entries: &mut [Entry]) {
        for entry in entries.iter_mut() {
            entry.standing = Standing::default();
        }
        let mut covered = vec![false; self.edges.len()];
        for (edge, record) in self.edges.iter().enumerate() {
            // A holder whose file is gone must not keep the others from being favored.
            let Some(index) = self.holder_of(edge).filter(|&it| !entries[it].disabled) else {
                continue;
            };
            let standing = &mut entries[index].standing;
            standing.held_edges += 1;
            standing.rarity += 1.0 / record[ENTRIES_HITTING].max(1) as f32;
            if covered[edge] || standing.favored {
                continue;
            }
            standing.favored = true;
            let holder = self.holders.get(&(index as u32));
            for hit in holder.into_iter().flat_map(|holder| holder.trace.iter()) {
                if let Some(slot) = covered.get_mut(hit as usize) {
                    *slot = true;
                }
            }
        }
    }

    /// Whether a table read from disk can serve this map and this many entries.
    pub fn fits(&self, fresh: &Self, entry_count: usize) -> bool {
        self.edges.len() == fresh.edges.len()
            && self.ignore_speed == fresh.ignore_speed
            && (self.edges.iter()).all(|record| record[HOLDER] as usize <= entry_count)
    }

    pub fn map_len(&self) -> usize {
        self.edges.len()
    }

    pub fn entries_hitting(&self, edge: usize) -> u32 {
        self.edges[edge][ENTRIES_HITTING]
    }

    fn holder_of(&self, edge: usize) -> Option<usize> {
        (self.edges[edge][HOLDER] as usize).checked_sub(1)
    }

    fn release(&mut self, index: u32) {
        if let Some(holder) = self.holders.get_mut(&index) {
            holder.held = holder.held.saturating_sub(1);
            if holder.held == 0 {
                self.holders.remove(&index);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn culled(traces: &[(u32, &[usize])]) -> Vec<Standing> {
        let mut table = TopRated::new(64, false);
        let mut entries = Vec::new();
        for (index, &(len, edges)) in traces.iter().enumerate() {
            let cost = Duration::from_micros(10);
            entries.push(Entry {
                len,
                cost,
                ..Entry::default()
            });
            let mut trace = [0; 64];
            edges.iter().for_each(|&edge| trace[edge] = 1);
            table.add(&entries, index, &trace);
        }
        table.cull(&mut entries);
        entries.iter().map(|entry| entry.standing).collect()
    }

    fn favored(traces: &[(u32, &[usize])]) -> Vec<bool> {
        culled(traces)
            .iter()
            .map(|standing| standing.favored)
            .collect()
    }

    #[test]
    fn the_shorter_entry_takes_an_edge_and_ties_go_to_the_newer() {
        assert_eq!(favored(&[(5, &[1]), (9, &[1])]), [true, false]);
        assert_eq!(favored(&[(5, &[1]), (5, &[1])]), [false, true]);
    }

    #[test]
    fn a_holder_is_not_favored_when_an_earlier_edge_brought_its_edges_along() {
        assert_eq!(
            favored(&[(9, &[1, 2]), (1, &[2]), (9, &[3])]),
            [true, false, true]
        );
    }

    #[test]
    fn an_edge_is_worth_less_the_more_entries_hit_it() {
        let standings = culled(&[(1, &[1]), (9, &[1, 2])]);
        assert_eq!((standings[0].rarity, standings[1].rarity), (0.5, 1.0));
    }
}
