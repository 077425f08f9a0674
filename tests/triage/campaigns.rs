//! Triage of real campaigns: recorded commands, the live count, history and object stores.

use nix::sys::signal::Signal;
use nix::unistd::Pid;

use super::*;

#[test]
fn a_directory_of_afl_fuzz_is_triaged_on_its_recorded_command() {
    let campaign = Campaign::new(build("harness.c", Toolchain::Afl440)).under(Afl::V440);
    campaign.clone().until_crash().run().expect_success();
    let bugs = recorded_bugs(&campaign.scratch);
    assert_eq!(bugs.len(), 1);
    assert_eq!(bugs[0]["frames"][0]["function"], "LLVMFuzzerTestOneInput");
}

#[test]
fn the_campaign_counts_distinct_bugs_and_tells_how_to_replay() {
    let mut campaign = Campaign::new(build(FAULTS, Toolchain::Afl404)).seed("fine", "..");
    for input in along_paths("na") {
        campaign = campaign.seed(&input, &input);
    }
    let mut process = campaign.clone().flags(["--json", "-G", "2"]).spawn();
    for fault in ["write_null", "give_up"] {
        process.wait_for_text(&format!(
            " in {fault} (faults.c:{})",
            line_of(FAULTS, fault)
        ));
    }
    let stdout = process.stop(Signal::SIGINT).expect_success().stdout;
    let summary: Value = serde_json::from_str(stdout.lines().last().unwrap()).unwrap();
    let bugs = summary["bugs"].as_array().unwrap();
    assert_eq!(
        bugs.iter()
            .filter(|bug| text(bug).contains("write_null"))
            .count(),
        1
    );
    assert!(summary["saved_crashes"].as_u64().unwrap() > bugs.len() as u64);
    let replayed = run(command("bash")
        .env("TMPDIR", campaign.scratch.root())
        .args(["-c", text(&summary["replay"])]));
    assert!(replayed.crashed(), "{replayed}");
}

#[test]
fn a_fixed_input_file_is_left_to_the_running_campaign_and_used_afterwards() {
    let source = "triage/fixed_file.c";
    let campaign = Campaign::new(build(source, Toolchain::Afl404)).seed("crash", FAULTY_INPUT);
    let mut process = campaign.clone().flags(["--json", "-f", "input"]).spawn();
    process.wait_for_text("SIGABRT, not replayed");
    triage(&campaign.scratch, &[], &[])
        .expect_code(1)
        .expect_text("running campaign is using");
    process.stop(Signal::SIGINT).expect_success();

    // From another directory: the target must still run in the campaign's.
    let elsewhere = Scratch::new();
    let mut triage = rfuzz();
    let bugs = parse(run(triage
        .current_dir(elsewhere.root())
        .args(["triage", "--json"])
        .arg(campaign.out())));
    let count = campaign.instance().crashes().len() as u64;
    expect_bugs(&bugs, source, &[("fixed_file", "SIGABRT", count)]);
    replay(&elsewhere, &bugs[0]).expect_code(128 + libc::SIGABRT);
}

#[test]
fn an_argument_that_names_the_input_file_gets_a_private_copy() {
    let campaign = Campaign::new(build("program.c", Toolchain::Afl404)).seed("crash", FAULTY_INPUT);
    let mut process = campaign
        .clone()
        .flags(["--json", "-f", "input"])
        .args(["./input"])
        .spawn();
    process.wait_for_text("SIGABRT in main (program.c:");
}

#[test]
fn a_crash_that_needs_earlier_inputs_is_replayed_after_them() {
    let source = "triage/stateful.c";
    for toolchain in [Toolchain::Afl404, Toolchain::Afl440] {
        let campaign = Campaign::unseeded(build(source, toolchain))
            .seed("1", "arm")
            .seed("2", "fire");
        let campaign = campaign.env("AFL_PERSISTENT_RECORD", "1000").until_crash();
        campaign.run().expect_success();
        let bugs = recorded_bugs(&campaign.scratch);
        let count = campaign.instance().crashes().len() as u64;
        expect_bugs(&bugs, source, &[("fire", "SIGABRT", count)]);
        assert_eq!(bugs[0]["needs_history"], true);
        replay(&campaign.scratch, &bugs[0]).expect_code(2);

        fs::remove_dir_all(campaign.instance().path("history")).unwrap();
        assert_eq!(recorded_bugs(&campaign.scratch)[0]["reproduces"], false);
    }
}

/// Empty once the process has died.
fn command_line(pid: &Pid) -> String {
    fs::read_to_string(format!("/proc/{pid}/cmdline")).unwrap_or_default()
}

#[test]
fn a_replay_that_hangs_neither_holds_up_a_stop_nor_survives_sigkill() {
    let campaign = Campaign::new(build(FAULTS, Toolchain::Afl404));
    campaign.clone().flags(["-E", "1"]).run().expect_success();
    campaign
        .scratch
        .write("out/default/crashes/id:000000,sig:06,src:000000", "z0");
    for signal in [Signal::SIGINT, Signal::SIGKILL] {
        let mut process = campaign.clone().input("-").spawn();
        let (pid, mut members) = (process.pid(), Vec::new());
        process.wait_until("the replay", || {
            members = with_descendants(pid);
            members
                .iter()
                .any(|member| command_line(member).contains(".cur_input"))
        });
        let finished = process.stop(signal);
        if signal == Signal::SIGINT {
            finished
                .expect_success()
                .expect_text("not yet sorted into bugs");
        }
        wait_until("every process to end", || {
            members.iter().all(|member| command_line(member).is_empty())
        });
    }
}

#[test]
fn the_crashes_in_an_object_store_are_downloaded_and_triaged() {
    let target = build("program.c", Toolchain::Afl404);
    let campaign = Campaign::new(&target).seed("crash", FAULTY_INPUT);
    let url = format!("file://{}", campaign.scratch.path("bucket").display());
    campaign
        .clone()
        .flags(["--sync-url", &url, "--sync-host", "alpha"])
        .until_crash()
        .run()
        .expect_success();

    let elsewhere = Scratch::new();
    let mut triage = rfuzz();
    triage
        .current_dir(elsewhere.root())
        .args(["triage", "--json", &url]);
    run(&mut triage)
        .expect_code(1)
        .expect_text("name it after --");
    let bugs = parse(run(triage.arg("--").arg(&target)));
    assert_eq!(bugs[0]["frames"][0]["function"], "main");
    replay(&elsewhere, &bugs[0]).expect_code(128 + libc::SIGABRT);
    run(rfuzz().args(["status", &url]))
        .expect_success()
        .expect_text("1 host, 0 running")
        .expect_text("alpha");
}
