//! Where each feedback's region lies in a target's map.

use crate::coverage::BLOCK;
use crate::shared_bytes::SharedBytes;

/// A region of slots that the target raises. The input that raised a slot most is kept and fuzzed.
#[derive(Debug)]
pub struct MaxFeedback {
    /// The bit of the forkserver's greeting that announces it.
    pub option: u32,
    pub place: Place,
    pub slots: usize,
    /// Each slot is a little-endian integer of 1 to 8 bytes.
    pub slot_bytes: usize,
    /// In this share of the turns, havoc also mutates one of the record holders.
    pub share_of_turns: f64,
    /// Holds the best input for each slot, in the instance directory.
    pub folder: &'static str,
    /// What finds that descend from those inputs are credited to.
    pub stage: &'static str,
}

#[derive(Debug)]
pub enum Place {
    /// After the hit counts.
    End,
    /// At this offset, among hit counts that leave room for it.
    At(usize),
}

#[derive(Clone, Debug)]
pub struct MapLayout {
    /// The hit counts, with which the map starts.
    pub edges: usize,
    /// Each with its offset.
    pub maxima: Vec<(usize, &'static MaxFeedback)>,
    /// The option bits of regions that are kept out of the trace, but whose values do not matter.
    pub ignored: u32,
    /// Counters that a tool adds to the target lie beyond its own map.
    pub min_trace_len: usize,
}

impl MapLayout {
    /// For a target that announced this size and these options.
    pub fn new(table: &[&'static MaxFeedback], map_size: usize, options: u32) -> Self {
        let (mut edges, mut maxima) = (map_size, Vec::new());
        for &feedback in table.iter().rev().filter(|it| options & it.option != 0) {
            let len = feedback.slots * feedback.slot_bytes;
            match feedback.place {
                Place::End if len < edges => {
                    edges -= len;
                    maxima.insert(0, (edges, feedback));
                }
                Place::At(offset) if offset + len <= edges => maxima.insert(0, (offset, feedback)),
                _ => {}
            }
        }
        Self {
            edges,
            maxima,
            ignored: 0,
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
            let (first, width) = (values.len(), feedback.slot_bytes);
            values.resize(first + feedback.slots, 0);
            let starts = (offset..).step_by(GROUP * width);
            for (start, group) in starts.zip(values[first..].chunks_mut(GROUP)) {
                take_group(map.slice(start..start + group.len() * width), width, group);
            }
        }
    }
}

/// Most slots of a large region stay 0, so they are looked at this many at a time.
pub const GROUP: usize = 64;

/// `values` starts as zeros.
fn take_group(slots: SharedBytes, width: usize, values: &mut [u64]) {
    // A whole word can be read at the last slot too.
    let mut bytes = [0; (GROUP + 1) * size_of::<u64>()];
    slots.read(0, &mut bytes[..slots.len()]);
    if bytes[..slots.len()].iter().fold(0, |any, byte| any | byte) == 0 {
        return;
    }
    let mask = u64::MAX >> (64 - 8 * width);
    for (index, value) in values.iter_mut().enumerate() {
        let word = bytes[index * width..].first_chunk();
        *value = word.map_or(0, |word| u64::from_le_bytes(*word) & mask);
    }
    slots.clear();
}

#[cfg(test)]
mod tests {
    use super::*;

    const WIDE: MaxFeedback = MaxFeedback {
        option: 1,
        place: Place::End,
        slots: 1,
        slot_bytes: 8,
        share_of_turns: 1.0,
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
    fn afl_5_has_the_c11_word_among_the_edges_and_the_bug_map_after_ijon() {
        let size = 128 + 65_536 + 4096 + 65_536;
        let layout = MapLayout::new(crate::feedback::MAX_FEEDBACKS, size, 0x2400_0010);
        let offsets = Vec::from_iter(layout.maxima.iter().map(|(offset, _)| *offset));
        assert_eq!((layout.edges, offsets), (65_664, vec![1, 65_664, 69_760]));

        let (mut map, mut values) = (vec![0; size], Vec::new());
        map[..6].copy_from_slice(&[9, 1, 0, 0, 1, 9]);
        map[size - 4] = 64;
        layout.take_slots(map.as_mut_slice().into(), &mut values);
        assert_eq!((values[0], values[512 + 16_384]), (0x0100_0001, 64));
        assert_eq!((&map[..6], map[size - 4]), (&[9, 0, 0, 0, 0, 9][..], 0));
    }

    #[test]
    fn a_region_that_does_not_fit_is_left_out() {
        assert_eq!(MapLayout::new(&[&WIDE], 8, 1).slots(), 0);
    }
}
