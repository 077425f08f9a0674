//! Finds the fields of model formats, and keeps them right through mutations.

use std::collections::BTreeSet;
use std::convert::Infallible;

use super::*;
use crate::mutate::{Mutant, MutationContext, Operator, Vocabulary, find_size_fields};
use crate::rng::Rng;

/// A parser, which notes an edge for each step that it gets through.
type Parser = fn(&[u8], &mut BTreeSet<usize>) -> Option<()>;

fn edges(parser: Parser, input: &[u8]) -> BTreeSet<usize> {
    let mut edges = BTreeSet::from([usize::MAX]);
    parser(input, &mut edges);
    edges
}

/// The fields found, by position, and how many runs that took.
fn discover(parser: Parser, input: &[u8], max_runs: usize) -> (Vec<SizeField>, usize) {
    let (own, mut runs) = (edges(parser, input), 0);
    let Ok(mut fields) = find_size_fields(input, own.len(), max_runs, |other| {
        runs += 1;
        Ok::<_, Infallible>(Some(edges(parser, other).intersection(&own).count()))
    });
    fields.sort_by_key(|field| field.position);
    (fields, runs)
}

fn field(position: u32, width: u8, big_endian: bool, counted: Range<u32>) -> SizeField {
    SizeField {
        position,
        width,
        big_endian,
        start: counted.start,
        end: counted.end,
    }
}

/// Records of a tag, a big-endian 16-bit length and data. Those tagged `{` hold more records.
fn records(mut input: &[u8], edges: &mut BTreeSet<usize>) -> Option<()> {
    while let [tag, high, low, rest @ ..] = input {
        let (data, next) = rest.split_at_checked(usize::from(*high) << 8 | usize::from(*low))?;
        edges.insert(usize::from(*tag));
        if *tag == b'{' {
            records(data, edges);
        }
        input = next;
    }
    Some(())
}

const RECORDS: &[u8] = b"x\0\x03abc{\0\x0by\0\x02dez\0\x03fghw\0\x01i";

/// Three little-endian 32-bit lengths, each of which must be exactly that of the rest.
fn strict(mut input: &[u8], edges: &mut BTreeSet<usize>) -> Option<()> {
    for depth in 0..3 {
        let (len, rest) = input.split_at_checked(4)?;
        input = Some(rest).filter(|rest| integer::read(len, false) == rest.len() as u64)?;
        edges.insert(depth);
    }
    edges.extend(10..20);
    Some(())
}

/// A table of two little-endian 16-bit offsets, each of which must point at its own mark.
fn table(input: &[u8], edges: &mut BTreeSet<usize>) -> Option<()> {
    for (slot, mark) in [(2, b'P'), (4, b'Q')] {
        let offset = integer::read(input.get(slot..slot + 2)?, false) as usize;
        if input.get(offset) == Some(&mark) {
            edges.insert(slot);
        }
    }
    Some(())
}

#[test]
fn lengths_are_found_in_a_row_and_inside_one_another() {
    let expected = [
        (1, 3..6),
        (7, 9..20),
        (10, 12..14),
        (15, 17..20),
        (21, 23..24),
    ];
    let (fields, runs) = discover(records, RECORDS, 1000);
    assert_eq!(
        fields,
        expected.map(|(at, counted)| field(at, 2, true, counted))
    );
    assert!(runs < 40, "{runs}");
}

#[test]
fn lengths_that_can_only_grow_together_are_found() {
    let (fields, _) = discover(strict, b"\x0d\0\0\0\x09\0\0\0\x05\0\0\0hello", 1000);
    assert_eq!(fields, [0, 4, 8].map(|at| field(at, 4, false, at + 4..17)));
}

#[test]
fn a_length_whose_lowest_byte_is_full_is_found() {
    let prefixed: Parser = |input, edges| {
        let len = u16::from_le_bytes(*input.first_chunk()?);
        edges.insert((*input.get(2 + usize::from(len))?).into());
        Some(())
    };
    for len in [255, 511] {
        let input = [&u16::to_le_bytes(len as u16)[..], &vec![b'.'; len], b"!"].concat();
        let (fields, _) = discover(prefixed, &input, 1000);
        assert_eq!(fields, [field(0, 2, false, 2..2 + len as u32)]);
    }
}

#[test]
fn offsets_are_found() {
    let (fields, _) = discover(table, b"TB\x09\0\x0e\0...P....Q..", 1000);
    assert_eq!(
        fields,
        [field(2, 2, false, 0..9), field(4, 2, false, 0..14)]
    );
}

#[test]
fn a_one_byte_length_is_found() {
    let pascal: Parser = |input, edges| {
        edges.insert((*input.get(2 + usize::from(*input.get(1)?))?).into());
        Some(())
    };
    assert_eq!(
        discover(pascal, b"s\x04name!", 1000).0,
        [field(1, 1, false, 2..6)]
    );
}

#[test]
fn a_small_number_that_is_no_size_is_not_taken_for_one() {
    let version: Parser = |input, edges| (input.get(..2)? == [0, 3]).then(|| edges.extend(0..9));
    assert_eq!(discover(version, b"\0\x03 and\x02more", 1000).0, []);
}

#[test]
fn the_search_keeps_to_its_budget_and_keeps_what_it_has() {
    let (fields, runs) = discover(records, RECORDS, 3);
    assert_eq!((fields, runs), (vec![field(1, 2, true, 3..6)], 3));
}

#[test]
fn nested_lengths_follow_any_inserts_and_deletes_in_their_data() {
    let input = [b"\x6c\0\0\0\x68\0\0\0\x64\0\0\0", &[b'.'; 100][..]].concat();
    let fields = [0, 4, 8].map(|at| field(at, 4, false, at + 4..112));
    let (mut mutant, mut rng) = (Mutant::default(), Rng::new(1));
    for _ in 0..500 {
        mutant.reset(&input, &fields);
        for _ in 0..5 {
            let at = rng.between(12, mutant.len());
            let removed = at..rng.between(at, mutant.len());
            assert!(mutant.replace(removed, &[b'+'; 300][..rng.below(300)], 10_000));
        }
        mutant.repair_size_fields();
        assert!(edges(strict, mutant.bytes()).contains(&10));
    }
}

#[test]
fn a_field_moves_with_its_record_and_is_dropped_when_torn() {
    let (mut mutant, fields) = (Mutant::default(), [field(1, 2, true, 3..6)]);
    mutant.reset(RECORDS, &fields);
    mutant.open(0, 2).fill(b'+');
    mutant.delete(6..10);
    mutant.repair_size_fields();
    assert!(mutant.bytes().starts_with(b"++x\0\x01a\x0b"));
    assert_eq!(
        Vec::from_iter(mutant.size_fields()),
        [field(3, 2, true, 5..6)]
    );
    mutant.delete(4..5);
    assert_eq!(mutant.size_fields().count(), 0);
}

#[test]
fn fields_stay_within_the_input_under_any_stack_of_operators() {
    let (fields, _) = discover(records, RECORDS, 1000);
    let (vocabulary, mut mutant, mut rng) = (Vocabulary::default(), Mutant::default(), Rng::new(2));
    for _ in 0..3000 {
        let context = MutationContext {
            donor: RECORDS,
            vocabulary: &vocabulary,
            min_len: 1,
            max_len: rng.between(1, 60),
            only_ascii: false,
            block_classes: 1,
        };
        mutant.reset(RECORDS, &fields);
        for _ in 0..8 {
            rng.pick(Operator::ALL)
                .unwrap()
                .apply(&mut mutant, &mut rng, &context);
        }
        let len = mutant.finish(&mut rng, &context).len();
        for field in mutant.size_fields() {
            assert!(
                field.bytes().end <= len && field.start <= field.end && field.end as usize <= len
            );
        }
    }
}
