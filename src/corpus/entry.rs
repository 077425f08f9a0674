//! What is known of one queue entry. Its bytes live on disk.

use std::rc::Rc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::mutate::SizeField;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Entry {
    /// The number in its file name. A queue pruned by hand has gaps, so this is not its index.
    pub id: u32,
    pub len: u32,
    /// Generations since a seed, which is at depth 1.
    pub depth: u32,
    /// Cycles that it missed by being found late.
    pub handicap: u32,
    /// The time of one run.
    pub cost: Duration,
    /// Of its bucketed trace.
    pub hash: u64,
    pub edge_count: u32,
    pub is_seed: bool,
    pub has_new_edge: bool,
    /// Its trace differs from run to run.
    pub variable: bool,
    /// It crashes, times out or repeats another entry, and is never picked.
    pub disabled: bool,
    pub standing: Standing,
    pub effort: Effort,
    pub done: Done,
    /// Saved apart, as the rest is fixed by version 1 of the state.
    #[serde(skip)]
    pub metadata: Metadata,
}

/// What stages have learned about an entry's bytes. It is saved by field name, so a new field needs
/// no new format.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Metadata {
    /// Found, or inherited from its parent.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub size_fields: Option<Rc<[SizeField]>>,
    pub size_fields_searched: bool,
    /// The bytes that its trace depends on have had the deterministic steps.
    pub walked_in_part: bool,
    /// It has been run often enough to show the edges that vary.
    pub calibrated_in_full: bool,
    /// The compare-logging build with which it was solved; 0 for none but the accelerator.
    pub compare_build: u64,
}

/// How an entry compares with the others, as of the last cull.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Standing {
    pub favored: bool,
    /// Edges for which it is the top-rated entry.
    pub held_edges: u32,
    /// Each held edge counts 1 divided by the number of entries that hit it.
    pub rarity: f32,
}

/// What fuzzing an entry has cost and yielded.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Effort {
    pub picks: u32,
    pub runs: u64,
    pub time: Duration,
    pub reward: f32,
    pub timeouts: u64,
}

/// The stages that run once for each entry.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Done {
    pub trim: bool,
    pub deterministic: bool,
    pub compares: bool,
}

impl Metadata {
    /// For an entry whose bytes have moved.
    pub fn forget_positions(&mut self) {
        (self.size_fields, self.size_fields_searched) = (None, false);
    }
}

impl Entry {
    pub fn is_pending(&self) -> bool {
        self.effort.picks == 0 && !self.disabled
    }

    /// Whether it deserves the costly stages that an entry gets once.
    pub fn is_promising(&self) -> bool {
        self.standing.favored || self.has_new_edge
    }

    /// Lower is better: the entry to keep for an edge is the fastest and shortest.
    pub fn rating(&self, ignore_speed: bool) -> u128 {
        let nanos = if ignore_speed {
            1
        } else {
            self.cost.as_nanos()
        };
        nanos * u128::from(self.len)
    }

    /// The share of its mutants that timed out.
    pub fn timeout_rate(&self) -> f64 {
        self.effort.timeouts as f64 / self.effort.runs.max(1) as f64
    }

    /// The expected time of one mutant: the entry's own at first, then what its mutants took.
    pub fn mutant_cost(&self) -> Duration {
        const TRUST_IN_OWN_COST: u32 = 4;
        let time = self.effort.time + self.cost * TRUST_IN_OWN_COST;
        time.div_f64((self.effort.runs + u64::from(TRUST_IN_OWN_COST)) as f64)
    }
}
