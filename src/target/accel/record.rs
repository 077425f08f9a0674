//! The results that the library writes for the inputs of a batch run.

use super::abi::{RecordHead, TraceLine};
use crate::coverage::{self, BLOCK};

const HEAD_LEN: usize = size_of::<RecordHead>();
const LINE_LEN: usize = size_of::<TraceLine>();

pub struct RunRecord<'a> {
    /// As from `waitpid`.
    pub status: i32,
    lines: &'a [[u8; LINE_LEN]],
}

impl<'a> RunRecord<'a> {
    /// Goes on for as long as the bytes make sense.
    pub fn all(mut bytes: &'a [u8]) -> impl Iterator<Item = Self> {
        std::iter::from_fn(move || {
            let (head, rest) = bytes.split_first_chunk::<HEAD_LEN>()?;
            let (words, _) = head.as_chunks();
            let lines;
            (lines, bytes) =
                rest.split_at_checked(u32::from_ne_bytes(words[1]) as usize * LINE_LEN)?;
            Some(Self {
                status: i32::from_ne_bytes(words[0]),
                lines: lines.as_chunks().0,
            })
        })
    }

    fn blocks(&self) -> impl Iterator<Item = (usize, &'a [u8; BLOCK])> + use<'a> {
        self.lines.iter().filter_map(|line| {
            Some((
                u32::from_ne_bytes(*line.first_chunk()?) as usize,
                line.last_chunk()?,
            ))
        })
    }

    /// The [`coverage::hash`] of its trace.
    pub fn hash(&self) -> u64 {
        coverage::hash_blocks(self.blocks())
    }

    pub fn write_trace(&self, trace: &mut [u8]) {
        trace.fill(0);
        let (whole, _) = trace.as_chunks_mut();
        for (index, block) in self.blocks() {
            if let Some(place) = whole.get_mut(index) {
                *place = *block;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_record_has_the_hash_of_its_trace() {
        let line = |index: u32, count| [&index.to_ne_bytes()[..], &[count; BLOCK]].concat();
        let head = [256i32, 2].map(i32::to_ne_bytes).concat();
        let bytes = [head, line(1, 3), line(3, 200)].concat();
        let record = RunRecord::all(&bytes).next().unwrap();
        let mut trace = [9; 4 * BLOCK];
        record.write_trace(&mut trace);
        assert_eq!(
            trace[..],
            [[0; BLOCK], [3; BLOCK], [0; BLOCK], [200; BLOCK]].concat()
        );
        assert_eq!(
            (record.status, record.hash()),
            (256, coverage::hash(&trace))
        );
    }

    proptest! {
        #[test]
        fn noise_gives_no_more_than_it_holds(noise in prop::collection::vec(prop_oneof![Just(0u8), Just(1), any::<u8>()], 0..400)) {
            let mut used = 0;
            for record in RunRecord::all(&noise) {
                record.write_trace(&mut [0; 2 * BLOCK]);
                used += HEAD_LEN + record.lines.len() * LINE_LEN;
            }
            prop_assert!(used <= noise.len());
        }
    }
}
