//! Options that end a campaign.

use super::*;

#[test]
fn capital_e_is_obeyed_in_every_stage() {
    let cmplog = build("options/witness.c", Toolchain::CmpLog440);
    // In turn: the dry run, trimming, colouring, bit flips, arithmetic and havoc.
    for (limit, flags) in [
        (5, ""),
        (20, ""),
        (40, "-l3"),
        (100, "--classic"),
        (700, "-D"),
        (500, "-d"),
    ] {
        let campaign = witness(&format!("-E {limit} -t 60000 {flags}")).seed("long", [b'x'; 3000]);
        let campaign = campaign.flags(["-c"]).flags([&cmplog]);
        let (real, counted) = (
            inputs(&campaign).len() as u64,
            campaign.instance().stats().count("execs_done"),
        );
        assert!(
            (limit..limit + 10).contains(&real),
            "{real} runs under -E {limit} {flags}"
        );
        assert_eq!(counted, real, "-E {limit} {flags}");
    }
}

#[test]
fn capital_v_is_obeyed_in_stages_that_would_take_minutes() {
    let slow = |flags| {
        witness(flags)
            .flags(["-V", "1", "-t", "60000"])
            .env("WITNESS_INPUTS", "inputs")
    };
    let many_seeds = (0..500).fold(slow(""), |all, n| all.seed(n.to_string(), n.to_string()));
    let long_seed = |flags| {
        slow(flags)
            .seed("seed", [b'x'; 4000])
            .env("AFL_FAST_CAL", "1")
    };
    let campaigns = [
        many_seeds,
        long_seed(""),
        long_seed("-D").env("AFL_DISABLE_TRIM", "1"),
        long_seed("-d").env("AFL_DISABLE_TRIM", "1"),
    ];
    let fuzzers = campaigns
        .clone()
        .map(|campaign| campaign.env("WITNESS_DELAY", "100").spawn());
    let mut total = 0;
    for (fuzzer, campaign) in fuzzers.into_iter().zip(campaigns) {
        fuzzer.wait().expect_success();
        // A loaded machine can only lower this count.
        let runs = fs::read_to_string(campaign.scratch.path("inputs"))
            .unwrap_or_default()
            .lines()
            .count();
        assert!(runs <= 20, "{runs} runs of 100 ms in one second");
        total += runs;
    }
    assert!(total > 0);
}

#[test]
fn exit_on_time_needs_no_first_find() {
    let instance = finish(&campaign("options/straight.c", "").env("AFL_EXIT_ON_TIME", "1"));
    assert!(instance.stats().count("run_time") >= 1);
}

#[test]
fn exit_when_done_stops_after_an_hour_without_finds() {
    let clock = Build::new("options/hour_later.c", Toolchain::Gcc).flags(["-shared", "-fPIC"]);
    let campaign = campaign("options/straight.c", "--no-accel")
        .env("AFL_EXIT_WHEN_DONE", "1")
        .env("LD_PRELOAD", clock.finish());
    let mut fuzzer = campaign.spawn();
    fuzzer.wait_for_text(READY);
    campaign.scratch.write("later", "");
    fuzzer
        .wait()
        .expect_success()
        .expect_text("want of finds (AFL_EXIT_WHEN_DONE)");
    assert!(campaign.instance().stats().count("run_time") >= 3600);
}

#[test]
fn bench_just_one_fuzzes_a_single_entry() {
    let instance = finish(&campaign("sound.c", "").env("AFL_BENCH_JUST_ONE", "1"));
    let found = names(instance.queue()).split_off(1);
    assert!(
        !found.is_empty() && found.iter().all(|name| name.contains("src:000000")),
        "{found:?}"
    );
}

#[test]
fn exit_on_seed_issues_makes_a_crashing_seed_an_error() {
    let campaign = campaign("program.c", "-E 50").seed("faulty", FAULTY_INPUT);
    campaign
        .clone()
        .env("AFL_EXIT_ON_SEED_ISSUES", "1")
        .run()
        .expect_code(1)
        .expect_text("faulty");
    finish(&campaign);
}
