//! A campaign that cannot find anything says so, quotes the target and gives the cure.

mod common;

use std::fs;

use common::*;
use nix::sys::signal::Signal;

fn dead(args: &[&str]) -> Campaign {
    Campaign::new(build("health/dead.c", Toolchain::Afl440))
        .args(args)
        .flags(["-t", "5000"])
}

fn briefly(campaign: Campaign) -> Finished {
    campaign.flags(["-E", "1500"]).run().expect_success()
}

#[test]
fn a_forgotten_placeholder_is_named_with_the_usage_line() {
    briefly(dead(&["file"]))
        .expect_text("never reads its input")
        .expect_text("usage: dead WAY FILE")
        .expect_text("put @@ where the name goes");
}

#[test]
fn a_placeholder_given_to_a_reader_of_stdin_is_named() {
    briefly(dead(&["stdin", "@@"]))
        .expect_text("never reads its input")
        .expect_text("remove @@");
}

#[test]
fn a_problem_is_in_the_json_and_is_said_once_for_all_workers() {
    let finished = briefly(dead(&["file"]).flags(["--json", "-j", "2"]));
    let summary: serde_json::Value =
        serde_json::from_str(finished.stdout.lines().last().unwrap()).unwrap();
    let problems = summary["problems"].as_array().unwrap();
    assert_eq!(problems.len(), 1);
    assert!(problems[0]["cure"].as_str().unwrap().contains("@@"));
}

#[test]
fn a_target_that_rejects_every_input_is_quoted() {
    briefly(dead(&["rejects", "@@"]))
        .expect_text("takes the same path on every input")
        .expect_text("no licence found");
}

#[test]
fn a_healthy_campaign_gets_no_warning() {
    for args in [&["stdin"][..], &["file", "@@"], &["output_beside", "@@"]] {
        let finished = briefly(dead(args));
        assert!(!finished.text().contains("[!]"), "{finished}");
    }
}

#[test]
fn a_file_that_blocks_later_runs_is_swept_or_else_named() {
    let campaign = dead(&["output_beside", "@@"]).until_crash();
    campaign.run().expect_success();
    assert!(campaign.instance().contents("crashes")[0].starts_with(b"X"));

    briefly(dead(&["output_here", "@@"]))
        .expect_text("is blocked by result.out")
        .expect_text("'result.out' exists");
}

#[test]
fn a_campaign_that_dies_later_says_so_and_says_when_it_recovers() {
    let campaign = dead(&["locked_later", "@@"]).flags(["--no-accel"]);
    let mut process = campaign.spawn();
    process.wait_until("some finds", || campaign.instance().queue().len() > 1);
    let lock = campaign.scratch.write("lock", "");
    process.wait_for_text("cannot get the lock");
    fs::remove_file(lock).unwrap();
    process.wait_for_text("Inputs now take different paths");
    let finished = process.stop(Signal::SIGTERM).expect_success();
    assert!(!finished.text().contains("  problem "), "{finished}");
}

#[test]
fn no_run_meets_what_an_earlier_one_left_beside_the_input() {
    for flags in [&[][..], &["--no-accel"]] {
        let campaign = dead(&["litters", "@@"]).flags(flags);
        briefly(campaign.clone());
        let stats = campaign.instance().stats();
        assert_eq!(
            (stats.count("total_crashes"), stats.count("unconfirmed")),
            (0, 0)
        );
    }
}

#[test]
fn a_campaign_in_which_no_run_ends_fails_and_names_the_lost_thread() {
    let target = build("health/worker_thread.c", Toolchain::RfuzzClang);
    for flags in [
        &["-t", "50"][..],
        &["-V", "2", "-t", "60000"],
        &["-V", "2", "-t", "60000", "-j", "2"],
    ] {
        let campaign = Campaign::new(&target)
            .flags(flags)
            .flags(["--fail-on-crash"]);
        campaign
            .run()
            .expect_code(1)
            .expect_text("lost at the fork")
            .expect_text("AFL_DRIVER_DONT_DEFER=1");
    }
}

#[test]
fn not_deferring_keeps_the_thread_with_either_driver() {
    for toolchain in [Toolchain::RfuzzClang, Toolchain::Afl404] {
        let campaign = Campaign::new(build("health/worker_thread.c", toolchain));
        let campaign = campaign.env("AFL_DRIVER_DONT_DEFER", "1").until_crash();
        campaign.run().expect_success();
        campaign.expect_crashes_replay();
    }
}

#[test]
fn a_python_script_that_only_raises_is_an_error_with_its_exception() {
    let script =
        "import afl, sys\nafl.init()\nraise ValueError('no such codec: ' + sys.stdin.read(1))\n";
    for (signal, arguments) in [("0", &[][..]), ("SIGUSR1", &["@@"])] {
        let campaign = Campaign::new(python_tool("python")).env("AFL_SKIP_BIN_CHECK", "1");
        let path = campaign.scratch.write("script.py", script);
        let campaign = campaign
            .args([path])
            .args(arguments)
            .env("PYTHON_AFL_SIGNAL", signal);
        let finished = campaign
            .flags(["-E", "1000", "-t", "10000"])
            .run()
            .expect_code(1);
        assert!(!finished.text().contains("raise -m"), "{finished}");
        finished.expect_text("ValueError: no such codec");
    }
}

#[test]
fn a_target_that_reaches_no_edge_is_an_error() {
    let campaign = Campaign::new(python_tool("python")).env("AFL_SKIP_BIN_CHECK", "1");
    let script = "import afl, os\nafl.init()\nos.write(2, b'nothing to do')\nos._exit(0)\n";
    let path = campaign.scratch.write("script.py", script);
    let finished = campaign
        .args([path])
        .flags(["-E", "1000", "-t", "10000"])
        .run()
        .expect_code(1);
    finished
        .expect_text("reaches no instrumented code")
        .expect_text("nothing to do");
}

#[test]
fn the_runtimes_abort_over_a_late_library_is_no_crash_and_names_afl_preload() {
    let library = Build::new("health/library.c", Toolchain::Afl404)
        .flags(["-shared", "-fPIC"])
        .finish();
    let campaign = Campaign::new(build("health/dead.c", Toolchain::Afl404))
        .args(["loads"])
        .args([&library]);
    briefly(campaign.clone().flags(["--fail-on-crash"])).expect_text("AFL_PRELOAD");
    assert!(!campaign.instance().inputs("unconfirmed").is_empty());

    let finished = briefly(
        campaign
            .env("AFL_PRELOAD", library)
            .flags(["--fail-on-crash"]),
    );
    assert!(!finished.text().contains("AFL_PRELOAD"), "{finished}");
}
