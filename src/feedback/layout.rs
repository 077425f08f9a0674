//! Where each feedback's region lies in a target's map.

use crate::coverage::BLOCK;
use crate::shared_bytes::SharedBytes;

/// A region of slots that the target raises. The input that raised a slot most is kept and fuzzed.
#[derive(Debug)]
pub struct MaxFeedback {
    /// The bit of the forkserver's greeting that announces it.
    pub option: u32,
    pub slots: usize,
    /// Each slot is a little-endian integer of 1 to 8 bytes.
    pub slot_bytes: usize,
    /// Holds the best input for each slot, in the instance directory.
    pub folder: &'static str,
    /// What finds that descend from those inputs are credited to.
    pub stage: &'static str,
}

#[derive(Clone, Debug)]
pub struct MapLayout {
    /// The hit counts, with which the map starts.
    pub edges: usize,
    /// Each with its offset.
    pub maxima: Vec<(usize, &'static MaxFeedback)>,
    /// Counters that a tool adds to the target lie beyond its own map.
    pub min_trace_len: usize,
}

impl MapLayout {
    /// For a target that announced this size and these options.
    pub fn new(table: &[&'static MaxFeedback], map_size: usize, options: u32) -> Self {
        let (mut edges, mut maxima) = (map_size, Vec::new());
        for &feedback in table.iter().rev().filter(|it| options & it.option != 0) {
            if let Some(offset @ 1..) = edges.checked_sub(feedback.slots * feedback.slot_bytes) {
                maxima.insert(0, (offset, feedback));
                edges = offset;
            }
        }
        Self {
            edges,
            maxima,
            min_trace_len: 0,
        }
    }

    /// Whole blocks. The last may reach into the slots, which are therefore taken out first.
    pub fn trace_len(&self) -> usize {
        self.edges.max(self.min_trace_len).next_multiple_of(BLOCK)
    }

    /// Of all regions together.
    pub fn slots(&self) -> usize {
        self.maxima.iter().map(|(_, feedback)| feedback.slots).sum()
    }

    /// Replaces `values` by those of every slot in turn, and clears the slots.
    pub fn take_slots(&self, map: SharedBytes, values: &mut Vec<u64>) {
        values.clear();
        for &(offset, feedback) in &self.maxima {
            let bytes = offset..offset + feedback.slots * feedback.slot_bytes;
            values.extend(bytes.clone().step_by(feedback.slot_bytes).map(|at| {
                let mut value = [0; 8];
                map.read(at, &mut value[..feedback.slot_bytes]);
                u64::from_le_bytes(value)
            }));
            map.slice(bytes).clear();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const WIDE: MaxFeedback = MaxFeedback {
        option: 1,
        slots: 1,
        slot_bytes: 8,
        folder: "",
        stage: "",
    };
    const NARROW: MaxFeedback = MaxFeedback {
        option: 2,
        slots: 2,
        slot_bytes: 2,
        ..WIDE
    };

    #[test]
    fn announced_regions_end_the_map_in_the_order_of_the_table() {
        let layout = |options| MapLayout::new(&[&WIDE, &NARROW], 15, options);
        assert_eq!(
            [0, 1, 2, 3].map(|options| layout(options).edges),
            [15, 7, 11, 3]
        );

        let mut map = [9, 9, 9, 1, 1, 0, 0, 0, 0, 0, 0, 5, 0, 0, 1];
        let mut values = Vec::new();
        layout(3).take_slots(map.as_mut_slice().into(), &mut values);
        assert_eq!(values, [257, 5, 256]);
        assert_eq!(map[..4], [9, 9, 9, 0]);
    }

    #[test]
    fn a_region_that_does_not_fit_is_left_out() {
        assert_eq!(MapLayout::new(&[&WIDE], 8, 1).slots(), 0);
    }
}
