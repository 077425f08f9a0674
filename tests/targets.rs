//! Targets from every toolchain and in every mode are fuzzed, and what they crash on replays.

mod common;

use std::fs;
use std::path::Path;

use common::*;

/// Long enough that a busy machine makes no timeouts.
const PATIENT: [&str; 2] = ["-t", "5000"];
const MAGIC_SEED: &str = "0123456789abcdefghijklmnopqrstuv";

fn campaign(target: impl AsRef<Path>) -> Campaign {
    Campaign::new(target).flags(PATIENT).until_crash()
}

#[track_caller]
fn finds_a_crash(campaign: Campaign) -> Stats {
    campaign.run().expect_success();
    campaign.expect_crashes_replay();
    campaign.instance().stats()
}

fn on_both_engines(campaign: impl Fn() -> Campaign) -> [Stats; 2] {
    [campaign(), campaign().flags(["--no-accel"])].map(finds_a_crash)
}

fn fuzzes_by_file_and_by_stdin(toolchain: Toolchain) {
    let target = build("program.c", toolchain);
    on_both_engines(|| campaign(&target).args(["@@"]));
    on_both_engines(|| campaign(&target));
}

#[test]
fn afl_gcc_builds_are_fuzzed_through_the_plain_handshake() {
    fuzzes_by_file_and_by_stdin(Toolchain::AflGcc);
    let stats = finds_a_crash(campaign(build("program.c", Toolchain::AflGcc)));
    assert_eq!(stats.count("total_edges"), 65536);
}

#[test]
fn debians_afl_clang_fast_builds_are_fuzzed_through_option_bits() {
    fuzzes_by_file_and_by_stdin(Toolchain::Afl404);
}

#[test]
fn builds_with_the_4_40_runtime_are_fuzzed_through_the_versioned_handshake() {
    fuzzes_by_file_and_by_stdin(Toolchain::Afl440);
}

#[test]
fn afl_clang_lto_builds_are_fuzzed() {
    fuzzes_by_file_and_by_stdin(Toolchain::AflLto);
}

#[test]
fn rfuzz_cc_builds_are_fuzzed() {
    fuzzes_by_file_and_by_stdin(Toolchain::RfuzzGcc);
    fuzzes_by_file_and_by_stdin(Toolchain::RfuzzClang);
}

#[test]
fn cargo_afl_builds_are_fuzzed() {
    let target = build("panics.rs", Toolchain::CargoAfl);
    on_both_engines(|| campaign(&target));
}

#[test]
fn persistent_deferred_and_shared_memory_modes_are_detected() {
    for toolchain in [Toolchain::Afl404, Toolchain::Afl440] {
        for source in ["persistent.c", "harness.c"] {
            for stats in on_both_engines(|| campaign(build(source, toolchain))) {
                let modes = stats.text("target_mode");
                let expected = ["persistent", "shmem_testcase", "deferred"];
                assert!(expected.iter().all(|mode| modes.contains(mode)), "{modes}");
            }
        }
    }
}

#[test]
fn inputs_reach_shared_memory_even_if_the_old_forkserver_is_asked_for() {
    let campaign = campaign(build("persistent.c", Toolchain::Afl440));
    let campaign = campaign.seed("fault", FAULTY_INPUT).flags(["-E", "20"]);
    finds_a_crash(campaign.env("AFL_OLD_FORKSERVER", "1"));
}

#[test]
fn an_overflow_that_only_asan_sees_is_a_crash_even_under_the_users_options() {
    let target = Build::new("overflow.c", Toolchain::Afl440).asan().finish();
    finds_a_crash(campaign(&target));
    finds_a_crash(campaign(&target).env("ASAN_OPTIONS", "abort_on_error=0:symbolize=1:"));
}

#[test]
fn what_each_other_sanitizer_reports_is_a_crash() {
    for sanitizer in ["undefined", "memory", "thread", "leak"] {
        let flags = [format!("-fsanitize={sanitizer}"), "-pthread".into()];
        let target = Build::new("targets/subtle.c", Toolchain::Afl440)
            .flags(flags)
            .finish();
        let campaign = campaign(target)
            .seed("fault", FAULTY_INPUT)
            .flags(["-E", "20"]);
        campaign.run().expect_success();
        assert_eq!(
            campaign.instance().contents("crashes"),
            [FAULTY_INPUT],
            "{sanitizer}"
        );
    }
}

#[test]
fn a_leak_is_a_crash_when_the_user_asks_for_leaks() {
    let target = Build::new("faults/misbehave.c", Toolchain::Afl440)
        .asan()
        .finish();
    let leaky = || {
        campaign(&target)
            .args(["@@", "leaks"])
            .seed("leak", FAULTY_INPUT)
            .flags(["-E", "20"])
    };
    for (campaign, crashes) in [
        (leaky(), 0),
        (leaky().env("ASAN_OPTIONS", "detect_leaks=1"), 1),
    ] {
        campaign.run().expect_success();
        assert_eq!(campaign.instance().crashes().len(), crashes);
    }
}

#[test]
fn maps_over_64_kib_and_over_8_mib_need_no_variable() {
    for toolchain in [Toolchain::Afl404, Toolchain::Afl440] {
        for edges in [100_000, 9_000_000] {
            let target =
                Build::new("targets/big_map.c", toolchain).flags([format!("-DEDGES={edges}")]);
            let target = target.finish();
            let campaign = campaign(&target)
                .seed("seed", FAULTY_INPUT)
                .seed("sound", "sound");
            let mut showmap = rfuzz();
            showmap
                .args(["showmap", "-t9000", "-o-", "-i"])
                .arg(campaign.seeds());
            let map = run(showmap.arg(&target)).expect_success().stdout;
            let (last_edge, _) = map.lines().last().unwrap().split_once(':').unwrap();
            assert!(last_edge.parse::<u64>().unwrap() > edges);

            let total = finds_a_crash(campaign).count("total_edges");
            assert!((edges..edges + 200).contains(&total), "{total} edges");
        }
    }
}

#[test]
fn the_dictionary_that_a_target_offers_is_used() {
    let target = Build::new("targets/magic.c", Toolchain::AflLto)
        .flags(["-DHEADER_ONLY"])
        .finish();
    // The classic loop has no other way to the token.
    finds_a_crash(
        campaign(target)
            .seed("seed", MAGIC_SEED)
            .flags(["--classic", "-d"]),
    );
}

#[test]
fn compares_are_read_in_each_cmplog_layout() {
    let builds = [
        // At a fixed address, so that its sites are the same in every process.
        Build::new("targets/magic.c", Toolchain::CmpLog404)
            .flags(["-no-pie"])
            .finish(),
        build("targets/magic.c", Toolchain::CmpLog440),
        build("targets/cmplog_4_21.c", Toolchain::Gcc),
    ];
    // With no forkserver there is no greeting to tell the layout by.
    let unannounced = campaign(&builds[0]).env("AFL_NO_FORKSRV", "1");
    for campaign in builds.map(campaign).into_iter().chain([unannounced]) {
        let campaign = campaign.seed("seed", MAGIC_SEED).flags([
            "-c0",
            "--no-accel",
            "--without",
            "binary-tokens",
            "-E",
            "20000",
        ]);
        campaign.run().expect_success();
        let expected = [
            &b"the magic header"[..],
            &0x1bad_b002_dead_c0de_u64.to_le_bytes(),
        ]
        .concat();
        assert!(campaign.instance().contents("crashes")[0].starts_with(&expected));
    }
}

#[test]
fn ijon_maxima_guide_the_search_and_are_not_coverage() {
    let campaign = campaign(build("targets/ijon.c", Toolchain::Afl440)).seed("seed", "12345678");
    let stats = finds_a_crash(campaign.clone());
    assert!(stats.count("edges_found") < 10);
    assert_eq!(campaign.instance().inputs("ijon_max").len(), 1);
}

#[test]
fn ijon_targets_are_accelerated_and_find_what_plain_forks_find() {
    for (flags, mode) in [(None, "rewind"), (Some("-DPERSISTENT"), "batch")] {
        let target = Build::new("targets/ijon.c", Toolchain::Afl440)
            .flags(flags)
            .finish();
        let best_with = |flags: &[&str]| {
            let campaign = Campaign::unseeded(&target).seed("seed", "12345678");
            let campaign = campaign
                .flags(["-s", "1", "-E", "1500", "-t", "10000"])
                .flags(flags);
            campaign.run().expect_success();
            (campaign.instance().contents("ijon_max"), campaign)
        };
        let (accelerated, campaign) = best_with(&[]);
        assert!(
            campaign.instance().stats().text("accel_mode") == mode || accel::lost_races(&campaign)
        );
        assert_ne!(accelerated, [b"12345678"]);
        assert_eq!(accelerated, best_with(&["--no-accel"]).0);
    }
}

#[test]
fn a_resume_that_runs_the_queue_again_keeps_the_best_input_of_an_ijon_slot() {
    let campaign =
        Campaign::unseeded(build("targets/ijon.c", Toolchain::Afl440)).seed("seed", "12345678");
    campaign
        .clone()
        .flags(["-E", "1500"])
        .run()
        .expect_success();
    let score = || {
        let best = campaign.instance().contents("ijon_max").remove(0);
        (u64::from_le_bytes(*best.first_chunk().unwrap()) ^ 0x9e37_79b9_7f4a_7c15).count_ones()
    };
    let before = score();
    let resumed = campaign.clone().input("-").env("AFL_NO_FASTRESUME", "1");
    resumed.flags(["-E", "20"]).run().expect_success();
    assert!(score() >= before);
}

#[test]
fn the_input_goes_where_dash_f_dash_e_and_the_variables_say() {
    let target = build("faults/misbehave.c", Toolchain::Afl440);
    let input_path = |campaign: Campaign, argument: &str| {
        let campaign = campaign.args([argument, "describes-itself", "note"]);
        campaign.run().expect_success();
        assert!(!campaign.instance().crashes().is_empty());
        let note = fs::read_to_string(campaign.scratch.path("note")).unwrap();
        note.lines()
            .next()
            .unwrap()
            .replace(campaign.scratch.root().to_str().unwrap(), ".")
    };
    assert_eq!(
        input_path(campaign(&target).flags(["-f", "fixed"]), "fixed"),
        "input=fixed"
    );
    assert_eq!(
        input_path(campaign(&target).flags(["-f", "fixed"]), "@@"),
        "input=./fixed"
    );

    let in_ram = input_path(campaign(&target).flags(["-e", "png"]), "@@");
    assert!(
        in_ram.starts_with("input=/dev/shm/") && in_ram.ends_with(".png"),
        "{in_ram}"
    );

    let moved = campaign(&target)
        .env("AFL_TMPDIR", "tmp")
        .env("AFL_INPUT_PLACEHOLDER", "%f");
    fs::create_dir(moved.scratch.path("tmp")).unwrap();
    assert!(input_path(moved.clone(), "%f").starts_with("input=./tmp/"));
    assert_eq!(fs::read_dir(moved.scratch.path("tmp")).unwrap().count(), 0);
}

#[test]
fn an_exit_code_is_a_crash_only_when_named() {
    let sound = || {
        campaign(build("sound.c", Toolchain::Afl440))
            .seed("exits", FAULTY_INPUT)
            .flags(["-E", "50"])
    };
    let (plain, strict) = (sound(), sound().env("AFL_CRASH_EXITCODE", "1"));
    plain.run().expect_success();
    strict.run().expect_success();
    assert!(plain.instance().crashes().is_empty());
    assert!(
        strict.instance().crashes()[0]
            .to_str()
            .unwrap()
            .contains("sig:00")
    );
}

#[test]
fn a_hang_is_saved_as_a_hang() {
    let campaign = Campaign::new(build("hang.c", Toolchain::Afl440)).flags(["-t", "100"]);
    let mut fuzzer = campaign.spawn();
    fuzzer.wait_until("the hang", || {
        let hangs = campaign.instance().contents("hangs");
        hangs.iter().any(|input| is_faulty(input))
    });
    assert!(campaign.instance().crashes().is_empty());
}

#[test]
fn the_memory_limit_reaches_the_target() {
    let target = build("faults/misbehave.c", Toolchain::Afl440);
    for (limit, crashes) in [("none", 0), ("200", 1)] {
        let campaign = campaign(&target)
            .args(["@@", "eats-memory"])
            .seed("eats", FAULTY_INPUT);
        campaign
            .clone()
            .flags(["-m", limit, "-E", "20"])
            .run()
            .expect_success();
        assert_eq!(campaign.instance().crashes().len(), crashes);
    }
}

#[test]
fn the_inputs_before_a_persistent_crash_are_recorded() {
    let campaign =
        campaign(build("targets/stateful.c", Toolchain::Afl440)).env("AFL_PERSISTENT_RECORD", "2");
    campaign.run().expect_success();
    let crash = campaign.instance().crashes().remove(0);
    let history = campaign
        .instance()
        .path("history")
        .join(crash.file_name().unwrap());
    assert_eq!(files_in(history).len(), 2);
}
