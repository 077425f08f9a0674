//! The printed replay commands: each shows its crash, and leaves the saved file as it was.

use super::*;

const ABORTED: i32 = 128 + libc::SIGABRT;

#[test]
fn a_target_that_wants_an_extension_and_deletes_its_input_gets_a_copy() {
    let source = "triage/consumes_input.c";
    for (flags, argument) in [
        (["-e", "lst"], "@@"),
        (["-e", "lst"], "--in=@@"),
        (["-f", "play.lst"], "@@"),
        (["-f", "play.lst"], "play.lst"),
    ] {
        let campaign = Campaign::new(build(source, Toolchain::Afl404));
        let campaign = campaign.flags(flags).args([argument]);
        let scratch = recorded(&campaign, [FAULTY_INPUT]);
        let bugs = recorded_bugs(&scratch);
        expect_bugs(&bugs, source, &[("consumed", "SIGABRT", 1)]);
        let resumed = campaign
            .clone()
            .input("-")
            .flags(["--json", "-E", "1"])
            .run();
        let summary = serde_json::from_str(resumed.stdout.lines().last().unwrap()).unwrap();
        for listing in [&bugs[0], &summary] {
            replay(&scratch, listing).expect_code(ABORTED);
            assert_eq!(campaign.instance().contents("crashes"), [FAULTY_INPUT]);
        }
    }
}

#[test]
fn a_harness_behind_a_script_is_replayed_whether_or_not_the_script_passes_arguments_on() {
    let source = "triage/stateful.c";
    let harness = build(FAULTS, Toolchain::Afl404);
    let behind = |harness: &Path, rest: &str, folder: &Scratch| {
        let script = folder.install(
            "run.sh",
            format!("#!/bin/sh\ncd /\nexec {harness:?} {rest}\n"),
        );
        let variables = ["AFL_SKIP_BIN_CHECK", "AFL_PERSISTENT", "AFL_DEFER_FORKSRV"];
        let campaign = Campaign::unseeded(script).seed("1", "..");
        (variables.iter()).fold(campaign, |campaign, name| campaign.env(name, "1"))
    };
    let folder = Scratch::on_disk();
    for (rest, code) in [("\"$@\"", ABORTED), ("", 2)] {
        let scratch = recorded(&behind(&harness, rest, &folder), ["a0"]);
        let bugs = recorded_bugs(&scratch);
        expect_bugs(&bugs, FAULTS, &[("give_up", "SIGABRT", 1)]);
        assert_eq!(bugs[0]["needs_history"], false);
        replay(&scratch, &bugs[0]).expect_code(code);
    }

    let campaign = behind(&build(source, Toolchain::Afl404), "\"$@\"", &folder);
    expect_replay_after_history(campaign, source, ("fire", "SIGABRT"));
}

#[test]
fn a_crash_by_exit_code_is_replayed_after_its_history() {
    let source = "triage/exits.c";
    let campaign = Campaign::unseeded(build(source, Toolchain::Afl404));
    let campaign = campaign.env("AFL_CRASH_EXITCODE", "7");
    expect_replay_after_history(campaign, source, ("fired", "exit-code"));
}

/// By the command of the listing and by that of the campaign's summary.
#[track_caller]
fn expect_replay_after_history(campaign: Campaign, source: &str, (fault, kind): (&str, &str)) {
    let scratch = recorded(&campaign.clone().seed("2", ".."), ["fire"]);
    let name = name_of(&campaign.instance().crashes()[0]);
    scratch.write(format!("out/default/history/{name}/000000"), "arm");
    let bugs = recorded_bugs(&scratch);
    expect_bugs(&bugs, source, &[(fault, kind, 1)]);
    assert_eq!(bugs[0]["needs_history"], true);
    let resumed = campaign.input("-").flags(["--json", "-E", "1"]).run();
    let summary = serde_json::from_str(resumed.stdout.lines().last().unwrap()).unwrap();
    for listing in [&bugs[0], &summary] {
        replay(&scratch, listing).expect_code(2);
    }
}

#[test]
fn the_command_carries_the_options_that_make_a_sanitizer_stop() {
    let build = Build::new(FAULTS, Toolchain::Gcc);
    let target = build.flags(["-fsanitize=signed-integer-overflow"]).finish();
    let scratch = crashes(["v0"]);
    let bugs = bugs_on(&scratch, &target);
    replay(&scratch, &bugs[0])
        .expect_code(ABORTED)
        .expect_text("signed integer overflow");
}
