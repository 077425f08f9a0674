//! The highest value that each slot has had, and the input that gave it.

use std::collections::BTreeMap;
use std::rc::Rc;

use super::layout::{GROUP, MapLayout, MaxFeedback};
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
        let slots = Vec::from_iter(slots);
        let first_record =
            |(feedback, _): &(&MaxFeedback, _)| match feedback.option & layout.ignored {
                0 => 0,
                _ => u64::MAX,
            };
        Self {
            records: slots.iter().map(first_record).collect(),
            slots,
            holders: BTreeMap::new(),
            // No copy of the records starts with those of ignored slots.
            generation: u64::from(layout.ignored != 0),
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
        (values.chunks(GROUP).zip(self.records.chunks(GROUP))).any(|(values, records)| {
            values.iter().fold(0, |any, value| any | value) != 0
                && values
                    .iter()
                    .zip(records)
                    .any(|(value, record)| value > record)
        })
    }

    /// Makes the input the holder of each slot in which it beats the record, and returns those.
    pub fn offer(&mut self, input: &[u8], values: &[u64]) -> Vec<(&'static MaxFeedback, usize)> {
        let (mut raised, mut copy) = (Vec::new(), None);
        for (slot, (record, &value)) in self.records.iter_mut().zip(values).enumerate() {
            if value > *record {
                *record = value;
                self.generation += 1;
                let holder = copy.get_or_insert_with(|| Rc::from(input));
                self.holders.insert(slot, Rc::clone(holder));
                raised.push(self.slots[slot]);
            }
        }
        raised
    }

    /// Draws a region by its share of the turns, and then one of its holders.
    pub fn pick_holder(&self, rng: &mut Rng) -> Option<(&'static MaxFeedback, Rc<[u8]>)> {
        let (mut regions, mut start) = (Vec::new(), 0);
        while let Some((&slot, _)) = self.holders.range(start..).next() {
            let (feedback, number) = self.slots[slot];
            start = slot - number + feedback.slots;
            regions.push((feedback, self.holders.range(slot..start)));
        }
        let total: f64 = regions.iter().map(|(it, _)| it.share_of_turns).sum();
        let mut draw = (!regions.is_empty()).then(|| rng.fraction() * total.max(1.0))?;
        let (feedback, mut holders) = regions.into_iter().find(|(feedback, _)| {
            draw -= feedback.share_of_turns;
            draw < 0.0
        })?;
        let (_, input) = holders.nth(rng.below(holders.clone().count()))?;
        Some((feedback, Rc::clone(input)))
    }
}
