//! Operators that change a byte or a binary integer where it lies.

use super::{Applied, Edit, require};
use crate::mutate::integer::{self, MAX_DELTA};

/// Files tend to state their own length in a header no longer than this.
const HEADER_LEN: usize = 64;

const FLOATS: [f64; 10] = [
    f64::INFINITY,
    f64::NEG_INFINITY,
    f64::NAN,
    -0.0,
    1.0,
    -1.0,
    0.5,
    f32::MAX as f64,
    f32::MIN_POSITIVE as f64,
    4_294_967_296.0,
];

#[inline]
fn change_byte(edit: &mut Edit, change: impl FnOnce(u8) -> u8) -> Applied {
    let at = edit.rng.below(edit.len());
    let byte = edit.mutant.bytes_mut().get_mut(at)?;
    *byte = change(*byte);
    Some(())
}

/// Changes a random `WIDTH`-byte integer, taken in a random byte order.
#[inline]
fn change_integer<const WIDTH: usize>(edit: &mut Edit, change: impl FnOnce(u64) -> u64) -> Applied {
    let last = edit.len().checked_sub(WIDTH)?;
    let draw = edit.rng.below(2 * (last + 1));
    let (at, big_endian) = (draw >> 1, draw & 1 == 1);
    let field = &mut edit.mutant.bytes_mut()[at..][..WIDTH];
    integer::write(field, change(integer::read(field, big_endian)), big_endian);
    Some(())
}

pub fn flip_bit(edit: &mut Edit) -> Applied {
    let bit = edit.rng.below(edit.len() * 8);
    *edit.mutant.bytes_mut().get_mut(bit >> 3)? ^= 1 << (bit & 7);
    Some(())
}

pub fn random_byte(edit: &mut Edit) -> Applied {
    let flips = edit.rng.between(1, 255) as u8;
    change_byte(edit, |byte| byte ^ flips)
}

pub fn invert_byte(edit: &mut Edit) -> Applied {
    change_byte(edit, |byte| !byte)
}

pub fn step_byte(edit: &mut Edit, step: i8) -> Applied {
    change_byte(edit, |byte| byte.wrapping_add_signed(step))
}

pub fn add<const WIDTH: usize>(edit: &mut Edit) -> Applied {
    let draw = edit.rng.below(2 * MAX_DELTA as usize) as i64 - MAX_DELTA as i64;
    let delta = draw + i64::from(draw >= 0);
    change_integer::<WIDTH>(edit, |value| value.wrapping_add_signed(delta))
}

pub fn interesting<const WIDTH: usize>(edit: &mut Edit) -> Applied {
    let value = *edit.rng.pick(integer::interesting(WIDTH))?;
    change_integer::<WIDTH>(edit, |_| value as u64)
}

pub fn interesting_float(edit: &mut Edit) -> Applied {
    let value = *edit.rng.pick(&FLOATS)?;
    if edit.rng.one_in(2) {
        change_integer::<4>(edit, |_| (value as f32).to_bits().into())
    } else {
        change_integer::<8>(edit, |_| value.to_bits())
    }
}

pub fn negate<const WIDTH: usize>(edit: &mut Edit) -> Applied {
    change_integer::<WIDTH>(edit, u64::wrapping_neg)
}

pub fn negate_integer(edit: &mut Edit) -> Applied {
    match edit.rng.below(3) {
        0 => negate::<2>(edit),
        1 => negate::<4>(edit),
        _ => negate::<8>(edit),
    }
}

/// Writes the length of the input, or of what follows the field, into the header.
pub fn write_length(edit: &mut Edit) -> Applied {
    let choices = edit.rng.bits();
    let (width, len) = (1 << (choices & 3), edit.len());
    require(width <= len)?;
    let at = edit.rng.below(HEADER_LEN.min(len - width + 1));
    let value = if choices & 4 == 0 {
        len
    } else {
        len - at - width
    };
    let field = &mut edit.mutant.bytes_mut()[at..at + width];
    integer::write(field, value as u64, choices & 8 == 0);
    Some(())
}
