//! The corpus together with the bytes of its entries.

use std::rc::Rc;

use anyhow::Result;

use crate::config::Config;
use crate::corpus::{Cache, Corpus};
use crate::rng::Rng;
use crate::status::Snapshot;
use crate::store::Store;

/// A donor all of whose mutants time out is taken about once in this many draws.
const DONOR_WARINESS: f64 = 200.0;

pub struct Queue {
    pub corpus: Corpus,
    cache: Cache,
}

impl Queue {
    pub fn new(config: &Config, map_len: usize) -> Self {
        Self {
            corpus: Corpus::new(map_len, config.search.power),
            cache: Cache::new(config.cache_bytes),
        }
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
        let donor = &self.corpus[index];
        let is_failing_seed = donor.disabled && donor.edge_count == 0;
        let rate = if is_failing_seed {
            1.0
        } else {
            donor.timeout_rate()
        };
        let risk = rate - self.corpus[except].timeout_rate();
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
    }
}
