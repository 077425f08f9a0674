//! The numbers that an input spells in digits.

use std::ops::Range;

use super::integers::Values;
use crate::mutate::integer::{mask, signed};

/// Bounds the work on a huge input.
const MAX_NUMERALS: usize = 1 << 14;
const MAX_EQUAL_NUMERALS: usize = 256;
/// A longer run of digits is no field of fixed width. `format!` panics on a width over 65,535.
const MAX_PADDED_LEN: usize = 256;

pub struct Numeral {
    /// Its digits, and its minus sign if it is read with one.
    pub range: Range<usize>,
    radix: u32,
    value: u64,
    recoloured: Option<u64>,
}

/// Sorted by value.
pub struct Numerals(Vec<Numeral>);

impl Numerals {
    pub fn new(input: &[u8], coloured: &[u8], with_octal: bool) -> Self {
        let mut numerals = Vec::new();
        for radix in [10, 16, 8].into_iter().take(2 + usize::from(with_octal)) {
            let runs = digit_runs(input, radix).take(MAX_NUMERALS);
            let readings = runs.flat_map(|run| {
                let negative = radix == 10 && input[..run.start].ends_with(b"-");
                [negative.then(|| run.start - 1..run.end), Some(run)]
            });
            numerals.extend(readings.flatten().filter_map(|range| {
                Some(Numeral {
                    radix,
                    value: parse(&input[range.clone()], radix)?,
                    recoloured: parse(&coloured[range.clone()], radix),
                    range,
                })
            }));
        }
        numerals.sort_by_key(|numeral| numeral.value);
        Self(numerals)
    }

    pub fn get(&self, index: usize) -> &Numeral {
        &self.0[index]
    }

    /// The indices of the numerals that spell the operand, taken as unsigned or as signed.
    pub fn find(&self, values: Values) -> impl Iterator<Item = usize> {
        let negative = Some(signed(values.seen, values.width) as u64).filter(|&v| v != values.seen);
        let spelling = move |value: u64| {
            let first = self.0.partition_point(|numeral| numeral.value < value);
            (first..self.0.len()).take_while(move |&index| self.0[index].value == value)
        };
        let candidates = [values.seen].into_iter().chain(negative).flat_map(spelling);
        candidates.take(MAX_EQUAL_NUMERALS).filter(move |&index| {
            let recoloured = self.0[index]
                .recoloured
                .map(|value| value & mask(values.width));
            values.recoloured.is_none() || values.recoloured == recoloured
        })
    }
}

impl Numeral {
    /// The ways to write `value` here: plainly, padded to the old length, and as a negative.
    pub fn respellings(&self, input: &[u8], value: u64, width: usize) -> Vec<String> {
        let old = &input[self.range.clone()];
        // The value fits in 64 bits, so only zeros come before its last 16 hex digits.
        let is_uppercase = || old.iter().rev().take(16).any(u8::is_ascii_uppercase);
        let plain = match self.radix {
            8 => format!("{value:o}"),
            16 if is_uppercase() => format!("{value:X}"),
            16 => format!("{value:x}"),
            _ => value.to_string(),
        };
        let mut spellings = Vec::new();
        if self.radix == 10 && signed(value, width) < 0 {
            spellings.push(signed(value, width).to_string());
        }
        let may_be_padded = old.len() <= MAX_PADDED_LEN && (self.radix != 10 || old[0] == b'0');
        if may_be_padded && plain.len() < old.len() {
            spellings.push(format!("{plain:0>len$}", len = old.len()));
        }
        spellings.push(plain);
        spellings
    }
}

fn digit_runs(input: &[u8], radix: u32) -> impl Iterator<Item = Range<usize>> {
    let is_digit = move |byte: &u8| char::from(*byte).is_digit(radix);
    let mut end = 0;
    std::iter::from_fn(move || {
        let start = end + input[end..].iter().position(is_digit)?;
        end = start
            + input[start..]
                .iter()
                .take_while(|byte| is_digit(byte))
                .count();
        Some(start..end)
    })
}

fn parse(digits: &[u8], radix: u32) -> Option<u64> {
    let value = i128::from_str_radix(str::from_utf8(digits).ok()?, radix).ok()?;
    (value.unsigned_abs() <= u64::MAX.into()).then_some(value as u64)
}
