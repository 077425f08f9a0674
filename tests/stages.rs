//! Faults that need one stage or rule each: distance, repetition, stack depth, templates, longer
//! timeouts and shorter entries.

mod common;

use std::collections::BTreeSet;
use std::path::PathBuf;

use common::*;

/// That stage sometimes overflows the stack first.
const WITHOUT_REPETITION: [&str; 4] = ["-t", "10000", "--without", "repetition"];

fn gradual(fault: &str, toolchain: Toolchain, seed: &str) -> Campaign {
    let campaign = Campaign::unseeded(build("puzzles/gradual.c", toolchain));
    campaign.seed("seed", seed).args([fault])
}

fn costly(part: &str, seed: impl AsRef<[u8]>) -> Campaign {
    let campaign = Campaign::unseeded(build("puzzles/costly.c", Toolchain::Afl440));
    campaign.seed("seed", seed).args([part])
}

/// The name of the first crash.
#[track_caller]
fn first_crash(campaign: Campaign) -> String {
    let campaign = campaign.until_crash();
    campaign.run().expect_success();
    campaign.expect_crashes_replay();
    name_of(campaign.instance().crashes().first().expect("a crash"))
}

fn has_run(campaign: &Campaign, stage: &str) -> bool {
    let instance = campaign.instance();
    instance.try_status().is_some() && instance.stage_runs(stage) > 0
}

fn pattern(target: Toolchain, logger: Toolchain) -> Campaign {
    let logger: PathBuf = build("puzzles/gradual.c", logger);
    let campaign = gradual("pattern", target, &"A".repeat(40));
    campaign.flags(["-t", "10000", "-c"]).flags([logger])
}

#[test]
fn distance_leads_to_forty_bytes_that_only_their_sum_tells_of() {
    for (target, logger) in [
        (Toolchain::Afl440, Toolchain::CmpLog440),
        (Toolchain::RfuzzClang, Toolchain::RfuzzClang),
    ] {
        let campaign = pattern(target, logger).flags(["-r0"]);
        let campaign = campaign.flags(["-s", "1", "-E", "3000000"]).until_crash();
        campaign.run().expect_success();
        let crashes = campaign.instance().crashes();
        assert!(name_of(&crashes[0]).contains("op:distance"), "{crashes:?}");
        assert!(campaign.instance().queue().len() < 20);
    }
}

#[test]
fn r_says_when_distances_begin_to_count() {
    let starts = |flags: &[&str]| {
        let campaign = pattern(Toolchain::RfuzzClang, Toolchain::RfuzzClang);
        let campaign = campaign.flags(["-s", "1", "-E", "5000"]).flags(flags);
        campaign.run().expect_success();
        has_run(&campaign, "distance")
    };
    assert!(starts(&["-r", "0"]));
    assert!(!starts(&["-r", "3600"]));
    assert!(!starts(&["-r", "0", "--without", "distance"]));
    for when in ["1", "-1"] {
        let campaign = pattern(Toolchain::RfuzzClang, Toolchain::RfuzzClang).flags(["-r", when]);
        (campaign.spawn()).wait_until("the distance stage", || has_run(&campaign, "distance"));
    }
    let campaign = pattern(Toolchain::RfuzzClang, Toolchain::RfuzzClang).flags(["-r", "-2"]);
    campaign.run().expect_code(1).expect_text("or -1");
}

#[test]
fn repetition_makes_a_name_too_long_for_its_buffer() {
    let campaign = gradual("name", Toolchain::Afl440, "name=ab;");
    let name = first_crash(campaign.flags(["-s", "1", "-E", "20000", "-t", "10000"]));
    assert!(name.contains("op:repetition"), "{name}");
}

#[test]
fn a_recursion_is_deepened_until_the_stack_overflows() {
    let campaign = gradual("recursion", Toolchain::Afl440, "([x").flags(WITHOUT_REPETITION);
    let name = first_crash(campaign);
    assert!(
        name.contains("sig:11") && name.contains("op:stack_depth"),
        "{name}"
    );
}

#[test]
fn a_persistent_loop_has_its_stack_measured_too() {
    let campaign = Campaign::unseeded(build("puzzles/recursive.c", Toolchain::Afl440));
    let name = first_crash(campaign.seed("seed", "([x").flags(WITHOUT_REPETITION));
    assert!(name.contains("op:stack_depth"), "{name}");
}

#[test]
fn text_entries_are_generalized_and_recombined_and_binary_ones_are_not() {
    let stages = |seed: &[u8], flags: &[&str]| {
        let campaign = Campaign::unseeded(build("tools/lexer.c", Toolchain::Afl440));
        let campaign = campaign
            .seed("seed", seed)
            .flags(["-s", "1", "-E", "10000"]);
        let campaign = campaign.flags(flags);
        campaign.run().expect_success();
        ["generalize", "recombine"].map(|stage| has_run(&campaign, stage))
    };
    let text = b"a = f(1, b); c = [2, 3];";
    assert_eq!(stages(text, &[]), [true; 2]);
    assert_eq!(stages(text, &["--without", "grimoire"]), [false; 2]);
    assert_eq!(stages(text, &["-a", "binary"]), [false; 2]);
}

#[test]
fn the_mutants_of_a_slow_find_get_a_longer_timeout() {
    let campaign = costly("slow", "aa").env("AFL_HANG_TMOUT", "10000");
    let campaign = campaign.until_crash();
    campaign.run().expect_success();
    assert!(!campaign.instance().crashes().is_empty());
}

#[test]
fn an_entry_whose_edges_vary_only_after_its_calibration_is_trimmed() {
    let campaign = costly("unstable", [b'K'; 1024]).flags(["-s", "1", "-E", "1500"]);
    let counter = campaign.seeds().with_file_name("runs");
    let campaign = campaign.args([counter]);
    let campaign = campaign.flags(["--no-accel", "--without", "reduce"]);
    campaign.run().expect_success();
    let instance = campaign.instance();
    assert!(instance.stats().number("stability") < 100.0);
    assert!(instance.contents("queue")[0].len() <= 256);
}

#[test]
fn a_shorter_mutant_with_the_same_coverage_replaces_its_entry() {
    let seed_after = |flags: &[&str]| {
        let campaign = costly("last", "xxok").flags(["-s", "1", "-E", "30000"]);
        let campaign = campaign.flags(flags);
        campaign.run().expect_success();
        assert_eq!(
            std::fs::read(campaign.seeds().join("seed")).unwrap(),
            b"xxok"
        );
        campaign.instance().contents("queue").remove(0)
    };
    assert_eq!(seed_after(&[]), b"ok");
    assert_eq!(seed_after(&["--without", "reduce"]), b"xxok");
}

#[test]
fn two_bugs_on_the_same_edges_are_both_saved_and_only_once() {
    for flags in [&[][..], &["-fsanitize=address"]] {
        let target =
            Build::new("puzzles/same_edges.c", Toolchain::Afl440).flags(flags.iter().copied());
        let target = target.finish();
        let limits = ["-s", "1", "-E", "1500", "-t", "10000"];
        let campaign = Campaign::unseeded(&target).seed("seed", "aa").flags(limits);
        campaign.run().expect_success();
        let crashes = campaign.instance().contents("crashes");
        let in_first = BTreeSet::from_iter(crashes.iter().map(|input| input[0] >= 0x80));
        assert_eq!((crashes.len(), in_first.len()), (2, 2), "{flags:?}");

        let resumed = campaign.input("-");
        resumed.run().expect_success();
        assert_eq!(resumed.instance().crashes().len(), 2);

        let by_edges = Campaign::unseeded(&target).seed("seed", "aa").flags(limits);
        let by_edges = by_edges.flags(["--without", "crash-sites"]);
        by_edges.run().expect_success();
        assert_eq!(by_edges.instance().crashes().len(), 1);
    }
}

#[test]
fn two_bugs_that_only_a_sanitizer_build_sees_are_told_apart_by_their_place() {
    let build = || Build::new("puzzles/same_edges.c", Toolchain::Afl440);
    let (target, sanitized) = (
        build().flags(["-DHARMLESS"]).finish(),
        build().asan().finish(),
    );
    let crashes = |flags: &[&str]| {
        let campaign = Campaign::unseeded(&target).seed("seed", "aa").flags(flags);
        let campaign = campaign.flags(["-s", "1", "-E", "1500", "-t", "10000", "-w"]);
        let campaign = campaign.flags([&sanitized]);
        campaign.run().expect_success();
        campaign.instance().crashes().len()
    };
    assert_eq!(crashes(&[]), 2);
    assert_eq!(crashes(&["--without", "crash-sites"]), 1);
}

#[test]
fn a_seed_that_logs_no_compares_does_not_cost_the_campaign_its_compare_build() {
    let logger = build("puzzles/gate.c", Toolchain::CmpLog440);
    let campaign = Campaign::unseeded(build("puzzles/gate.c", Toolchain::Afl440));
    let campaign = campaign
        .seed("seed", [b'A'; 16])
        .flags(["-c"])
        .flags([logger]);
    first_crash(campaign.flags(["-s", "1", "-E", "300000"]));
}

#[test]
fn an_input_that_was_made_long_is_no_hang_when_runs_are_made_singly() {
    let sanitizer = build("puzzles/costly.c", Toolchain::Afl440);
    let campaign = costly("bulk", "a, b, c").flags(["-w"]).flags([sanitizer]);
    let campaign = campaign.env("AFL_HANG_TMOUT", "100");
    let campaign = campaign.flags(["-t", "20", "-s", "1", "-E", "3000"]);
    campaign.run().expect_success();
    assert!(has_run(&campaign, "repetition"));
    let mut hangs = files_in(campaign.instance().path("hangs")).into_iter();
    assert_eq!(hangs.find(|it| name_of(it).contains("repetition")), None);
}
