//! The highest value that each slot has had, and the input that gave it.

use std::collections::BTreeMap;
use std::rc::Rc;

use super::layout::{MapLayout, MaxFeedback};
use crate::rng::Rng;

pub struct Maxima {
    /// Each slot's feedback, and its number there.
    slots: Vec<(&'static MaxFeedback, usize)>,
    records: Vec<u64>,
    holders: BTreeMap<usize, Rc<[u8]>>,
    generation: u64,
}

impl Maxima {
    pub fn new(layout: &MapLayout) -> Self {
        let regions = layout.maxima.iter();
        let slots = regions.flat_map(|&(_, it)| (0..it.slots).map(move |number| (it, number)));
        Self {
            slots: slots.collect(),
            records: vec![0; layout.slots()],
            holders: BTreeMap::new(),
            generation: 0,
        }
    }

    pub fn records(&self) -> &[u64] {
        &self.records
    }

    /// Moves on each change, so that a copy can tell when it is stale.
    pub fn generation(&self) -> u64 {
        self.generation
    }

    #[inline]
    pub fn is_raised_by(&self, values: &[u64]) -> bool {
        (values.iter().zip(&self.records)).any(|(value, record)| value > record)
    }

    /// Makes the input the holder of each slot in which it beats the record, and returns those.
    pub fn offer(&mut self, input: &[u8], values: &[u64]) -> Vec<(&'static MaxFeedback, usize)> {
        let mut raised = Vec::new();
        for (slot, (record, &value)) in self.records.iter_mut().zip(values).enumerate() {
            if value > *record {
                *record = value;
                self.generation += 1;
                self.holders.insert(slot, input.into());
                raised.push(self.slots[slot]);
            }
        }
        raised
    }

    pub fn pick_holder(&self, rng: &mut Rng) -> Option<(&'static MaxFeedback, Rc<[u8]>)> {
        let number = (!self.holders.is_empty()).then(|| rng.below(self.holders.len()))?;
        let (&slot, input) = self.holders.iter().nth(number)?;
        Some((self.slots[slot].0, Rc::clone(input)))
    }
}
