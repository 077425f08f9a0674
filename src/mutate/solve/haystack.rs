//! Finds where an operand lies in the input, and weighs how sure that is.

use super::effort::{Meter, SEARCH_COST};

/// A search gives up after looking at this many places.
const MAX_PROBES: usize = 4096;
/// More evidence than this makes a match no surer.
const CERTAIN: i32 = 32;
/// A match this sure is hardly ever chance.
pub const CONVINCING: i32 = 14;

/// The input and its coloured copy, indexed for the thousands of searches that one log needs.
pub struct Haystack<'a> {
    pub input: &'a [u8],
    pub coloured: &'a [u8],
    /// For each byte value, where the input has it.
    offsets: [Vec<u32>; 256],
    max_places: usize,
    meter: &'a Meter,
}

/// The places that hold an operand.
#[derive(Default)]
pub struct Matches {
    pub positions: Vec<usize>,
    /// Roughly, in bits, the odds against any one of them being chance.
    pub confidence: i32,
}

impl<'a> Haystack<'a> {
    pub fn new(input: &'a [u8], coloured: &'a [u8], max_places: usize, meter: &'a Meter) -> Self {
        let mut offsets = [const { Vec::new() }; 256];
        for (offset, &byte) in input.iter().enumerate() {
            offsets[usize::from(byte)].push(offset as u32);
        }
        Self {
            input,
            coloured,
            offsets,
            max_places,
            meter,
        }
    }

    /// Where the input has `seen` and, if that is known, the coloured input has `recoloured`.
    pub fn find(&self, seen: &[u8], recoloured: Option<&[u8]>) -> Matches {
        let offsets = |index: usize| &self.offsets[usize::from(seen[index])];
        let Some(rarest) = (0..seen.len()).min_by_key(|&index| offsets(index).len()) else {
            return Matches::default();
        };
        let starts = (offsets(rarest).iter().take(MAX_PROBES))
            .filter_map(|&offset| (offset as usize).checked_sub(rarest));
        self.meter.charge(SEARCH_COST);
        let positions = starts.filter(|&at| {
            self.meter.charge(1);
            self.input[at..].starts_with(seen)
                && recoloured.is_none_or(|bytes| self.coloured[at..].starts_with(bytes))
        });
        self.matches(positions, evidence(seen, recoloured))
    }

    /// Keeps the first few positions. The more there are, the less each is worth.
    pub fn matches(&self, positions: impl Iterator<Item = usize>, evidence: i32) -> Matches {
        let mut positions: Vec<usize> = positions.take(2 * self.max_places).collect();
        let doubt = 3 * positions.len().max(1).ilog2() as i32;
        positions.truncate(self.max_places);
        Matches {
            positions,
            confidence: evidence.min(CERTAIN) - doubt,
        }
    }
}

/// What finding these bytes proves. Common bytes prove little, and ones that changed much.
pub fn evidence(seen: &[u8], recoloured: Option<&[u8]>) -> i32 {
    let rarity = seen.iter().map(|byte| match byte {
        0 | 0xff => 1,
        1..=8 => 3,
        _ => 6,
    });
    let pairs = seen.iter().zip(recoloured.unwrap_or_default());
    rarity.sum::<i32>() + 10 * pairs.filter(|(before, after)| before != after).count() as i32
}
