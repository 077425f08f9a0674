//! What makes a run worth keeping. Each feedback owns a region of the target's map: hit counts,
//! which are tested against a virgin map, or slots that keep a maximum.
//!
//! A [`MapLayout`] describes the regions, both for rfuzz and for the library inside the target.

mod bug_map;
mod c11;
mod ijon;
mod layout;
mod maxima;

use std::collections::BTreeSet;
use std::path::Path;

use anyhow::Result;

pub use layout::{MapLayout, MaxFeedback};
use maxima::Maxima;

use crate::coverage::{BLOCK, Novelty, Virgin};
use crate::problem::Problem;
use crate::status::CoverageStats;

/// The regions beside the hit counts, in the order in which they lie in the map.
pub const MAX_FEEDBACKS: &[&MaxFeedback] = &[&c11::MAXIMA, &ijon::MAXIMA, &bug_map::MAXIMA];

/// The option bit of the region that `AFL_NO_C11` switches off.
pub const C11_OPTION: u32 = c11::MAXIMA.option;

/// All that runs have reached so far.
pub struct Feedbacks {
    pub edges: Virgin,
    pub unstable_edges: BTreeSet<u32>,
    pub maxima: Maxima,
}

impl Feedbacks {
    /// `bitmap` is the file of `-B`.
    pub fn new(layout: &MapLayout, bitmap: Option<&Path>) -> Result<Self> {
        Ok(Self {
            edges: match bitmap {
                Some(path) => load_bitmap(path, layout.trace_len())?,
                None => Virgin::new(layout.trace_len()),
            },
            unstable_edges: BTreeSet::new(),
            maxima: Maxima::new(layout),
        })
    }

    /// Whether any feedback wants the run that left this trace and these slots.
    pub fn is_interesting(&self, trace: &[u8], slots: &[u64]) -> bool {
        self.maxima.is_raised_by(slots) || self.edges.peek(trace) != Novelty::None
    }

    pub fn describe(&self, coverage: &mut CoverageStats) {
        coverage.edges_found = self.edges.edges_found();
        coverage.buckets_found = self.edges.buckets_found();
        coverage.unstable_edges = self.unstable_edges.len() as u32;
    }
}

fn load_bitmap(path: &Path, map_len: usize) -> Result<Virgin> {
    let cure = "give -B the fuzz_bitmap of a campaign on this same binary";
    let mut bytes = std::fs::read(path).map_err(|error| {
        Problem::new(format!(
            "cannot read the bitmap {}: {error}",
            path.display()
        ))
        .cure(cure)
    })?;
    // afl-fuzz may round its map up further than we do, but never hits the excess.
    let is_short = bytes.len().next_multiple_of(BLOCK) < map_len;
    if is_short || bytes.iter().skip(map_len).any(|&byte| byte != 0xff) {
        let sizes = format!(
            "it has {} bytes, and the target's map has {map_len}",
            bytes.len()
        );
        let what = format!("the bitmap {} does not fit this target", path.display());
        return Err(Problem::new(what).evidence(sizes).cure(cure).into());
    }
    bytes.resize(map_len, 0xff);
    Ok(Virgin::from_bytes(bytes))
}
