//! Operators on numbers written as text.

use std::ops::Range;

use super::syntax::find_near;
use super::{Applied, Edit, require};

/// Any number of this many digits fits in 64 bits, doubled too.
const MAX_DIGITS: usize = 18;
const MAX_RANDOM_DIGITS: usize = 8;

/// The edges of the common integer and floating-point types, and the usual notations.
#[rustfmt::skip]
pub(super) const INTERESTING: [&str; 36] = [
    "0", "1", "-1", "2", "-0", "16", "32", "64", "100", "127", "128", "-129", "255", "256", "1024",
    "32767", "-32769", "65535", "65536", "2147483647", "2147483648", "-2147483648", "4294967295",
    "4294967296", "9007199254740993", "9223372036854775807", "-9223372036854775808",
    "18446744073709551616", "0.5", "1e21", "1e-7", "1e308", "1e999", "5e-324", "0x7f", "077",
];

/// The run of digits nearest to a random place.
fn find_number(edit: &mut Edit) -> Option<Range<usize>> {
    let text = edit.mutant.bytes();
    let digit = find_near(text, edit.rng.below(text.len()), |b| b.is_ascii_digit())?;
    let is_digit = |byte: &&u8| byte.is_ascii_digit();
    let before = text[..digit].iter().rev().take(MAX_DIGITS - 1);
    let start = digit - before.take_while(is_digit).count();
    let len = text[start..].iter().take(MAX_DIGITS).take_while(is_digit);
    Some(start..start + len.count())
}

pub fn change_number(edit: &mut Edit) -> Applied {
    let digits = find_number(edit)?;
    let value = edit.mutant.bytes()[digits.clone()]
        .iter()
        .fold(0, |value, digit| value * 10 + i64::from(digit - b'0'));
    let changed = match edit.rng.below(6) {
        0 => value + 1,
        1 => value - 1,
        2 => value >> 1,
        3 => value * 2,
        4 => -value,
        _ => edit.rng.below(value.saturating_mul(value) as usize) as i64,
    };
    edit.replace(digits, decimal(changed, &mut [0; 20]))
}

pub fn interesting_number(edit: &mut Edit) -> Applied {
    let digits = find_number(edit)?;
    let number = edit.rng.pick(&INTERESTING)?;
    edit.replace(digits, number.as_bytes())
}

pub fn write_digits(edit: &mut Edit) -> Applied {
    require(edit.len() > 0)?;
    let len = edit.rng.between(1, MAX_RANDOM_DIGITS.min(edit.len()));
    let span = edit.span(len);
    edit.mutant.bytes_mut()[span].fill_with(|| b'0' + edit.rng.below(10) as u8);
    Some(())
}

fn decimal(value: i64, buffer: &mut [u8; 20]) -> &[u8] {
    let (mut rest, mut start) = (value.unsigned_abs(), buffer.len());
    while rest > 0 || start == buffer.len() {
        start -= 1;
        buffer[start] = b'0' + (rest % 10) as u8;
        rest /= 10;
    }
    if value < 0 {
        start -= 1;
        buffer[start] = b'-';
    }
    &buffer[start..]
}
