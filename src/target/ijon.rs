//! IJON's maxima: 512 values at the end of the map, which the target raises and which are not coverage.

pub const MAXIMA_LEN: usize = 4096;

/// The highest value that each slot has had. The target clears its own in each new process.
pub struct Maxima {
    offset: usize,
    best: Vec<u64>,
    was_raised: bool,
}

impl Maxima {
    /// `map_size` is as announced, with the maxima.
    pub fn new(map_size: usize) -> Option<Self> {
        Some(Self {
            offset: map_size.checked_sub(MAXIMA_LEN)?,
            best: vec![0; MAXIMA_LEN / size_of::<u64>()],
            was_raised: false,
        })
    }

    /// Takes in the map after a run.
    pub fn update(&mut self, map: crate::shared_bytes::SharedBytes) {
        self.was_raised = false;
        for (slot, best) in self.best.iter_mut().enumerate() {
            let value = map.load_u64(self.offset + 8 * slot);
            self.was_raised |= value > *best;
            *best = value.max(*best);
        }
    }

    /// Whether the latest run set a record.
    pub fn was_raised(&self) -> bool {
        self.was_raised
    }

    pub fn best(&self) -> &[u64] {
        &self.best
    }
}
