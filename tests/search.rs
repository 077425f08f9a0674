//! The search: AFL's loop, the default one, and puzzles that each need one technique.

mod common;

use std::collections::BTreeSet;
use std::path::PathBuf;

use common::*;

/// Enough for each puzzle several times over, and far too few to solve one by luck.
const PUZZLE_RUNS: &str = "30000";

fn puzzle(name: &str, toolchain: Toolchain) -> PathBuf {
    build(format!("puzzles/{name}.c"), toolchain)
}

fn solves(campaign: Campaign) -> bool {
    let campaign = campaign.flags(["-s", "1", "-E", PUZZLE_RUNS]).until_crash();
    campaign.run().expect_success();
    let solved = !campaign.instance().crashes().is_empty();
    if solved {
        campaign.expect_crashes_replay();
    }
    solved
}

fn seeded(target: PathBuf, seed: impl AsRef<[u8]>) -> Campaign {
    Campaign::unseeded(target).seed("seed", seed)
}

fn stages_run(flags: &[&str]) -> Vec<String> {
    let campaign = Campaign::new(build("persistent.c", Toolchain::Afl440))
        .flags(flags)
        .flags(["-s", "1"]);
    campaign.run().expect_success();
    campaign
        .instance()
        .stages()
        .into_iter()
        .map(|(name, _)| name)
        .collect()
}

#[test]
fn cmplog_builds_of_both_versions_solve_the_compare_puzzles() {
    let builds = [
        (Toolchain::Afl404, Toolchain::CmpLog404),
        (Toolchain::Afl440, Toolchain::CmpLog440),
    ];
    for (plain, cmplog) in builds {
        for name in ["magic64", "long_string", "decimal"] {
            let campaign = seeded(puzzle(name, plain), "size=1234 and some more")
                .flags(["--without", "library-compares", "-c"])
                .flags([puzzle(name, cmplog)]);
            assert!(solves(campaign), "{name} with {cmplog:?}");
        }
    }
}

#[test]
fn rfuzz_cc_builds_solve_the_compare_puzzles_with_no_second_binary() {
    for toolchain in [Toolchain::RfuzzGcc, Toolchain::RfuzzClang] {
        for name in ["magic64", "long_string", "decimal"] {
            let campaign = seeded(puzzle(name, toolchain), "size=1234 and some more");
            assert!(
                solves(campaign.flags(["--without", "library-compares"])),
                "{name} with {toolchain:?}"
            );
        }
    }
}

#[test]
fn l_a_undoes_a_sum_and_l_t_an_xor() {
    for (name, solving, other) in [("sum", "-l2A", "-l2T"), ("xor", "-l2T", "-l2A")] {
        let target = puzzle(name, Toolchain::RfuzzClang);
        let campaign = |level| {
            seeded(target.clone(), "size=1234 and some more")
                .flags(["--without", "equations"])
                .flags([level])
        };
        assert!(solves(campaign(solving)), "{name}");
        assert!(!solves(campaign(other)), "{name}");
    }
}

#[test]
fn a_higher_l_tries_more_places() {
    let patches = ["-l1", "-l2", "-l3"].map(|level| {
        // --only-ascii rules out colouring, which would leave just the true place.
        let campaign = seeded(puzzle("magic64", Toolchain::RfuzzClang), [b'a'; 100])
            .flags([level, "--only-ascii", "--without", "trim", "-s1", "-E5000"])
            .env("AFL_BENCH_JUST_ONE", "1");
        campaign.run().expect_success();
        campaign.instance().stage_runs("its")
    });
    assert!(
        patches.is_sorted_by(|less, more| less < more),
        "{patches:?}"
    );
}

#[test]
fn the_last_c_wins_and_a_dash_turns_compare_logging_off() {
    let campaign = || {
        seeded(
            puzzle("magic64", Toolchain::CmpLog440),
            "size=1234 and some more",
        )
    };
    assert!(solves(campaign().flags(["-c-", "-c0"])));
    assert!(!solves(campaign().flags(["-c0", "-c-"])));
}

#[test]
fn a_binary_with_no_hooks_is_soon_no_longer_run_for_its_compares() {
    let campaign = Campaign::new(build("harness.c", Toolchain::Afl440)).flags([
        "-c0",
        "--without",
        "library-compares",
        "-s1",
        "-E",
        "100000",
    ]);
    campaign.run().expect_success();
    assert!((1..=8).contains(&campaign.instance().stage_runs("its")));
}

#[test]
fn the_accelerator_gives_away_a_string_compare_in_a_plain_build() {
    let campaign = || seeded(puzzle("long_string", Toolchain::Afl440), "some text");
    assert!(solves(campaign()));
    assert!(!solves(campaign().flags(["--without", "library-compares"])));
    let program = Build::new("puzzles/long_string.c", Toolchain::Afl440)
        .file_main()
        .finish();
    assert!(solves(seeded(program, "some text").args(["@@"])));
}

#[test]
fn a_keyword_is_taken_from_the_binarys_read_only_data() {
    let campaign = || seeded(puzzle("keyword", Toolchain::Afl440), "some longer text");
    assert!(solves(campaign()));
    assert!(!solves(campaign().flags(["--without", "binary-tokens"])));
}

#[test]
fn nested_lengths_are_kept_right_through_an_insert() {
    let seed = b"\x0c\0\0\0\0\x03abc<name/><box/>";
    let campaign = || seeded(puzzle("nested_lengths", Toolchain::Afl440), seed);
    assert!(solves(campaign()));
    assert!(!solves(campaign().flags(["--without", "size-fields"])));
}

#[test]
fn a_field_that_is_read_from_the_next_record_gets_a_place_of_its_own() {
    let seed = b"\x02\0\0\0v1<body/><end/>";
    let campaign = || seeded(puzzle("short_record", Toolchain::Afl440), seed);
    assert!(solves(campaign()));
    assert!(!solves(campaign().flags(["--without", "size-fields"])));
}

#[test]
fn the_same_seed_and_run_limit_give_the_same_queue() {
    let queue = |source: &str, flags: &[&str], seed: &str| {
        let campaign = Campaign::new(build(source, Toolchain::Afl440))
            .flags(flags)
            .flags(["-E", "3000", "-t", "60000", "-s", seed]);
        campaign.run().expect_success();
        campaign.instance().contents("queue")
    };
    for source in ["persistent.c", "sound.c"] {
        for flags in [&["--classic", "-d"][..], &[]] {
            let first = queue(source, flags, "7");
            assert!(first.len() > 5);
            assert_eq!(first, queue(source, flags, "7"), "{source} {flags:?}");
            assert_ne!(first, queue(source, flags, "8"), "{source} {flags:?}");
        }
    }
}

#[test]
fn the_classic_loop_takes_afls_stages_in_order() {
    let scratch = Scratch::new();
    let dictionary = scratch.write("words", "\"zq\"\n");
    let stages = stages_run(&[
        "--classic",
        "-E",
        "20000",
        "-x",
        dictionary.to_str().unwrap(),
    ]);
    // The wide sums have nothing to do on an entry where none carries.
    let order = "flip1 flip2 flip4 flip8 flip16 flip32 arith8 int8 int16 int32 ext_UO ext_UI havoc";
    let expected: Vec<_> = order.split(' ').collect();
    let ran = stages.iter().map(String::as_str);
    assert_eq!(
        ran.filter(|name| expected.contains(name))
            .collect::<Vec<_>>(),
        expected
    );
}

#[test]
fn flags_choose_the_deterministic_and_splice_stages() {
    let has = |flags: &[&str], stage: &str| {
        stages_run(&[flags, &["-E", "12000"]].concat())
            .iter()
            .any(|name| name == stage)
    };
    assert!(has(&["-D"], "int32"));
    assert!(!has(&["-d"], "flip1"));
    assert!(!has(&["-z"], "flip1"));
    assert!(!has(&["--classic"], "splice"));
    assert!(has(&["--classic", "-d"], "splice"));
}

#[test]
fn by_default_the_deterministic_steps_wait_for_their_small_share() {
    let flips = |runs| {
        let campaign = Campaign::new(build("persistent.c", Toolchain::Afl440)).flags(["-s1", runs]);
        campaign.run().expect_success();
        campaign.instance().stage_runs("flip1")
    };
    assert_eq!(flips("-E2000"), 0);
    assert!(flips("-E40000") > 0);
}

#[test]
fn a_forced_splice_stage_runs_on_every_turn() {
    let splice_share = |flags: &[&str]| {
        let campaign = Campaign::new(build("persistent.c", Toolchain::Afl440))
            .flags(flags)
            .flags(["-s1", "-E20000"]);
        campaign.run().expect_success();
        campaign.instance().stage_runs("splice") * 100 / 20_000
    };
    assert!(splice_share(&[]) < 20);
    assert!(splice_share(&["-u"]) > 30);
}

#[test]
fn every_schedule_and_focus_finds_the_planted_crash() {
    let powers = "explore fast coe lin quad exploit rare mmopt seek".split(' ');
    let choices = powers
        .map(|power| format!("-p{power}"))
        .chain(["-Z", "-Pexploit", "-atext", "-abinary"].map(String::from));
    for choice in choices {
        assert!(
            solves(Campaign::new(build("harness.c", Toolchain::Afl440)).flags([&choice])),
            "{choice}"
        );
    }
}

#[test]
fn an_entry_that_a_plugin_refuses_does_not_come_to_win_every_draw() {
    let flags = ["-shared", "-fPIC", "-DWITH_QUEUE"];
    let library = Build::new("plugins/journal.c", Toolchain::Gcc).flags(flags);
    // The two seeds take the puzzle's only two paths.
    let campaign = Campaign::unseeded(puzzle("magic64", Toolchain::Afl440))
        .seed("unwanted", "short")
        .seed("wanted", "long enough to be compared")
        .env("AFL_CUSTOM_MUTATOR_LIBRARY", library.finish())
        .flags(["-s1", "-E10000"]);
    campaign.run().expect_success();
    let journal = std::fs::read_to_string(campaign.scratch.path("journal")).unwrap();
    let (picks, refusals) = (
        journal.matches("queue_get").count(),
        journal.matches("unwanted").count(),
    );
    assert!(
        refusals > 1 && refusals < picks * 9 / 10,
        "{refusals} of {picks}"
    );
}

#[test]
fn unstable_edges_do_not_flood_the_queue() {
    let campaign = Campaign::new(puzzle("unstable", Toolchain::Afl440)).flags(["-E", "20000"]);
    campaign
        .run()
        .expect_success()
        .expect_text("vary between runs");
    assert!(campaign.instance().stats().number("stability") < 50.0);
    let entries = campaign.instance().queue().len();
    assert!(entries <= 12, "{entries} entries");
}

#[test]
fn an_entry_whose_mutants_hang_does_not_eat_the_run() {
    let campaign = Campaign::new(puzzle("tar_pit", Toolchain::Afl440))
        .seed("pit", "T-tar-pit")
        .env("AFL_HANG_TMOUT", "1000")
        .flags(["-t", "20", "-E", "20000"]);
    campaign.run().expect_success();
    // Four in five of its mutants hang, so an even split of the runs would time out 8,000 times.
    // The split goes by time, so a busy machine makes several times as many as an idle one.
    let timeouts = campaign.instance().stats().count("total_tmout");
    assert!((1..2000).contains(&timeouts), "{timeouts} timeouts");
    let hangs: BTreeSet<u8> = campaign
        .instance()
        .contents("hangs")
        .iter()
        .map(|hang| hang[0])
        .collect();
    assert_eq!(hangs, BTreeSet::from(*b"T"));
}
