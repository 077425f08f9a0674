//! IJON: the target names values to maximise, and the best input for each is kept and fuzzed.

use std::collections::BTreeMap;
use std::rc::Rc;

use anyhow::Result;

use crate::rng::Rng;
use crate::store::Store;

#[derive(Default)]
pub struct Records {
    /// The greatest value of each slot so far, and the input that gave it.
    best: BTreeMap<usize, (u64, Rc<[u8]>)>,
}

impl Records {
    /// Keeps the input for every slot in which it did better than all before it.
    pub fn offer(&mut self, input: &[u8], values: &[u64], store: &mut Store) -> Result<()> {
        for (slot, &value) in values.iter().enumerate().filter(|&(_, &value)| value > 0) {
            if self
                .best
                .get(&slot)
                .is_none_or(|&(record, _)| value > record)
            {
                store.save_ijon(slot, input)?;
                self.best.insert(slot, (value, input.into()));
            }
        }
        Ok(())
    }

    pub fn pick(&self, rng: &mut Rng) -> Option<Rc<[u8]>> {
        let (_, input) = self.best.values().nth(rng.below(self.best.len()))?;
        Some(Rc::clone(input))
    }
}
