//! The corpus together with the coverage that it has reached and the bytes of its entries.

use std::collections::BTreeSet;
use std::rc::Rc;

use anyhow::Result;

use crate::config::Config;
use crate::corpus::{Cache, Corpus};
use crate::coverage::Virgin;
use crate::problem::Problem;
use crate::rng::Rng;
use crate::status::Snapshot;
use crate::store::Store;

/// A donor all of whose mutants time out is taken about once in this many draws.
const DONOR_WARINESS: f64 = 200.0;

pub struct Queue {
    pub corpus: Corpus,
    pub virgin: Virgin,
    pub unstable_edges: BTreeSet<u32>,
    /// A copy of the trace being judged, which calibration would overwrite.
    pub first_trace: Vec<u8>,
    cache: Cache,
}

impl Queue {
    pub fn new(config: &Config, map_len: usize) -> Result<Self> {
        let search = &config.search;
        Ok(Self {
            corpus: Corpus::new(map_len, search.power),
            virgin: match &search.bitmap {
                Some(path) => load_bitmap(path, map_len)?,
                None => Virgin::new(map_len),
            },
            unstable_edges: BTreeSet::new(),
            first_trace: Vec::new(),
            cache: Cache::new(config.cache_bytes),
        })
    }

    /// An entry's bytes; none if its file was removed while the campaign ran.
    pub fn data(&mut self, index: usize, store: &Store) -> Result<Option<Rc<[u8]>>> {
        if let Some(data) = self.cache.get(index) {
            return Ok(Some(data));
        }
        let data = store.read_entry(self.corpus[index].id)?;
        Ok(data.map(|data| self.remember(index, &data)))
    }

    pub fn remember(&mut self, index: usize, data: &[u8]) -> Rc<[u8]> {
        let data: Rc<[u8]> = data.into();
        self.cache.put(index, Rc::clone(&data));
        data
    }

    /// Another entry to take bytes from, with its id.
    pub fn donor(
        &mut self,
        except: usize,
        store: &Store,
        rng: &mut Rng,
    ) -> Result<Option<(u32, Rc<[u8]>)>> {
        if self.corpus.len() < 2 {
            return Ok(None);
        }
        let other = rng.below(self.corpus.len() - 1);
        let index = other + usize::from(other >= except);
        // Whatever makes the donor's mutants hang would come along with its bytes.
        let risk = self.corpus[index].timeout_rate() - self.corpus[except].timeout_rate();
        if risk > 0.0 && rng.fraction() * (1.0 + DONOR_WARINESS * risk) > 1.0 {
            return Ok(None);
        }
        Ok(self
            .data(index, store)?
            .map(|data| (self.corpus[index].id, data)))
    }

    pub fn describe(&self, snapshot: &mut Snapshot) {
        self.corpus.describe(&mut snapshot.queue);
        snapshot.queue.cache_bytes = self.cache.bytes() as u64;
        snapshot.queue.cache_entries = self.cache.entries() as u32;
        snapshot.queue.cache_evictions = self.cache.evictions();
        snapshot.coverage.edges_found = self.virgin.edges_found();
        snapshot.coverage.buckets_found = self.virgin.buckets_found();
        snapshot.coverage.unstable_edges = self.unstable_edges.len() as u32;
    }
}

fn load_bitmap(path: &std::path::Path, map_len: usize) -> Result<Virgin> {
    let cure = "give -B the fuzz_bitmap of a campaign on this same binary";
    let mut bytes = std::fs::read(path).map_err(|error| {
        Problem::new(format!(
            "cannot read the bitmap {}: {error}",
            path.display()
        ))
        .cure(cure)
    })?;
    // afl-fuzz may round its map up further than we do, but never hits the excess.
    let is_short = bytes.len().next_multiple_of(64) < map_len;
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
