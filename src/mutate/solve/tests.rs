//! Solves compares of model targets, colouring included.

use std::convert::Infallible;

use super::*;
use crate::compare::CompareKind::{Integer, Memory, Text};
use crate::compare::Operand;
use crate::mutate::integer;
use crate::rng::Rng;

const PLAIN: SolveOptions = SolveOptions {
    level: 2,
    arithmetic: false,
    transforms: false,
};

fn compare(kind: CompareKind, left: &[u8], right: &[u8]) -> Compare {
    Compare {
        site: 1,
        hit: 0,
        kind,
        left: Operand::new(left),
        right: Operand::new(right),
    }
}

fn integers(width: usize, left: u64, right: u64) -> Compare {
    compare(
        Integer,
        &left.to_le_bytes()[..width],
        &right.to_le_bytes()[..width],
    )
}

/// Colours against a target whose trace hash is `trace`, and counts the runs.
fn coloured(
    input: &[u8],
    max_runs: usize,
    mut trace: impl FnMut(&[u8]) -> u64,
) -> (Vec<u8>, usize) {
    let mut runs = 0;
    let Ok(coloured) = colour(input, false, max_runs, &mut Rng::new(1), |batch, hashes| {
        hashes.extend((0..batch.len()).map(|index| trace(batch.get(index))));
        runs += batch.len();
        Ok::<_, Infallible>(())
    });
    (coloured, runs)
}

/// Solves for a target that takes one path on any input, and makes one compare.
fn solution(
    input: &[u8],
    colours: bool,
    options: SolveOptions,
    target: impl Fn(&[u8]) -> Compare,
) -> Solution {
    let (twin, _) = coloured(input, 100, |input| {
        input.iter().filter(|b| b"-;".contains(b)).count() as u64
    });
    let (log, twin_log) = ([target(input)], [target(&twin)]);
    let coloured = colours.then_some(LoggedRun {
        input: &twin,
        log: &twin_log,
    });
    solve(LoggedRun { input, log: &log }, coloured, options)
}

fn patched(input: &[u8], solution: &Solution) -> Vec<Vec<u8>> {
    let mut mutant = Mutant::default();
    let apply = |patch: &Patch| {
        mutant.reset(input, &[]);
        patch.apply(&mut mutant);
        mutant.bytes().to_vec()
    };
    solution.patches.iter().map(apply).collect()
}

/// Checks that one of the first few patches gives `expected`, with colouring and without.
#[track_caller]
fn expect_solved(input: &[u8], expected: &[u8], target: impl Fn(&[u8]) -> Compare) {
    for colours in [true, false] {
        let made = patched(input, &solution(input, colours, PLAIN, &target));
        let is_solved = made.iter().take(8).any(|made| made == expected);
        assert!(is_solved, "colours: {colours}, made: {made:?}");
    }
}

#[track_caller]
fn expect_solved_only_with(
    options: SolveOptions,
    input: &[u8],
    expected: &[u8],
    target: impl Fn(&[u8]) -> Compare,
) {
    let solves = |options| {
        patched(input, &solution(input, true, options, &target)).contains(&expected.to_vec())
    };
    assert_eq!([solves(PLAIN), solves(options)], [false, true]);
}

/// The number between the second byte and the semicolon.
fn number(input: &[u8], radix: u32) -> u64 {
    let digits = input[2..].split(|&byte| byte == b';').next().unwrap();
    i64::from_str_radix(str::from_utf8(digits).unwrap_or(""), radix).unwrap_or(0) as u64
}

#[test]
fn integers_of_every_width_are_solved_in_both_orders_on_either_side() {
    let (input, magic) = (b"0123456789abcdef", 0x8877_6655_4433_2211_u64);
    for width in 1..=8 {
        for big_endian in [false, true] {
            let mut expected = *input;
            integer::write(&mut expected[3..3 + width], magic, big_endian);
            let read = |input: &[u8]| integer::read(&input[3..3 + width], big_endian);
            expect_solved(input, &expected, |input| {
                integers(width, read(input), magic)
            });
            expect_solved(input, &expected, |input| {
                integers(8, magic & integer::mask(width), read(input))
            });
        }
    }
}

#[test]
fn a_sign_extended_integer_is_solved() {
    let read = |input: &[u8]| integer::signed(integer::read(&input[1..3], true), 2) as u64;
    expect_solved(b"a\xf0\x12b", b"a\xfe\xd4b", |input| {
        integers(8, read(input), -300_i64 as u64)
    });
}

#[test]
fn the_neighbours_of_a_bound_are_tried() {
    for expected in [b"ab\xe7\x03", b"ab\xe9\x03"] {
        expect_solved(b"abcd", expected, |input| {
            integers(2, integer::read(&input[2..], false), 1000)
        });
    }
}

#[test]
fn an_integer_cut_short_by_the_end_of_the_input_is_written_in_full() {
    expect_solved(b"..xy", b"..GOAL", |input| {
        integers(4, integer::read(&input[2..], false), 0x4c41_4f47)
    });
}

#[test]
fn a_128_bit_integer_is_solved_in_both_orders() {
    let (input, wanted) = (b"0123456789abcdef", b"ABCDEFGHIJKLMNOP");
    expect_solved(input, wanted, |input| compare(Integer, input, wanted));
    let reversed = |input: &[u8]| Vec::from_iter(input.iter().rev().copied());
    expect_solved(input, &reversed(wanted), |input| {
        compare(Integer, &reversed(input), wanted)
    });
}

#[test]
fn numbers_in_text_are_rewritten_at_any_length() {
    let against =
        |radix, wanted: i64| move |input: &[u8]| integers(4, number(input, radix), wanted as u64);
    expect_solved(b"n=42;", b"n=31337;", against(10, 31337));
    expect_solved(b"n=-1234;", b"n=7;", against(10, 7));
    expect_solved(b"n=42;", b"n=-500;", against(10, -500));
    expect_solved(b"n=00420;", b"n=00007;", against(10, 7));
    expect_solved(b"n=1f;", b"n=beef;", against(16, 0xbeef));
    expect_solved(b"n=1F2E;", b"n=00AB;", against(16, 0xab));
}

#[test]
fn a_very_long_run_of_zeros_is_rewritten_as_a_plain_number() {
    let (input, log) = (&vec![b'0'; 70_000][..], [integers(4, 0, 7)]);
    let solution = solve(LoggedRun { input, log: &log }, None, PLAIN);
    assert!(patched(input, &solution).contains(&b"7".to_vec()));
}

#[test]
fn a_string_is_replaced_by_a_longer_or_shorter_one() {
    let against = |wanted: &'static [u8]| move |input: &[u8]| compare(Text, &input[2..7], wanted);
    expect_solved(
        b"k=value;",
        b"k=a much longer value;",
        against(b"a much longer value\0junk"),
    );
    expect_solved(b"k=value;", b"k=no;", against(b"no"));
    expect_solved(b"k=value;", b"k=no\0ue;", against(b"no"));
}

#[test]
fn memory_is_overwritten_even_when_more_was_logged_than_compared() {
    expect_solved(b"..abcd..", b"..\0\x01\0\x02..", |input| {
        compare(Memory, &input[2..6], b"\0\x01\0\x02")
    });
    let padded = |bytes: &[u8], junk: u8| [bytes, &[junk; 32]].concat();
    expect_solved(b"..abcd..", b"..IHDR..", |input| {
        compare(
            Memory,
            &padded(&input[2..6], 0xaa),
            &padded(b"IHDR\0IEND", 0xbb),
        )
    });
}

#[test]
fn a_string_compared_in_another_case_is_solved() {
    expect_solved(b"a hello b", b"a select b", |input| {
        compare(Text, &input[2..7].to_ascii_uppercase(), b"SELECT")
    });
}

#[test]
fn arithmetic_on_the_input_is_undone_when_asked() {
    let options = SolveOptions {
        arithmetic: true,
        ..PLAIN
    };
    expect_solved_only_with(options, b"..abcd..", b"..\0\0\x10\0..", |input| {
        integers(4, integer::read(&input[2..6], true) + 0x111, 0x1111)
    });
    expect_solved_only_with(options, b"..mnopq..", b"..HAL90..", |input| {
        compare(
            Memory,
            &Vec::from_iter(input[2..7].iter().map(|byte| byte + 100)),
            b"\xac\xa5\xb0\x9d\x94",
        )
    });
}

#[test]
fn encodings_are_undone_when_asked() {
    let options = SolveOptions {
        transforms: true,
        ..PLAIN
    };
    expect_solved_only_with(options, b"..abcd..", b"..\x0f\x0f\x0f\x0f..", |input| {
        integers(
            4,
            integer::read(&input[2..6], false) ^ 0x5555_5555,
            0x5a5a_5a5a,
        )
    });
    expect_solved_only_with(options, b"n=644;", b"n=4755;", |input| {
        integers(4, number(input, 8), 0o4755)
    });
    let unhex = |input: &[u8]| (number(input, 16) as u32).to_be_bytes();
    expect_solved_only_with(options, b"n=1a2b3c4d;", b"n=474f414c;", |input| {
        compare(Memory, &unhex(input), b"GOAL")
    });
    for (input, expected) in [
        (&b"<aGVsbG8h>"[..], &b"<c2VjcmV0>"[..]),
        (b"h\0e\0l\0l\0o\0!\0", b"s\0e\0c\0r\0e\0t\0"),
    ] {
        let log = [compare(Text, b"hello!", b"secret")];
        assert_eq!(
            patched(input, &solve(LoggedRun { input, log: &log }, None, options))[0],
            expected
        );
    }
}

#[test]
fn colouring_picks_the_one_true_place_among_equal_bytes() {
    let input = [0; 4000];
    let target = |input: &[u8]| integers(4, integer::read(&input[3000..3004], false), 0xdead_beef);
    let solution = solution(&input, true, PLAIN, target);
    assert_eq!(solution.patches.len(), 3);
    assert_eq!(
        patched(&input, &solution)[0][3000..3004],
        0xdead_beef_u32.to_le_bytes()
    );
    assert_eq!(solution.tokens, [0xdead_beef_u32.to_le_bytes()]);
}

#[test]
fn patches_are_distinct_bounded_for_each_site_and_the_surest_first() {
    let input = [&[1; 500][..], b"rare"].concat();
    let mut log: Vec<_> = (0..200).map(|wanted| integers(4, 1, wanted)).collect();
    log.push(Compare {
        site: 2,
        ..compare(Memory, b"rare", b"GOAL")
    });
    let solution = solve(
        LoggedRun {
            input: &input,
            log: &log,
        },
        None,
        PLAIN,
    );
    let made = patched(&input, &solution);
    assert!(made[0].ends_with(b"GOAL"));
    assert_eq!(made.iter().collect::<HashSet<_>>().len(), made.len());
    assert_eq!(
        solution
            .patches
            .iter()
            .filter(|patch| patch.site == 1)
            .count(),
        96
    );
    assert_eq!(solution.tokens, [b"GOAL"]);
}

#[test]
fn a_flood_of_compares_is_cut_short_without_starving_a_quiet_site() {
    let input = [&Vec::from_iter((0..4000).map(|at| at as u8))[..], b"rare"].concat();
    let flood = (0..100 * 256).map(|index: u32| Compare {
        site: index >> 8,
        hit: index as u8,
        ..integers(
            2,
            u64::from(index & 0x7f) * 0x101 + 0x100,
            (index + 0x8000).into(),
        )
    });
    let last = Compare {
        site: 999,
        ..compare(Memory, b"rare", b"GOAL")
    };
    let log: Vec<_> = flood.chain([last]).collect();
    let patches = solve(
        LoggedRun {
            input: &input,
            log: &log,
        },
        None,
        PLAIN,
    )
    .patches;
    assert!(patches.iter().any(|patch| patch.bytes == b"GOAL"));
    let mut reached: Vec<_> = patches.iter().map(|patch| patch.site).collect();
    reached.sort_unstable();
    reached.dedup();
    assert!(reached.len() > 90, "{reached:?}");
}

#[test]
fn any_log_gives_patches_that_change_the_input_within_its_bounds() {
    let mut rng = Rng::new(2);
    let options = SolveOptions {
        level: 3,
        arithmetic: true,
        transforms: true,
    };
    for _ in 0..400 {
        let kinds = [Integer, Memory, Text].map(|kind| (kind, rng.below(34)));
        let mut bytes = |len| Vec::from_iter((0..len).map(|_| b"\0\xff-1aF"[rng.below(6)]));
        let len = kinds[1].1;
        let [input, twin] = [bytes(len), bytes(len)];
        let [log, twin_log] = [0, 1].map(|extra| {
            kinds.map(|(kind, len)| compare(kind, &bytes(len / 4 + extra * (len & 1)), &bytes(len)))
        });
        let coloured = LoggedRun {
            input: &twin,
            log: &twin_log,
        };
        for coloured in [None, Some(coloured)] {
            let solution = solve(
                LoggedRun {
                    input: &input,
                    log: &log,
                },
                coloured,
                options,
            );
            assert!(patched(&input, &solution).iter().all(|made| *made != input));
        }
    }
}

#[test]
fn colouring_changes_every_byte_but_those_that_steer_the_path() {
    let input: Vec<u8> = (0..=255).collect();
    let (twin, runs) = coloured(&input, 512, |input| {
        u64::from(input[9]) << 8 | u64::from(input[200])
    });
    assert_eq!(
        Vec::from_iter((0..256).filter(|&at| twin[at] == input[at])),
        [9, 200]
    );
    assert!(runs < 50, "{runs}");
    assert!(twin[48..58].iter().all(u8::is_ascii_digit));
}

#[test]
fn colouring_keeps_the_trace_when_changes_are_harmless_only_apart() {
    let trace = |input: &[u8]| u64::from(input[0] != 0 && input[15] != 0);
    let (twin, _) = coloured(&[0; 16], 100, trace);
    assert_eq!(trace(&twin), 0);
    assert_ne!(twin, [0; 16]);
}

#[test]
fn colouring_keeps_to_its_budget_and_gives_up_on_an_unstable_target() {
    let (_, runs) = coloured(&[0; 5000], 100, xxhash_rust::xxh3::xxh3_64);
    assert_eq!(runs, 100);
    let mut clock = 0;
    let unstable = |_: &[u8]| {
        clock += 1;
        clock
    };
    assert_eq!(coloured(b"input", 100, unstable), (b"input".to_vec(), 2));
}
