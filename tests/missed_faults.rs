//! Faults that no exit status shows: leaks in a loop, signals that are handled or hit a child, and
//! running out of memory.

mod common;

use common::*;

fn leaking(target: Build) -> Campaign {
    Campaign::new(target.asan().finish())
        .env("ASAN_OPTIONS", "detect_leaks=1")
        .flags(["-t", "10000"])
}

#[track_caller]
fn expect_only_leaking_inputs(campaign: Campaign) {
    let campaign = campaign.until_crash();
    campaign.run().expect_success();
    let crashes = campaign.instance().contents("crashes");
    assert!(
        !crashes.is_empty() && crashes.iter().all(|it| it[0] >= 0xf0),
        "{crashes:?}"
    );
    assert!(campaign.instance().inputs("unconfirmed").is_empty());
}

#[test]
fn a_leak_in_a_harness_is_pinned_on_its_input_with_every_compiler() {
    for toolchain in [
        Toolchain::RfuzzClang,
        Toolchain::RfuzzGcc,
        Toolchain::Afl404,
        Toolchain::Afl440,
    ] {
        expect_only_leaking_inputs(leaking(Build::new("health/leaks.c", toolchain)));
    }
}

#[test]
fn a_leak_is_pinned_on_its_input_when_every_run_keeps_memory_or_the_loop_ends() {
    let harness = || Build::new("health/leaks.c", Toolchain::RfuzzClang).flags(["-DCACHE"]);
    expect_only_leaking_inputs(leaking(harness()));
    expect_only_leaking_inputs(leaking(harness()).env("AFL_FUZZER_LOOPCOUNT", "7"));
    let looping = Build::new("health/leaking_loop.c", Toolchain::Afl440);
    expect_only_leaking_inputs(leaking(looping));
}

fn hidden(way: &str, flags: &[&str]) -> Campaign {
    let target = Build::new("health/hidden.c", Toolchain::Afl440).flags(flags.iter().copied());
    Campaign::new(target.finish())
        .args([way])
        .flags(["-t", "10000"])
}

/// Rewound, forked and persistent.
fn hidden_in_every_mode(way: &str) -> [Campaign; 3] {
    [
        hidden(way, &[]),
        hidden(way, &[]).flags(["--no-accel"]),
        hidden(way, &["-DPERSISTENT"]),
    ]
}

const HIDDEN: [(&str, &str, &str); 3] = [
    ("exit", "SIGSEGV: its own handler", "sig:11"),
    ("divide", "SIGFPE: its own handler", "sig:08"),
    ("child", "SIGSEGV: it kills one of its child", "sig:11"),
];

#[test]
fn a_hidden_fault_is_reported_by_its_signal_without_being_asked() {
    for (way, report, _) in HIDDEN {
        for campaign in hidden_in_every_mode(way) {
            let mut process = campaign.spawn();
            process.wait_for_text(report);
            process.wait_for_text("--save-hidden-faults");
            assert!(campaign.instance().crashes().is_empty());
        }
    }
}

#[test]
fn on_request_hidden_faults_are_saved_as_crashes() {
    for (way, _, signal) in HIDDEN {
        for campaign in hidden_in_every_mode(way) {
            let campaign = campaign.flags(["--save-hidden-faults"]).until_crash();
            campaign.run().expect_success();
            let instance = campaign.instance();
            assert!(name_of(&instance.crashes()[0]).contains(signal), "{way}");
            assert!(
                instance.contents("crashes").iter().all(|it| it[0] >= 0x80),
                "{way}"
            );
        }
    }
}

#[test]
fn a_program_that_handles_faults_and_goes_on_is_left_alone() {
    for way in ["jump", "mend"] {
        for flags in [&[][..], &["--save-hidden-faults"]] {
            let campaign = hidden(way, &[]).seed("faulting", [0xff]).flags(flags);
            let finished = campaign
                .flags(["-E", "400", "--fail-on-crash"])
                .run()
                .expect_success();
            assert!(!finished.text().contains("SIGSEGV"), "{finished}");
        }
    }
}

#[test]
fn a_run_over_the_sanitizers_memory_limit_is_saved_and_called_out_of_memory() {
    for (defines, flags) in [
        (None, None),
        (None, Some("--no-accel")),
        (Some("-DPERSISTENT"), None),
    ] {
        let target = Build::new("health/hidden.c", Toolchain::Afl440)
            .asan()
            .flags(defines);
        let campaign = Campaign::new(target.finish())
            .args(["hoard"])
            .flags(["-t", "20000"])
            .flags(flags);
        let campaign = campaign
            .env("ASAN_OPTIONS", "hard_rss_limit_mb=100")
            .until_crash();
        campaign
            .run()
            .expect_success()
            .expect_text("ran out of memory");
        assert!(name_of(&campaign.instance().crashes()[0]).contains("+oom"));
        assert!(campaign.instance().contents("crashes")[0][0] >= 0x80);
    }
}

#[test]
fn hidden_faults_are_saved_in_a_target_that_cannot_be_rewound() {
    let campaign = hidden("exit", &["-fsanitize=thread"]).flags(["--save-hidden-faults"]);
    let campaign = campaign.until_crash();
    campaign.run().expect_success();
    assert!(name_of(&campaign.instance().crashes()[0]).contains("sig:11"));
}

#[test]
fn a_leak_is_found_in_a_harness_with_lsan_and_no_asan() {
    let target = Build::new("health/leaks.c", Toolchain::RfuzzClang).flags(["-fsanitize=leak"]);
    expect_only_leaking_inputs(Campaign::new(target.finish()).flags(["-t", "10000"]));
}
