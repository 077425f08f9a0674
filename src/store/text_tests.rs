//! Seeded property tests of the formats that the store writes and parses.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::envelope::{Envelope, EnvelopeError};
use super::names::{Name, NameStyle, NameSuffix, Origin, Step};
use super::plot::{self, PlotRow};
use super::stats;
use crate::status::Snapshot;

const AFL_STATS: &str = "start_time        : 1000\nlast_update       : 1090\n\
    execs_done        : 5000\npaths_total       : 12\nunique_crashes    : 3\n\
    stability         : 50.00%\nbitmap_cvg        : 25.00%\nlast_path         : 1080\n";

fn style(portable: bool) -> NameStyle {
    let extension = None;
    NameStyle {
        portable,
        extension,
    }
}

fn mutation(stage: &str, step: Step) -> Origin<'_> {
    Origin::Find(super::Lineage {
        source: super::Source::Mutation {
            partner: None,
            step,
        },
        parent: 7,
        stage: stage.into(),
        time_ms: 1500,
        execs: 90,
    })
}

#[test]
fn names_are_those_of_afl() {
    let (pos, value, big_endian) = (4, Some(-3), true);
    let origin = mutation(
        "arith16",
        Step::At {
            pos,
            value,
            big_endian,
        },
    );
    assert_eq!(
        style(false).entry(12, &origin, NameSuffix::NewEdge),
        "id:000012,src:000007,time:1500,execs:90,op:arith16,pos:4,val:be:-3,+cov"
    );
    assert_eq!(
        style(false).finding(0, Some(6), &origin),
        "id:000000,sig:06,src:000007,time:1500,execs:90,op:arith16,rep:1"
    );
    let name = OsStr::new("id:000003,time:0,execs:0,orig:my seed.png");
    let with_extension = NameStyle {
        portable: true,
        extension: Some("png".into()),
    };
    assert_eq!(
        with_extension.entry(1, &Origin::Seed { name }, NameSuffix::Plain),
        "id_000001,time_0,execs_0,orig_my_seed.png"
    );
}

#[test]
fn an_import_has_a_peer_and_no_parent() {
    let name = Name::parse(OsStr::new("id:000009,sync:second_one,src:000002,+cov"));
    assert_eq!(name.peer.as_deref(), Some("second_one"));
    assert_eq!((name.id, name.parent, name.new_edge), (Some(9), None, true));
}

#[test]
fn the_old_keys_of_afl_are_read() {
    let status = stats::parse(AFL_STATS).unwrap();
    assert_eq!(status.timing.run_time_ms, 90_000);
    assert_eq!(status.timing.last_find, 1080);
    assert_eq!((status.queue.count, status.findings.saved_crashes), (12, 3));
    assert_eq!(status.coverage.edges_found, 16384);
    assert_eq!(status.coverage.unstable_edges, 8192);
}

#[test]
fn the_plot_of_afl_gets_relative_times_and_loses_a_torn_row() {
    let text = "# unix_time, cycles_done\n1000, 0, 0, 1, 1, 1, 0.01%, 0, 0, 1, 50.5\n\
        1007, 1, 2, 3, 0, 0, 0.02%, 1, 0, 2, 60.0\n1012, 1, 2, 3, 0, 0, 0.02%, 1, 0, 2, 6";
    let rows = plot::parse(&plot::normalise(text));
    let seen: Vec<_> = rows.iter().map(|row| (row.seconds, row.entries)).collect();
    assert_eq!(seen, [(0, 1), (7, 3)]);
}

/// Text with the keys and separators of the formats, and hostile values.
fn plausible_text() -> impl Strategy<Value = String> {
    let key = "(start_time|last_update|run_time|time_wo_finds|stability|bitmap_cvg|execs_done)";
    let value = "(-?[0-9]{1,21}|NaN|inf|1e308|.{0,4})%?";
    let line = format!("({key} : {value}|({value}, ){{10,15}}1|# unix_time)\n");
    vec(proptest::string::string_regex(&line).unwrap(), 0..12).prop_map(|lines| lines.concat())
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_find_is_named_so_that_wrappers_can_read_it(
        id: u32, depth: u32, portable: bool, stage in "(orig|[,:/ ]|.){0,200}",
    ) {
        let origin = mutation(&stage, Step::Stacked(depth));
        let entry = style(portable).entry(id, &origin, NameSuffix::NewEdge);
        let crash = style(portable).finding(id, Some(11), &origin);
        for name in [&entry, &crash] {
            let (text, parsed) = (name.to_str().unwrap(), Name::parse(name));
            prop_assert!(text.len() <= 255 && !text.contains('/') && !text.contains("orig"));
            prop_assert_eq!(text.contains(':'), !portable);
            prop_assert_eq!((parsed.id, parsed.parent), (Some(id), Some(7)));
            prop_assert_eq!((parsed.time_ms, parsed.execs), (Some(1500), Some(90)));
        }
        prop_assert!(Name::parse(&entry).new_edge);
        prop_assert_eq!(Name::parse(&crash).signal, Some(11));
        prop_assert_eq!(crash.to_str().unwrap().split(',').count(), 7);
    }

    #[test]
    fn any_seed_gets_a_legal_name(id: u32, portable: bool, raw in vec(any::<u8>(), 0..=255)) {
        let origin = Origin::Seed { name: OsStr::from_bytes(&raw) };
        let name = style(portable).entry(id, &origin, NameSuffix::Plain);
        prop_assert!(name.len() <= 255);
        prop_assert!(name.as_bytes().iter().all(|&byte| byte > b' ' && byte != b'/'));
        let parsed = Name::parse(&name);
        prop_assert!(parsed.id == Some(id) && parsed.seed.is_some());
    }

    #[test]
    fn a_name_without_an_id_says_nothing(
        text in "(id[:_])?([0-9]{0,12}|,(sig|src|op|orig|sync)[:_]|.){0,12}", tail: Vec<u8>,
    ) {
        let parsed = Name::parse(&OsString::from_vec([text.into_bytes(), tail].concat()));
        prop_assert!(parsed.id.is_some() || parsed == Name::default());
    }

    #[test]
    fn stats_are_inert_and_read_back(
        text in "([\"$`\\\\\n\x1b<>']|: |.){0,40}", runs in 0..1u64 << 53, entries: u32,
    ) {
        let mut status = Snapshot { banner: text.clone(), ..Snapshot::default() };
        status.target.fallback_reason = Some(text.clone());
        (status.runs.total, status.queue.count) = (runs, entries);
        let rendered = stats::render(&status, &text);
        prop_assert_eq!(rendered.lines().count(), stats::render(&status, "").lines().count());
        for line in rendered.lines() {
            prop_assert_eq!(line.matches(": ").count(), 1);
            prop_assert!(!line.contains(|c: char| "\"$`\\<>".contains(c) || c.is_control()));
        }
        let parsed = stats::parse(&rendered).unwrap();
        prop_assert_eq!((parsed.runs.total, parsed.queue.count), (runs, entries));
    }

    #[test]
    fn hostile_stats_give_figures_that_can_be_written_again(text in plausible_text()) {
        let status = stats::parse(&format!("{AFL_STATS}{text}")).unwrap_or_default();
        prop_assert!(status.runs.per_second.is_finite());
        let again = stats::parse(&stats::render(&status, "")).unwrap();
        prop_assert_eq!(again.runs.total, status.runs.total);
        prop_assert_eq!(plot::parse(&PlotRow::of(&status).render()).len(), 1);
    }

    #[test]
    fn a_normalised_plot_stays_as_it_is(text in plausible_text()) {
        let normal = plot::normalise(&text);
        prop_assert_eq!(plot::normalise(&normal), normal);
    }

    #[test]
    fn state_is_refused_after_any_cut_or_flip(
        target: u64, content: Vec<u8>, place: prop::sample::Index, bit in 0..8,
    ) {
        let envelope = Envelope { target, content: &content };
        let mut bytes = envelope.seal();
        prop_assert_eq!(Envelope::open(&bytes), Ok(envelope));
        let place = place.index(bytes.len());
        prop_assert_eq!(Envelope::open(&bytes[..place]), Err(EnvelopeError::Damaged));
        bytes[place] ^= 1u8 << bit;
        prop_assert!(Envelope::open(&bytes).is_err());
    }
}
