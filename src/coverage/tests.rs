//! Holds the kernel that this processor uses, and the portable one, to byte-by-byte models.

use proptest::collection::vec;
use proptest::prelude::*;

use super::kernel::{Job, Portable};
use super::trace::{Hash, HashEdges, NextHits};
use super::virgin::FirstNew;
use super::*;

/// Mostly zeros, as real traces are, and of any length.
fn trace() -> impl Strategy<Value = Vec<u8>> {
    let count = prop_oneof![1u8..=8, any::<u8>()];
    (0usize..700, vec((any::<usize>(), count), 0..24)).prop_map(|(len, hits)| {
        let mut raw = vec![0; len];
        for (at, count) in hits.into_iter().filter(|_| len > 0) {
            raw[at % len] = count;
        }
        raw
    })
}

/// A trace, and a virgin map that has seen it but for a few changes.
fn trace_and_virgin() -> impl Strategy<Value = (Vec<u8>, Vec<u8>)> {
    (trace(), vec((any::<usize>(), any::<u8>()), 0..3)).prop_map(|(mut raw, changes)| {
        let virgin = raw.iter().map(|&count| !bucket(count)).collect();
        let len = raw.len();
        for (at, count) in changes.into_iter().filter(|_| len > 0) {
            let from = at % len;
            let next_hit = (from..len).find(|&edge| count % 2 == 0 && raw[edge] != 0);
            raw[next_hit.unwrap_or(from)] = count;
        }
        (raw, virgin)
    })
}

fn model_novelty(raw: &[u8], virgin: &[u8]) -> Novelty {
    let new = raw
        .iter()
        .zip(virgin)
        .filter(|(count, unseen)| bucket(**count) & **unseen != 0);
    new.map(|(_, &unseen)| {
        if unseen == 0xff {
            Novelty::NewEdge
        } else {
            Novelty::NewCount
        }
    })
    .max()
    .unwrap_or(Novelty::None)
}

#[test]
fn buckets_start_at_afls_counts() {
    let starts = [1, 2, 3, 4, 8, 16, 32, 128];
    for count in 0..=255u8 {
        let class = starts.iter().rposition(|&start| start <= count);
        assert_eq!(bucket(count), class.map_or(0, |class| 1 << class));
    }
}

#[test]
fn every_count_in_every_lane_lands_in_its_bucket() {
    for lane in 0..BLOCK {
        for count in 1..=255u8 {
            let (mut raw, mut virgin) = ([0; BLOCK], [0xff; BLOCK]);
            raw[lane] = count;
            virgin[lane] = !bucket(count);
            assert_eq!(Virgin::from_bytes(virgin).peek(&raw), Novelty::None);
            virgin[lane] = bucket(count);
            assert_eq!(Virgin::from_bytes(virgin).peek(&raw), Novelty::NewCount);
        }
    }
}

#[test]
fn hash_is_the_first_output_of_splitmix64_for_its_increment() {
    // Word 1 holds the value 1, so the mixer sees what SplitMix64 seeded with 1 sees first.
    let mut raw = [0; 16];
    raw[8] = 1;
    assert_eq!(hash(&raw), 0x910a_2dec_8902_5cc1);
}

#[test]
fn simplified_merge_counts_a_newly_missed_edge_and_ignores_counts() {
    let mut virgin = Virgin::new(3);
    assert!(virgin.merge_simplified(&[1, 1, 0]));
    assert!(!virgin.merge_simplified(&[9, 200, 0]));
    assert!(virgin.merge_simplified(&[1, 0, 0]));
    assert!(virgin.merge_simplified(&[1, 0, 1]));
    assert!(!virgin.merge_simplified(&[1, 1, 1]));
}

#[test]
fn a_struck_edge_is_never_new() {
    let mut virgin = Virgin::new(2);
    virgin.strike(1);
    virgin.strike(7);
    assert!((1..=255).all(|count| virgin.peek(&[0, count]) == Novelty::None));
    assert_eq!(virgin.peek(&[1, 1]), Novelty::NewEdge);
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn kernels_agree((raw, virgin) in trace_and_virgin()) {
        let (raw, virgin) = (&raw[..], &virgin[..]);
        prop_assert_eq!(hash(raw), Hash(raw).run(Portable));
        prop_assert_eq!(hash_edges(raw), HashEdges(raw).run(Portable));
        let next = || NextHits { raw, from: 0 };
        prop_assert_eq!(dispatch::dispatch(next()), next().run(Portable));
        let first = || FirstNew { raw, virgin };
        prop_assert_eq!(dispatch::dispatch(first()), first().run(Portable));
    }

    #[test]
    fn hits_are_the_non_zero_bytes(raw in trace()) {
        let expected = (0..).zip(raw.iter().copied()).filter(|&(_, count)| count != 0);
        prop_assert_eq!(hits(&raw).collect::<Vec<_>>(), expected.collect::<Vec<_>>());
    }

    #[test]
    fn hashes_change_exactly_when_a_bucket_or_an_edge_does(
        mut raw in trace(), at: usize, count in prop_oneof![0u8..8, any::<u8>()]
    ) {
        raw.push(0);
        let (edge, mut other) = (at % raw.len(), raw.clone());
        other[edge] = count;
        other.extend([0; 70]);
        prop_assert_eq!(hash(&raw) == hash(&other), bucket(raw[edge]) == bucket(count));
        prop_assert_eq!(hash_edges(&raw) == hash_edges(&other), (raw[edge] == 0) == (count == 0));
    }

    #[test]
    fn merge_follows_the_model((raw, before) in trace_and_virgin()) {
        let (mut virgin, expected) = (Virgin::from_bytes(&before[..]), model_novelty(&raw, &before));
        prop_assert_eq!(virgin.peek(&raw), expected);
        prop_assert_eq!(virgin.merge(&raw), expected);
        prop_assert_eq!(virgin.generation() > 0, expected != Novelty::None);

        let after: Vec<u8> = before.iter().zip(&raw).map(|(unseen, &n)| unseen & !bucket(n)).collect();
        prop_assert_eq!(virgin.as_bytes(), &after[..]);
        let recounted = Virgin::from_bytes(after);
        prop_assert_eq!(virgin.edges_found(), recounted.edges_found());
        prop_assert_eq!(virgin.buckets_found(), recounted.buckets_found());
    }

    #[test]
    fn sweep_keeps_a_new_map_and_clears_any_other(
        (mut raw, mut virgin) in trace_and_virgin(), portable: bool
    ) {
        let len = raw.len().next_multiple_of(BLOCK);
        raw.resize(len, 0);
        virgin.resize(len, 0xff);
        let expected = model_novelty(&raw, &virgin) != Novelty::None;

        let (mut sweeper, virgin) = (Sweeper::default(), Virgin::from_bytes(virgin));
        let (mut map, mut hashes) = (raw.clone(), Vec::new());
        let is_new = if portable {
            sweeper.job(map.as_mut_slice().into(), &virgin, Some(&mut hashes)).run(Portable)
        } else {
            sweeper.sweep(map.as_mut_slice().into(), &virgin, Some(&mut hashes))
        };
        prop_assert_eq!(is_new, expected);
        prop_assert_eq!(hashes, [hash(&raw)]);
        prop_assert_eq!(map, if expected { raw } else { vec![0; len] });
    }
}
