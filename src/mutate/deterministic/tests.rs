//! Holds each step to counts worked out from AFL's rules.

use std::collections::HashSet;

use super::WalkStep::*;
use super::*;

const OPTIONS: WalkOptions = WalkOptions {
    max_len: MAX_INPUT_LEN,
    max_tokens: 200,
    no_arithmetic: false,
    only_ascii: false,
};

type Made = Vec<(WalkStep, Change, Vec<u8>)>;

/// Walks to the end, against a target whose trace hash is `trace`.
fn finish(
    mut walk: DeterministicWalk,
    limit: usize,
    words: &mut Vocabulary,
    trace: impl Fn(&[u8]) -> u64,
) -> Made {
    let (mut batch, mut rng, mut made) = (Batch::default(), Rng::new(1), Vec::new());
    while let Some(step) = walk.fill(&mut batch, limit, words, &mut rng) {
        assert!((1..=limit).contains(&batch.len()));
        let inputs = (0..batch.len()).map(|index| (index, batch.get(index)));
        made.extend(
            inputs
                .clone()
                .map(|(index, input)| (step, walk.change(index), input.to_vec())),
        );
        if walk.wants_hashes() {
            let hashes: Vec<u64> = inputs.map(|(_, input)| trace(input)).collect();
            walk.observe(&hashes, words, &mut rng);
        }
    }
    made
}

fn walk(input: &[u8], options: WalkOptions, tokens: &[&[u8]]) -> Made {
    let mut words = Vocabulary::default();
    words.add_user(tokens.iter().map(|token| token.to_vec()));
    finish(
        DeterministicWalk::new(input, 0, options),
        100,
        &mut words,
        |_| 0,
    )
}

fn count(made: &Made, step: WalkStep) -> usize {
    made.iter().filter(|made| made.0 == step).count()
}

#[test]
fn each_step_makes_as_many_inputs_of_ten_zeros_as_afl_does() {
    let made = walk(&[0; 10], OPTIONS, &[]);
    let expected = [
        (Flip1, 80),
        (Flip2, 79),
        (Flip4, 77),
        (Flip8, 10),
        (Flip16, 9),
        (Flip32, 7),
        // Of 70 results, flips gave 1 2 4 8 16 32, 3 6 12 24, 15 30 240, and 255.
        (Arith8, 10 * 56),
        // Only subtractions borrow, and a flip gave -1: 34 in each order.
        (Arith16, 9 * 68),
        (Arith32, 7 * 68),
        // 100 and 127.
        (Int8, 10 * 2),
        // -128 and 1000 in both orders; -129 and 32767, which are each other swapped.
        (Int16, 9 * 6),
        // -128, -32768 and -32769 in both orders; -129 and 2147483647; the two palindromes.
        (Int32, 7 * 10),
    ];
    assert_eq!(
        expected.map(|(step, _)| (step, count(&made, step))),
        expected
    );
    assert!(made.is_sorted_by_key(|made| made.0 as usize));
}

#[test]
fn wide_arithmetic_is_left_out_where_nothing_carries() {
    let made = walk(&[0x80; 4], OPTIONS, &[]);
    assert_eq!([count(&made, Arith16), count(&made, Arith32)], [0, 0]);
    // 0x80f0 carries from +16 to +35, but +32 flips four adjacent bits. 0xf080 never carries.
    assert_eq!(count(&walk(&[0xf0, 0x80], OPTIONS, &[]), Arith16), 19);
}

#[test]
fn inputs_too_short_for_a_step_skip_it() {
    assert!(walk(&[], OPTIONS, &[]).is_empty());
    // 8 + 7 + 5 + 1 flips, then as above.
    assert_eq!(walk(&[0], OPTIONS, &[]).len(), 21 + 56 + 2);
}

#[test]
fn no_change_to_one_byte_is_made_twice() {
    for byte in 0..=255 {
        let made = walk(&[byte], OPTIONS, &[]);
        let distinct: HashSet<u8> = made.iter().map(|made| made.2[0]).collect();
        assert_eq!(distinct.len(), made.len());
        assert!((1..=35).all(|n| distinct.contains(&byte.wrapping_add(n))
            && distinct.contains(&byte.wrapping_sub(n))));
    }
}

#[test]
fn tokens_are_written_and_inserted_wherever_they_fit_and_change_something() {
    let options = WalkOptions {
        max_len: 8,
        ..OPTIONS
    };
    let made = walk(b"abcde", options, &[b"bc", b"xyz", b"sixsix"]);
    assert_eq!(count(&made, UserOverwrite), (4 - 1) + 3);
    assert_eq!(count(&made, UserInsert), 6 + 6);
    assert_eq!(made.last().unwrap().2, b"abcdexyz");
}

#[test]
fn a_large_dictionary_is_sampled_for_overwrites_only() {
    let tokens: Vec<_> = (1000..2000_u16).map(u16::to_le_bytes).collect();
    let made = walk(
        &[0; 11],
        OPTIONS,
        &tokens.iter().map(|token| &token[..]).collect::<Vec<_>>(),
    );
    assert!((1850..2150).contains(&count(&made, UserOverwrite)));
    assert_eq!(count(&made, UserInsert), 12 * 1000);
}

#[test]
fn each_change_names_the_position_and_value_of_its_input() {
    let input = b"\xfe\xff\x00\x01az\xff\xff";
    for (step, change, made) in walk(input, OPTIONS, &[]) {
        let field = change.position..change.position + step.width();
        let [old, new] = [&input[..], &made]
            .map(|bytes| integer::read(&bytes[field.clone()], change.big_endian));
        assert_eq!(made[..field.start], input[..field.start]);
        match (step, change.value) {
            (Arith8 | Arith16 | Arith32, Some(delta)) => {
                assert_eq!(integer::signed(new.wrapping_sub(old), step.width()), delta);
            }
            (Int8 | Int16 | Int32, Some(value)) => {
                assert_eq!(integer::signed(new, step.width()), value)
            }
            (_, value) => assert!(value.is_none() && old != new),
        }
    }
}

#[test]
fn the_size_of_the_batches_does_not_change_the_walk() {
    let with_limit = |limit| {
        let walk = DeterministicWalk::new(b"some input", 0, OPTIONS);
        finish(walk, limit, &mut Vocabulary::default(), |input| {
            (&input[5..] != b"input").into()
        })
    };
    assert_eq!(with_limit(1), with_limit(4096));
}

#[test]
fn later_steps_skip_the_blocks_that_no_byte_flip_affected() {
    let visited = |len: usize, trace: fn(&[u8]) -> u64| {
        let walk = DeterministicWalk::new(&vec![0; len], 0, OPTIONS);
        let made = finish(walk, 64, &mut Vocabulary::default(), trace);
        (count(&made, Int8) / 2, count(&made, Flip16))
    };
    // The first block, the last and that of byte 70; a pair counts if either byte is in one.
    assert_eq!(visited(160, |input| input[70].into()), (24, 8 + 9 + 8));
    assert_eq!(visited(127, |input| input[70].into()), (127, 126));
    // 19 blocks of 20 is over 90%.
    let all_but_one = |input: &[u8]| (input[16..] != [0; 144]).into();
    assert_eq!(visited(160, all_but_one), (160, 159));
}

#[test]
fn bytes_that_are_checked_as_a_whole_become_auto_tokens() {
    let input = b"..IHDR..ab..IEND";
    let checks: [(usize, &[u8]); 3] = [(2, b"IHDR"), (8, b"ab"), (12, b"IEND")];
    let trace = |input: &[u8]| {
        let failed = checks
            .iter()
            .find(|(at, word)| !input[*at..].starts_with(word));
        failed.map_or(0, |&(at, _)| at as u64)
    };
    let mut words = Vocabulary::default();
    let made = finish(
        DeterministicWalk::new(input, 0, OPTIONS),
        7,
        &mut words,
        trace,
    );
    assert_eq!(words.auto.top(), [b"IHDR", b"IEND"]);
    assert_eq!(count(&made, AutoOverwrite), 2 * (13 - 1));
}

#[test]
fn a_confined_walk_keeps_to_the_flagged_bytes() {
    let walk =
        DeterministicWalk::new(&[0; 50], 0, OPTIONS).confine((0..50).map(|at| at == 20).collect());
    let made = finish(walk, 64, &mut Vocabulary::default(), |_| unreachable!());
    assert_eq!(
        [Flip1, Flip32, Arith8].map(|step| count(&made, step)),
        [8, 4, 56]
    );
    assert!(made.iter().all(|made| (17..=20).contains(&made.1.position)));
}

#[test]
fn options_leave_out_arithmetic_and_bytes_that_are_not_text() {
    let made = walk(
        &[0; 4],
        WalkOptions {
            no_arithmetic: true,
            ..OPTIONS
        },
        &[],
    );
    assert_eq!(made.len(), 32 + 31 + 29 + 4 + 3 + 1 + 4 * 2);
    let made = walk(
        b"text",
        WalkOptions {
            only_ascii: true,
            ..OPTIONS
        },
        &[b"\xff"],
    );
    assert!(
        made.len() > 100
            && made
                .iter()
                .all(|made| made.2.iter().all(|&byte| is_plain_ascii(byte)))
    );
}
