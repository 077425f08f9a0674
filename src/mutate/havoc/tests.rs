//! Seeded properties of every operator: it keeps to its limits, and does what its name says.

use std::collections::{BTreeSet, HashMap};

use super::Operator::*;
use super::*;
use crate::batch::MAX_INPUT_LEN;
use crate::compare::{Compare, CompareKind, Operand};
use crate::mutate::Vocabulary;
use crate::mutate::integer;

const TEXT: &[u8] = br#"var a = [1, "t,(", f(x, 20)]; if (a >= 3) { <b>c</b> }"#;
const DONOR: &[u8] = b"PQRSTUVWXYZ";

/// One word in each list. The operand was compared with `left`.
fn vocabulary() -> Vocabulary {
    let mut words = Vocabulary::default();
    words.add_user([b"PROVEN".to_vec()]);
    words.promote(words.pick(User, &mut Rng::new(0)).unwrap().used_at(2));
    words.user = vec![b"USER".to_vec()];
    words.binary = vec![b"BINARY".to_vec()];
    words.learn(b"AUTO", &mut Rng::new(0));
    let compare = Compare {
        site: 0,
        hit: 0,
        kind: CompareKind::Text,
        left: Operand::new(b"var"),
        right: Operand::new(b"OPERAND"),
    };
    words.record_compares(&[compare], TEXT);
    words
}

fn context<'a>(vocabulary: &'a Vocabulary, donor: &'a [u8]) -> MutationContext<'a> {
    MutationContext {
        donor,
        vocabulary,
        min_len: 1,
        max_len: MAX_INPUT_LEN,
        only_ascii: false,
        block_classes: 3,
    }
}

/// Everything that an operator makes of an input in `tries` applications.
pub(super) fn outcomes(
    operator: Operator,
    input: &[u8],
    donor: &[u8],
    tries: usize,
) -> BTreeSet<Vec<u8>> {
    let (words, mut mutant, mut rng) = (vocabulary(), Mutant::default(), Rng::new(7));
    let attempts = (0..tries).filter_map(|_| {
        mutant.reset(input, &[]);
        let applied = operator.apply(&mut mutant, &mut rng, &context(&words, donor));
        applied.then(|| mutant.bytes().to_vec())
    });
    attempts.collect()
}

/// Random bytes, or random scraps of text.
fn random_input(len: usize, rng: &mut Rng) -> Vec<u8> {
    let is_text = rng.one_in(2);
    let byte = |_| {
        if is_text {
            TEXT[rng.below(TEXT.len())]
        } else {
            rng.byte()
        }
    };
    (0..len).map(byte).collect()
}

fn check_limits(
    operator: Operator,
    input: &[u8],
    context: &MutationContext,
    mutant: &mut Mutant,
    rng: &mut Rng,
) {
    mutant.reset(input, &[]);
    if operator.apply(mutant, rng, context) {
        let len = mutant.bytes().len();
        assert!(
            len <= context.max_len.max(input.len()),
            "{operator:?} outgrew the limit"
        );
        assert!(len > 0, "{operator:?} emptied the input");
    } else {
        assert!(
            mutant.bytes() == input,
            "{operator:?} declined, yet changed the input"
        );
    }
    let len = mutant.finish(rng, context).len();
    assert!((context.min_len..=context.max_len).contains(&len));
}

#[test]
fn every_operator_keeps_to_any_limits_on_short_inputs() {
    let (words, mut mutant, mut rng) = (vocabulary(), Mutant::default(), Rng::new(1));
    for len in (0..20).chain([33, 129, 2000]) {
        for _ in 0..40 {
            let donor = random_input(rng.below(40), &mut rng);
            let input = random_input(len, &mut rng);
            let max_len = rng.between(1, len + 12);
            let context = MutationContext {
                min_len: rng.below(max_len + 1),
                max_len,
                block_classes: rng.between(1, 3),
                ..context(&words, &donor)
            };
            for &operator in Operator::ALL {
                check_limits(operator, &input, &context, &mut mutant, &mut rng);
            }
        }
    }
}

#[test]
fn every_operator_keeps_within_the_longest_input() {
    let (words, mut mutant, mut rng) = (vocabulary(), Mutant::default(), Rng::new(2));
    let longest = &TEXT.repeat(MAX_INPUT_LEN / TEXT.len() + 1)[..MAX_INPUT_LEN];
    for spare in [0, 0, 1, 2, 5, 100] {
        for &operator in Operator::ALL {
            let context = context(&words, longest);
            check_limits(operator, &longest[spare..], &context, &mut mutant, &mut rng);
        }
    }
}

#[test]
fn an_operator_applies_exactly_when_it_is_available() {
    let (full, empty) = (vocabulary(), Vocabulary::default());
    let (mut mutant, mut rng) = (Mutant::default(), Rng::new(3));
    for context in [context(&full, TEXT), context(&empty, b"")] {
        for (index, &operator) in Operator::ALL.iter().enumerate() {
            let applies = (0..200).any(|_| {
                mutant.reset(TEXT, &[]);
                operator.apply(&mut mutant, &mut rng, &context) && mutant.bytes() != TEXT
            });
            assert_eq!(applies, operator.is_available(&context), "{operator:?}");
            assert_eq!(operator as usize, index);
        }
    }
}

/// The runs of bytes whose insertion turns `short` into `long`, each with its position.
fn insertions<'a>(short: &'a [u8], long: &'a [u8]) -> impl Iterator<Item = (usize, &'a [u8])> {
    let extra = long.len().saturating_sub(short.len());
    (0..=short.len())
        .filter(move |&at| {
            extra > 0 && long.starts_with(&short[..at]) && long.ends_with(&short[at..])
        })
        .map(move |at| (at, &long[at..at + extra]))
}

/// The old and new contents of each `width`-byte field outside which nothing differs.
fn overwrites<'a>(
    old: &'a [u8],
    new: &'a [u8],
    width: usize,
) -> impl Iterator<Item = (&'a [u8], &'a [u8])> {
    (0..(old.len() + 1).saturating_sub(width))
        .filter(move |&at| {
            old.len() == new.len()
                && old[..at] == new[..at]
                && old[at + width..] == new[at + width..]
        })
        .map(move |at| (&old[at..at + width], &new[at..at + width]))
}

fn contains(haystack: &[u8], needle: &[u8]) -> bool {
    memchr::memmem::find(haystack, needle).is_some()
}

fn sorted(bytes: &[u8]) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    bytes.sort_unstable();
    bytes
}

/// Whether `new` is something that a binary operator may make of `old`. `None` for the others.
fn is_as_named(operator: Operator, old: &[u8], new: &[u8]) -> Option<bool> {
    let integer = |widths: &[usize], rule: &dyn Fn(i64, i64, usize) -> bool| {
        widths.iter().any(|&width| {
            let read = |field, order| integer::signed(integer::read(field, order), width);
            overwrites(old, new, width).any(|(was, is)| {
                [false, true]
                    .into_iter()
                    .any(|order| rule(read(was, order), read(is, order), width))
            })
        })
    };
    let step = |was: i64, is: i64, width| integer::signed(is.wrapping_sub(was) as u64, width);
    let added = |width| {
        integer(&[width], &|was, is, width| {
            (1..=35).contains(&step(was, is, width).unsigned_abs())
        })
    };
    let negated = |widths| {
        integer(widths, &|was, is, width| {
            step(was.wrapping_neg(), is, width) == 0
        })
    };
    let interesting = |width| {
        integer(&[width], &|_, is, width| {
            integer::interesting(width).contains(&(is as i32))
        })
    };
    let inserted = |rule: &dyn Fn(&[u8]) -> bool| insertions(old, new).any(|(_, run)| rule(run));
    let deleted = |most| insertions(new, old).any(|(_, run)| run.len() <= most);
    let written = |rule: &dyn Fn(&[u8]) -> bool| {
        (1..=old.len()).any(|width| overwrites(old, new, width).any(|(_, is)| rule(is)))
    };
    let is_run = |run: &[u8]| run.iter().all(|&byte| byte == run[0]);
    Some(match operator {
        FlipBit => integer(&[1], &|was, is, _| ((was ^ is) as u8).count_ones() == 1),
        RandomByte => integer(&[1], &|was, is, _| was != is),
        InvertByte => integer(&[1], &|was, is, _| is == !was),
        IncrementByte => integer(&[1], &|was, is, _| step(was, is, 1) == 1),
        DecrementByte => integer(&[1], &|was, is, _| step(was, is, 1) == -1),
        NegateByte => negated(&[1]),
        NegateInteger => negated(&[2, 4, 8]),
        Add8 => added(1),
        Add16 => added(2),
        Add32 => added(4),
        Add64 => added(8),
        Interesting8 => interesting(1),
        Interesting16 => interesting(2),
        Interesting32 => interesting(4),
        InterestingFloat => integer(&[4, 8], &|_, is, width| {
            let value = if width == 4 {
                f64::from(f32::from_bits(is as u32))
            } else {
                f64::from_bits(is as u64)
            };
            !value.is_normal() || value.abs().log2().fract() == 0.0 || value == f64::from(f32::MAX)
        }),
        WriteLength => integer(&[1, 2, 4, 8], &|_, is, _| {
            (0..=old.len() as i64).contains(&is)
        }),
        WriteDigits => written(&|run| run.len() <= 8 && run.iter().all(u8::is_ascii_digit)),
        DeleteByte => deleted(1),
        DeleteBlock => deleted(old.len()),
        DeleteUpToHalf => deleted(old.len() / 2),
        InsertByte => inserted(&|run| run.len() == 1),
        InsertRun => inserted(&is_run),
        InsertPadding => inserted(&|run| is_run(run) && (3..=128).contains(&run.len())),
        OverwriteRun => written(&is_run),
        InsertCopy => inserted(&|run| contains(old, run)),
        OverwriteCopy => written(&|run| contains(old, run)),
        RepeatBlock => insertions(old, new).any(|(at, run)| {
            (1..=at).any(|len| run.chunks(len).all(|copy| copy == &old[at - len..at]))
        }),
        SwapBlocks | ShuffleBytes => sorted(old) == sorted(new),
        InsertDonor => inserted(&|run| contains(DONOR, run)),
        OverwriteDonor => written(&|run| contains(DONOR, run)),
        DonorTail => {
            (1..new.len()).any(|cut| old.starts_with(&new[..cut]) && DONOR.ends_with(&new[cut..]))
        }
        InsertUserToken => inserted(&|run| run == b"USER"),
        InsertAutoToken => inserted(&|run| run == b"AUTO"),
        InsertBinaryToken => inserted(&|run| run == b"BINARY"),
        InsertProvenWord => inserted(&|run| run == b"PROVEN"),
        InsertOperand => inserted(&|run| run == b"OPERAND"),
        OverwriteUserToken => written(&|run| run == b"USER"),
        OverwriteAutoToken => written(&|run| run == b"AUTO"),
        OverwriteBinaryToken => written(&|run| run == b"BINARY"),
        OverwriteProvenWord => written(&|run| run == b"PROVEN"),
        OverwriteOperand => written(&|run| run == b"OPERAND"),
        _ => return None,
    })
}

#[test]
fn every_binary_operator_does_what_its_name_says() {
    let (words, mut mutant, mut rng) = (vocabulary(), Mutant::default(), Rng::new(4));
    let tested_apart = [ChangeNumber, InterestingNumber, Interleave, ReplaceOperand];
    for &operator in Operator::ALL.iter().filter(|operator| !operator.is_text()) {
        for len in (0..12).chain([40]).cycle().take(260) {
            let input = random_input(len, &mut rng);
            mutant.reset(&input, &[]);
            if operator.apply(&mut mutant, &mut rng, &context(&words, DONOR)) {
                let verdict = is_as_named(operator, &input, mutant.bytes());
                assert!(
                    verdict.unwrap_or(tested_apart.contains(&operator)),
                    "{operator:?} made {:?} of {input:?}",
                    mutant.bytes()
                );
            }
        }
    }
}

#[test]
fn adding_reaches_every_amount_up_to_35_both_ways() {
    let expected = (65..=135)
        .filter(|&byte| byte != 100)
        .map(|byte| vec![byte]);
    assert_eq!(outcomes(Add8, &[100], b"", 2000), expected.collect());
}

#[test]
fn swapping_blocks_reaches_every_pair_of_disjoint_ranges() {
    let expected = [b"bac", b"cba", b"acb", b"bca"].map(|bytes| bytes.to_vec());
    assert_eq!(outcomes(SwapBlocks, b"abc", b"", 500), expected.into());
}

#[test]
fn a_decimal_number_is_changed_as_a_number() {
    let number = |text: Vec<u8>| {
        let digits = text
            .strip_prefix(b"x=")
            .unwrap()
            .strip_suffix(b";")
            .unwrap();
        str::from_utf8(digits).unwrap().parse::<i64>().unwrap()
    };
    let made: BTreeSet<_> = outcomes(ChangeNumber, b"x=99;", b"", 300)
        .into_iter()
        .map(number)
        .collect();
    assert!(made.is_superset(&[100, 98, 49, 198, -99].into()));
    assert!(made.len() > 20 && made.iter().all(|value| (-99..99 * 99).contains(value)));
    let extremes = numerals::INTERESTING.map(|number| format!("x={number};").into_bytes());
    assert_eq!(
        outcomes(InterestingNumber, b"x=99;", b"", 1000),
        extremes.into()
    );
    assert!(outcomes(ChangeNumber, &[b'9'; 40], b"", 100).len() > 5);
}

#[test]
fn interleaving_keeps_the_order_of_both_parents() {
    let woven = outcomes(Interleave, b"abcdefgh", DONOR, 300);
    for child in &woven {
        let (own, donated): (Vec<u8>, Vec<u8>) =
            child.iter().partition(|byte| byte.is_ascii_lowercase());
        assert!(b"abcdefgh".starts_with(&own) && DONOR.starts_with(&donated));
    }
    assert!(woven.len() > 50);
}

#[test]
fn an_operand_is_replaced_wherever_it_has_moved_to() {
    let expected = [b"..OPERAND.var".to_vec(), b"..var.OPERAND".to_vec()];
    assert_eq!(
        outcomes(ReplaceOperand, b"..var.var", b"", 100),
        expected.into()
    );
    assert!(outcomes(ReplaceOperand, b"nothing", b"", 100).is_empty());
}

#[test]
fn an_integer_operand_is_replaced_in_the_width_and_order_that_the_input_has() {
    let compare = Compare {
        site: 0,
        hit: 0,
        kind: CompareKind::Integer,
        left: Operand::new(&0xcafe_u64.to_le_bytes()),
        right: Operand::new(&0x1234_u64.to_le_bytes()),
    };
    let (mut words, mut mutant) = (Vocabulary::default(), Mutant::default());
    words.record_compares(&[compare], b"ab\x12\x34cd");
    mutant.reset(b"ab\x12\x34cd", &[]);
    assert!(ReplaceOperand.apply(&mut mutant, &mut Rng::new(0), &context(&words, b"")));
    assert_eq!(mutant.bytes(), b"ab\xca\xfecd");
}

#[test]
fn a_word_that_paid_off_returns_half_the_time_to_where_it_did() {
    let (mut words, mut mutant, mut rng) = (Vocabulary::default(), Mutant::default(), Rng::new(5));
    words.add_user([b"KEY".to_vec()]);
    mutant.reset(&[0; 1000], &[]);
    assert!(OverwriteUserToken.apply(&mut mutant, &mut rng, &context(&words, b"")));
    let paid_off = mutant.bytes().to_vec();
    words.promote(mutant.words()[0]);
    let repeats = (0..1000).filter(|_| {
        mutant.reset(&[0; 1000], &[]);
        OverwriteProvenWord.apply(&mut mutant, &mut rng, &context(&words, b""));
        mutant.bytes() == paid_off
    });
    assert!((430..570).contains(&repeats.count()));
}

#[test]
fn only_ascii_leaves_text_alone_and_turns_the_rest_into_text() {
    let (words, mut mutant) = (Vocabulary::default(), Mutant::default());
    let context = MutationContext {
        only_ascii: true,
        min_len: 400,
        ..context(&words, b"")
    };
    mutant.reset(&[TEXT, &Vec::from_iter(0..=255)].concat(), &[]);
    let text = mutant.finish(&mut Rng::new(6), &context);
    assert!(text.starts_with(TEXT) && text.len() == 400);
    assert!(text.iter().all(|byte| matches!(byte, 9..=13 | 32..=126)));
}

#[test]
fn classic_havoc_has_the_odds_of_afl() {
    // In 136ths: AFL has 17 cases, and splits two in quarters and two in halves.
    #[rustfmt::skip]
    let odds = [
        (FlipBit, 8), (Interesting8, 8), (Interesting16, 8), (Interesting32, 8), (Add8, 16),
        (Add16, 16), (Add32, 16), (RandomByte, 8), (DeleteBlock, 16), (InsertCopy, 6),
        (InsertRun, 2), (OverwriteCopy, 6), (OverwriteRun, 2), (OverwriteUserToken, 4),
        (OverwriteAutoToken, 4), (InsertUserToken, 4), (InsertAutoToken, 4),
    ];
    let (mut rng, mut drawn) = (Rng::new(8), HashMap::new());
    for _ in 0..136 * 2000 {
        *drawn
            .entry(classic::choose(&mut rng, true, true))
            .or_insert(0.0) += 1.0 / 2000.0;
    }
    assert_eq!(drawn.len(), odds.len());
    for (operator, share) in odds {
        assert!(
            (drawn[&operator] / f64::from(share) - 1.0).abs() < 0.06,
            "{operator:?}"
        );
    }
    let without_tokens = (0..5000).map(|_| classic::choose(&mut rng, false, false).name());
    assert!({ without_tokens }.all(|name| !name.contains("token")));
}

#[test]
fn classic_havoc_stacks_a_power_of_two_from_2_to_128() {
    let (words, mut mutant, mut rng) = (vocabulary(), Mutant::default(), Rng::new(9));
    let depths = (0..200).map(|_| {
        mutant.reset(TEXT, &[]);
        classic_havoc(&mut mutant, &mut rng, &context(&words, b""))
    });
    assert_eq!(
        BTreeSet::from_iter(depths),
        [2, 4, 8, 16, 32, 64, 128].into()
    );
}

#[test]
fn splicing_cuts_between_the_first_and_the_last_difference() {
    let (mut rng, mut child) = (Rng::new(10), Vec::new());
    let children = (0..100).map(|_| {
        assert!(splice(b"=abc=", b"=XYZ=tail", &mut rng, &mut child));
        String::from_utf8(child.clone()).unwrap()
    });
    assert_eq!(
        BTreeSet::from_iter(children),
        ["=XYZ=tail".into(), "=aYZ=tail".into()].into()
    );
    for twin in [&b"=abc="[..], b"=aXc=", b"XYbc=", b""] {
        assert!(!splice(b"=abc=", twin, &mut rng, &mut child));
    }
}

#[test]
fn the_manual_lists_every_operator() {
    let manual =
        std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/docs/how-it-works.md"))
            .unwrap();
    for operator in Operator::ALL {
        assert!(
            manual.contains(&format!("`{}`", operator.name())),
            "{operator:?}"
        );
    }
}
