//! Finds checksums from the compare log, and makes them right again after a mutation.
//!
//! A checksum is a compare with one side copied from the input, and another that changes whenever
//! other bytes do. The target computes it for us, so no algorithm has to be known.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use memchr::memmem;

use super::integer;
use crate::compare::{Compare, CompareKind, Logger};
use crate::rng::Rng;

/// The single-byte changes with which an input is searched.
const PROBES: usize = 32;
/// This many of them must each give the computed side a value of its own.
const DISTINCT_VALUES: usize = 6;
/// More if they all fit in a byte, as characters and small counts do.
const DISTINCT_BYTES: usize = 16;
/// Most of this many inputs must confirm a checksum.
const PROOFS: usize = 3;
/// Each round mends every checksum that the target got to, and an inner one breaks the outer again.
const MAX_ROUNDS: usize = 16;
/// A value that is in the input this often says nothing of where it was read.
const MAX_PLACES: usize = 64;

#[derive(Default)]
pub struct Checksums {
    /// By the compare's site, and whether its stored side is the right one. Each has where that side
    /// last lay, as a share of the input's length.
    known: BTreeMap<(u32, bool), f64>,
}

impl Checksums {
    pub fn is_empty(&self) -> bool {
        self.known.is_empty()
    }

    pub fn is_at(&self, site: u32) -> bool {
        self.known
            .range((site, false)..=(site, true))
            .next()
            .is_some()
    }

    /// Learns the checksums that guard this input, and the ones that those had hidden.
    pub fn search(&mut self, input: &[u8], rng: &mut Rng, logger: &mut Logger) -> Result<()> {
        let (mut base, mut log) = (input.to_vec(), Vec::new());
        loop {
            self.repair(&mut base, &mut log, logger)?;
            let usual =
                BTreeSet::from_iter(log.iter().flat_map(|it| {
                    [it.left, it.right].map(|side| (it.site, side.bytes().to_vec()))
                }));
            // Each computed value that a site had, with the input that gave it.
            let mut values: BTreeMap<(u32, bool), BTreeMap<Vec<u8>, Vec<u8>>> = BTreeMap::new();
            let offset = rng.below(base.len());
            for probe in 0..PROBES.min(base.len()) {
                let mut changed = base.clone();
                changed[(offset + probe * base.len() / PROBES.min(base.len())) % base.len()] ^=
                    rng.between(1, 255) as u8;
                self.repair(&mut changed, &mut log, logger)?;
                let mut counted = BTreeSet::new();
                for (compare, is_right) in log.iter().flat_map(|it| [(it, false), (it, true)]) {
                    let (key, computed) = ((compare.site, is_right), sides(compare, is_right).1);
                    let is_in = |input| Correction::find(compare, is_right, input, 0.0).is_some();
                    // The stored side must not be what was changed, and the other no copy of it.
                    if compare.left != compare.right
                        && !counted.contains(&key)
                        && !usual.contains(&(compare.site, computed.to_vec()))
                        && (is_in(&base) && is_in(&changed))
                        && (field_len(compare) < 2
                            || Correction::find(compare, !is_right, &changed, 0.0).is_none())
                    {
                        counted.insert(key);
                        (values.entry(key).or_default()).insert(computed.to_vec(), changed.clone());
                    }
                }
            }
            let before = self.known.len();
            for (key, seen) in values {
                let is_narrow = seen
                    .keys()
                    .all(|it| it.iter().skip(1).all(|&byte| byte == 0));
                let needed = if is_narrow {
                    DISTINCT_BYTES
                } else {
                    DISTINCT_VALUES
                };
                if seen.len() >= needed && !self.is_at(key.0) {
                    self.adopt_if_proven(key, seen.values().take(PROOFS), logger)?;
                }
            }
            if self.known.len() == before {
                return Ok(());
            }
        }
    }

    /// Mends the known checksums that the input fails. Leaves the log of the result, and says
    /// whether any needed it.
    pub fn repair(
        &mut self,
        input: &mut [u8],
        log: &mut Vec<Compare>,
        logger: &mut Logger,
    ) -> Result<bool> {
        for round in 0..MAX_ROUNDS {
            logger(input, log)?;
            let mut has_changed = false;
            for compare in log.iter().filter(|it| it.left != it.right) {
                for (&(_, is_right), place) in self
                    .known
                    .range_mut((compare.site, false)..=(compare.site, true))
                {
                    // A wrong guess only changes bytes that had the same value, so the next is better.
                    if let Some(correction) = Correction::find(compare, is_right, input, *place) {
                        input[correction.position..][..correction.bytes.len()]
                            .copy_from_slice(&correction.bytes);
                        *place = correction.position as f64 / input.len() as f64;
                        has_changed = true;
                    }
                }
            }
            if !has_changed {
                return Ok(round > 0);
            }
        }
        Ok(true)
    }

    /// A hash may vary against a constant that the input holds by chance, and a count against a
    /// stored limit. So each of these inputs, which fail the compare, must show that its stored side
    /// is read from the input, and that writing the computed side there makes it pass.
    fn adopt_if_proven<'a>(
        &mut self,
        key: (u32, bool),
        inputs: impl Iterator<Item = &'a Vec<u8>>,
        logger: &mut Logger,
    ) -> Result<()> {
        let (mut log, mut proofs) = (Vec::new(), 0);
        for input in inputs {
            if !self.reads_stored_side(key, input, logger)? {
                continue;
            }
            self.known.insert(key, 1.0);
            let repaired = self.repair(&mut input.clone(), &mut log, logger);
            // Also after an error, which may end only this turn and not the campaign.
            self.known.remove(&key);
            repaired?;
            let fails = |it: &Compare| it.site == key.0 && it.left != it.right;
            proofs += usize::from(!log.iter().any(fails));
        }
        if 2 * proofs > PROOFS {
            self.known.insert(key, 1.0);
        }
        Ok(())
    }

    /// Whether changing the stored side in the input changes that side of the compare, and no other.
    fn reads_stored_side(
        &mut self,
        (site, is_right): (u32, bool),
        input: &[u8],
        logger: &mut Logger,
    ) -> Result<bool> {
        let (mut input, mut log) = (input.to_vec(), Vec::new());
        logger(&input, &mut log)?;
        let failed = log.iter().find(|it| it.site == site && it.left != it.right);
        let Some(&failed) = failed else {
            return Ok(false);
        };
        let Some(correction) = Correction::find(&failed, is_right, &input, 1.0) else {
            return Ok(false);
        };
        let stored = &mut input[correction.position..][..correction.bytes.len()];
        // Neither the old value nor the computed one, with which the compare may not be logged.
        stored[0] ^= if stored[0] ^ correction.bytes[0] == 1 {
            2
        } else {
            1
        };
        self.repair(&mut input, &mut log, logger)?;
        let before = sides(&failed, is_right);
        let same_execution = |it: &&Compare| (it.site, it.hit) == (site, failed.hit);
        let after = log
            .iter()
            .find(same_execution)
            .map(|it| sides(it, is_right));
        Ok(after.is_some_and(|after| after.0 != before.0 && after.1 == before.1))
    }
}

/// The computed side of a compare, to be written over the stored one.
struct Correction {
    position: usize,
    bytes: Vec<u8>,
}

impl Correction {
    /// Of the places that hold the stored side, takes the one nearest to `place`.
    fn find(compare: &Compare, is_right: bool, input: &[u8], place: f64) -> Option<Self> {
        let (stored, computed) = sides(compare, is_right);
        let len = field_len(compare).min(stored.len()).min(computed.len());
        let orders = [false, true]
            .into_iter()
            .take(if compare.kind == CompareKind::Integer {
                len
            } else {
                1
            });
        let corrections = orders.flat_map(|big_endian| {
            let [mut stored, mut computed] = [stored, computed].map(|side| side[..len].to_vec());
            if big_endian {
                stored.reverse();
                computed.reverse();
            }
            let next = move |from: usize| Some(from + memmem::find(input.get(from..)?, &stored)?);
            let places = std::iter::successors(next(0), move |&last| next(last + 1));
            places.take(MAX_PLACES).map(move |position| Self {
                position,
                bytes: computed.clone(),
            })
        });
        let wanted = (place * input.len() as f64) as usize;
        corrections
            .min_by_key(|correction| correction.position.abs_diff(wanted))
            .filter(|_| len > 0)
    }
}

/// The stored side and the computed one.
fn sides(compare: &Compare, is_right: bool) -> (&[u8], &[u8]) {
    let (left, right) = (compare.left.bytes(), compare.right.bytes());
    if is_right {
        (right, left)
    } else {
        (left, right)
    }
}

/// The bytes that a field needs to hold either side, since the target may have widened it.
fn field_len(compare: &Compare) -> usize {
    let len = compare.left.bytes().len();
    if compare.kind != CompareKind::Integer || len > 8 || len != compare.right.bytes().len() {
        return len;
    }
    let both =
        integer::read(compare.left.bytes(), false) | integer::read(compare.right.bytes(), false);
    (both.checked_ilog2().unwrap_or(0) as usize / 8 + 1)
        .next_power_of_two()
        .min(len)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::compare::Operand;

    #[test]
    fn a_proof_that_is_cut_short_adopts_no_checksum() {
        let mut runs = 0;
        let mut logger = |input: &[u8], log: &mut Vec<Compare>| {
            runs += 1;
            // The first two runs show that the stored side is read from the input.
            anyhow::ensure!(runs <= 2, "stopped");
            *log = vec![Compare {
                site: 0,
                hit: 0,
                kind: CompareKind::Integer,
                left: Operand::new(&input[1..]),
                right: Operand::new(&[input[0], 0x77]),
            }];
            Ok(())
        };
        let (mut checksums, inputs) = (Checksums::default(), [vec![1, 0x55, 0x66]]);
        let proof = checksums.adopt_if_proven((0, false), inputs.iter(), &mut logger);
        assert!(proof.is_err() && checksums.is_empty());
    }
}
