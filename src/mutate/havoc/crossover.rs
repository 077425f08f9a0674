//! Operators that take bytes from another queue entry.

use super::blocks::block_len;
use super::{Applied, Edit, require};
use crate::rng::Rng;

/// A random block of the donor, no longer than `limit`, and where it starts.
#[inline]
fn donor_block<'a>(edit: &mut Edit<'a>, limit: usize) -> Option<(usize, &'a [u8])> {
    let donor = edit.context.donor;
    let len = block_len(edit, limit.min(donor.len()))?;
    let start = edit.rng.below(donor.len() - len + 1);
    Some((start, &donor[start..start + len]))
}

pub fn insert(edit: &mut Edit) -> Applied {
    let (_, block) = donor_block(edit, edit.room())?;
    let at = edit.gap();
    edit.replace(at..at, block)
}

pub fn overwrite(edit: &mut Edit) -> Applied {
    let (start, block) = donor_block(edit, edit.len())?;
    let in_place = start..start + block.len();
    // Relatives share a layout, so a block often means something only at its own offset.
    let keep_offset = edit.rng.one_in(3)
        && (edit.mutant.bytes().get(in_place.clone())).is_some_and(|own| own != block);
    let target = if keep_offset {
        in_place
    } else {
        edit.span(block.len())
    };
    edit.replace(target, block)
}

/// Joins a head of the input to a tail of the donor, half the time at the same offset in both.
pub fn tail(edit: &mut Edit) -> Applied {
    let donor = edit.context.donor;
    require(edit.len() > 0 && !donor.is_empty())?;
    let cut = edit.rng.between(1, edit.len());
    let start = if cut < donor.len() && edit.rng.one_in(2) {
        cut
    } else {
        edit.rng.below(donor.len())
    };
    let len = (donor.len() - start).min(edit.len() - cut + edit.room());
    require(len > 0)?;
    edit.replace(cut..edit.len(), &donor[start..start + len])
}

/// Takes pieces from the input and the donor in turn, each in its own order.
pub fn interleave(edit: &mut Edit) -> Applied {
    let mut donor = edit.context.donor;
    require(edit.len() > 0 && !donor.is_empty())?;
    let longest = (edit.len() + donor.len()).min(edit.len() + edit.room());
    let len = edit.rng.between(edit.len(), longest);
    let rng = &mut *edit.rng;
    edit.mutant.with_scratch(|mutant, woven| {
        let mut own = mutant.bytes();
        while woven.len() < len {
            move_piece(&mut own, woven, len, rng);
            move_piece(&mut donor, woven, len, rng);
        }
        mutant.reset(woven, &[]);
    });
    Some(())
}

fn move_piece(source: &mut &[u8], woven: &mut Vec<u8>, limit: usize, rng: &mut Rng) {
    let wanted = 1 + rng.below(source.len());
    let (piece, rest) = source.split_at(wanted.min(source.len()).min(limit - woven.len()));
    woven.extend_from_slice(piece);
    *source = rest;
}
