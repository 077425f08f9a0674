//! Model targets, each a function from an input to its compares and whether it got through.

use super::*;
use crate::compare::{CompareKind, Operand};
use crate::rng::Rng;

fn word(input: &[u8], at: usize, width: usize) -> u64 {
    crate::mutate::integer::read(&input[at..at + width], false)
}

/// Solves from a uniform seed and from a random one, with equal compares logged and not.
#[track_caller]
fn expect_solved<const N: usize>(
    width: usize,
    sides: impl Fn(&[u8]) -> [(u64, u64); N],
    passes: impl Fn(&[u8]) -> bool,
) {
    let mut rng = Rng::new(1);
    let seeds = [[b'A'; 32], [0; 32], [(); 32].map(|()| rng.byte())];
    for (seed, logs_equal) in seeds.iter().flat_map(|seed| [(seed, false), (seed, true)]) {
        let mut has_passed = false;
        let mut logger = |input: &[u8], log: &mut Vec<Compare>| {
            has_passed |= passes(input);
            let operand = |value: u64| Operand::new(&value.to_le_bytes()[..width]);
            let compares = (0..)
                .zip(sides(input))
                .map(|(site, (left, right))| Compare {
                    site,
                    hit: 0,
                    kind: CompareKind::Integer,
                    left: operand(left),
                    right: operand(right),
                });
            *log = compares
                .filter(|it| logs_equal || it.left != it.right)
                .collect();
            Ok(())
        };
        let mut log = Vec::new();
        logger(seed, &mut log).unwrap();
        solve_branches(seed, &log, &Vec::from_iter(0..N as u32), &mut logger).unwrap();
        assert!(has_passed, "{seed:?} {logs_equal}");
    }
}

#[track_caller]
fn expect_equal(width: usize, wanted: u64, function: impl Fn(&[u8]) -> u64) {
    let value = |input: &[u8]| function(input) & crate::mutate::integer::mask(width);
    expect_solved(
        width,
        |input| [(value(input), wanted)],
        |input| value(input) == wanted,
    );
}

#[test]
fn a_linear_function_of_one_field_is_solved_in_either_byte_order() {
    expect_equal(4, 0xdead_beef, |it| word(it, 5, 4) * 0x0101_0193 + 77);
    expect_equal(4, 0x1234_5678, |it| {
        u64::from((word(it, 8, 4) as u32).swap_bytes()) * 12 + 4
    });
    expect_equal(8, 3, |it| {
        word(it, 24, 8).wrapping_mul(0x9e37_79b9_7f4a_7c15)
    });
}

#[test]
fn a_linear_function_of_two_narrow_fields_is_solved() {
    expect_equal(4, 1009 * 51_234 + 313 * 60_001, |it| {
        1009 * word(it, 2, 2) + 313 * word(it, 4, 2)
    });
    expect_equal(8, 7 * 4_000_000_000 + 1001 * 3_999_999_999, |it| {
        7 * word(it, 0, 4) + 1001 * word(it, 16, 4)
    });
}

#[test]
fn a_monotonic_function_is_solved_also_where_it_overflows_at_the_seed() {
    expect_equal(8, 123_456_789u64.pow(2) + 123_456_789, |it| {
        word(it, 4, 4).pow(2) + word(it, 4, 4)
    });
    expect_equal(4, 40_001 * 40_001, |it| word(it, 4, 4).pow(2));
    expect_equal(4, 54_321, |it| word(it, 9, 4).isqrt());
}

#[test]
fn a_bitwise_function_of_several_fields_is_solved() {
    expect_equal(4, 0, |it| {
        (word(it, 0, 4) ^ 0xcafe_f00d) | (word(it, 4, 4) ^ 0x1bad_b002) | (word(it, 12, 4) ^ 7)
    });
}

#[test]
fn a_window_on_a_computed_float_is_entered_at_either_sign() {
    for low in [1234.5f64, -0.003] {
        let value = |input: &[u8]| f64::from_bits(word(input, 8, 8)) * 3.0 + 0.25;
        let passes = |input: &[u8]| low < value(input) && value(input) < low + 1e-9;
        expect_solved(8, |input| [(value(input).to_bits(), low.to_bits())], passes);
    }
}

#[test]
fn compares_that_must_all_hold_are_solved_together_whatever_their_relations() {
    let sides = |it: &[u8]| {
        [
            (word(it, 0, 4), 0x1111_2222),
            (word(it, 8, 4) ^ 0x55, 99_999),
            (word(it, 20, 4).wrapping_sub(500_000) & 0xffff_ffff, 3),
        ]
    };
    let passes = |input: &[u8]| {
        let [first, second, third] = sides(input);
        first.0 == first.1 && second.0 == second.1 && third.0 < third.1
    };
    expect_solved(4, sides, passes);
}
