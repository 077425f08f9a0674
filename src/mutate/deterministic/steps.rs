//! The deterministic steps, and the changes that each makes at one position.

use super::redundancy::{is_arithmetic, is_flip, is_interesting};
use crate::mutate::integer::{self, MAX_DELTA, mask, reorder};

/// Bits are flipped from the highest down, so this variant flips a byte's lowest.
pub const LOWEST_BIT: usize = 7;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WalkStep {
    Flip1,
    Flip2,
    Flip4,
    Flip8,
    Flip16,
    Flip32,
    Arith8,
    Arith16,
    Arith32,
    Int8,
    Int16,
    Int32,
    UserOverwrite,
    UserInsert,
    AutoOverwrite,
}

use WalkStep::*;

/// New contents for the `width` bytes at a position.
pub(super) struct Rewrite {
    pub width: usize,
    /// The bytes, read as little-endian.
    pub bits: u64,
    pub value: Option<i64>,
    pub big_endian: bool,
}

impl WalkStep {
    #[rustfmt::skip]
    pub const ALL: [Self; 15] = [
        Flip1, Flip2, Flip4, Flip8, Flip16, Flip32, Arith8, Arith16, Arith32, Int8, Int16, Int32,
        UserOverwrite, UserInsert, AutoOverwrite,
    ];

    /// AFL's name for it in file names.
    pub fn name(self) -> &'static str {
        #[rustfmt::skip]
        const NAMES: [&str; 15] = [
            "flip1", "flip2", "flip4", "flip8", "flip16", "flip32", "arith8", "arith16", "arith32",
            "int8", "int16", "int32", "ext_UO", "ext_UI", "ext_AO",
        ];
        NAMES[self as usize]
    }

    /// Whether `AFL_NO_ARITH` leaves it out.
    pub(super) fn is_arithmetic(self) -> bool {
        matches!(self, Arith8 | Arith16 | Arith32 | Int16 | Int32)
    }

    pub(super) fn width(self) -> usize {
        match self {
            Flip16 | Arith16 | Int16 => 2,
            Flip32 | Arith32 | Int32 => 4,
            _ => 1,
        }
    }

    /// How many changes it considers at each position. `None` for one per token.
    pub(super) fn variants(self) -> Option<usize> {
        let orders = self.width().min(2);
        match self {
            Flip1 | Flip2 | Flip4 => Some(8),
            Flip8 | Flip16 | Flip32 => Some(1),
            Arith8 | Arith16 | Arith32 => Some(2 * MAX_DELTA as usize * orders),
            Int8 | Int16 | Int32 => Some(integer::interesting(self.width()).len() * orders),
            UserOverwrite | UserInsert | AutoOverwrite => None,
        }
    }

    /// A change to the start of `rest`, unless it does not fit or an earlier step has made it.
    pub(super) fn rewrite(self, rest: &[u8], variant: usize) -> Option<Rewrite> {
        let width = self.width();
        let old = integer::read(rest.get(..width)?, false);
        // Wide steps take each change in both byte orders.
        let (choice, big_endian) = match width {
            1 => (variant, false),
            _ => (variant >> 1, variant & 1 == 1),
        };
        match self {
            Flip1 => flip_bits(rest, variant, 1),
            Flip2 => flip_bits(rest, variant, 2),
            Flip4 => flip_bits(rest, variant, 4),
            Flip8 | Flip16 | Flip32 => Some(flipped(!old, width)),
            Arith8 | Arith16 | Arith32 => add(old, width, choice, big_endian),
            Int8 | Int16 | Int32 => set_interesting(old, width, choice, big_endian),
            UserOverwrite | UserInsert | AutoOverwrite => None,
        }
    }
}

fn flipped(bits: u64, width: usize) -> Rewrite {
    Rewrite {
        width,
        bits,
        value: None,
        big_endian: false,
    }
}

fn flip_bits(rest: &[u8], first: usize, count: usize) -> Option<Rewrite> {
    let width = (first + count).div_ceil(8);
    let flips = ((1 << count) - 1) << (8 * width - first - count);
    let old = integer::read(rest.get(..width)?, false);
    Some(flipped(old ^ integer::swap(flips, width), width))
}

fn add(old: u64, width: usize, choice: usize, big_endian: bool) -> Option<Rewrite> {
    let amount = (choice as i64 >> 1) + 1;
    let delta = if choice & 1 == 0 { amount } else { -amount };
    let before = reorder(old, width, big_endian);
    let after = before.wrapping_add_signed(delta) & mask(width);
    // With no carry out of the lower half, the narrower step has done the same.
    let carries = width == 1 || (before ^ after) >> (4 * width) != 0;
    let bits = reorder(after, width, big_endian);
    (carries && !is_flip(old ^ bits)).then_some(Rewrite {
        width,
        bits,
        value: Some(delta),
        big_endian,
    })
}

fn set_interesting(old: u64, width: usize, choice: usize, big_endian: bool) -> Option<Rewrite> {
    let value = i64::from(integer::interesting(width)[choice]);
    let bits = reorder(value as u64 & mask(width), width, big_endian);
    let done = is_flip(old ^ bits)
        || is_arithmetic(old, bits, width)
        || is_interesting(old, bits, width, big_endian);
    (!done).then_some(Rewrite {
        width,
        bits,
        value: Some(value),
        big_endian,
    })
}
