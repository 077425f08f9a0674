//! AFL's tests of whether an earlier step has already made a change.
//!
//! Values are the 1, 2 or 4 bytes at a position, read as little-endian.

use crate::mutate::integer::{self, MAX_DELTA, mask, reorder};

/// Whether flipping 1, 2 or 4 adjacent bits, or 1, 2 or 4 whole bytes, gives this difference.
pub fn is_flip(difference: u64) -> bool {
    let shift = difference.trailing_zeros();
    match difference.checked_shr(shift) {
        None | Some(0b1 | 0b11 | 0b1111) => true,
        Some(0xff | 0xffff | 0xffff_ffff) => shift.is_multiple_of(8),
        Some(_) => false,
    }
}

/// The old and new contents of the `part` bytes at `offset`, if nothing else differs.
fn sole_change(old: u64, new: u64, offset: usize, part: usize) -> Option<(u64, u64)> {
    let cut = |value: u64| (value >> (8 * offset)) & mask(part);
    ((old ^ new) & !(mask(part) << (8 * offset)) == 0).then(|| (cut(old), cut(new)))
}

/// Whether a small addition to an aligned part, in either order, turns `old` into `new`.
pub fn is_arithmetic(old: u64, new: u64, width: usize) -> bool {
    let is_near = |(old, new): (u64, u64), part, big_endian| {
        let delta = reorder(new, part, big_endian).wrapping_sub(reorder(old, part, big_endian));
        integer::signed(delta, part).unsigned_abs() <= MAX_DELTA
    };
    [1, 2, 4]
        .into_iter()
        .filter(|&part| part <= width)
        .any(|part| {
            (0..width)
                .step_by(part)
                .filter_map(|offset| sole_change(old, new, offset, part))
                .any(|change| is_near(change, part, false) || is_near(change, part, true))
        })
}

/// Whether a narrower interesting value gives `new` or, for a big-endian write, whether a
/// little-endian one of the same width does.
pub fn is_interesting(old: u64, new: u64, width: usize, big_endian: bool) -> bool {
    let is_listed = |value: u64, part| {
        integer::interesting(part).contains(&(integer::signed(value, part) as i32))
    };
    let by_narrower = [1, 2].into_iter().filter(|&part| part < width).any(|part| {
        (0..=width - part)
            .filter_map(|offset| sole_change(old, new, offset, part))
            .any(|(_, new)| is_listed(new, part) || is_listed(integer::swap(new, part), part))
    });
    by_narrower || (big_endian && is_listed(new, width))
}
