//! The targets and command lines of AFL++ 5. No real build of it is at hand, so the target is a
//! stand-in.

mod common;

use std::fs;
use std::path::{Path, PathBuf};

use common::*;
use nix::sys::signal::Signal;

const ALLOCATION_SIZES: u32 = 0x8;
const BUG_MAP: u32 = 0x10;
const IJON: u32 = 0x0400_0000;
const C11: u32 = 0x2000_0000;
const EDGES: u64 = 37;

fn stand_in(flags: &[&str], options: u32, goal: &str) -> Campaign {
    let target = Build::new("targets/afl_5.c", Toolchain::Gcc).flags(flags.iter().copied());
    Campaign::unseeded(target.finish())
        .seed("seed", "some seed of twenty-eight b.")
        .flags(["-t", "5000", "-s", "1"])
        .env("OPTIONS", options.to_string())
        .env("GOAL", goal)
}

/// With the value of `accel_mode` that each should give.
fn in_each_mode(options: u32, goal: &str) -> [(Campaign, &'static str); 3] {
    [
        (stand_in(&[], options, goal).flags(["--no-accel"]), "off"),
        (stand_in(&[], options, goal), "rewind"),
        (stand_in(&["-DPERSISTENT"], options, goal), "batch"),
    ]
}

fn crashing_seed() -> Campaign {
    Campaign::new(build("program.c", Toolchain::Afl440))
        .seed("faulty", FAULTY_INPUT)
        .flags(["-t", "5000"])
}

fn install_script(folder: &Scratch, name: &str, body: &str) -> PathBuf {
    folder.install(name, format!("#!/bin/sh\n{body}\n"))
}

fn beside(crash: &Path, extension: &str) -> PathBuf {
    format!("{}.{extension}", crash.display()).into()
}

#[test]
fn the_compare_log_of_5_03_is_solved() {
    let campaign = stand_in(&[], 0, "compares").flags(["-c", "0"]);
    campaign.clone().until_crash().run().expect_success();
    let crash = campaign.instance().contents("crashes").remove(0);
    assert!(crash[8..].starts_with(b"Qx7#kLp"), "{crash:?}");
}

#[test]
fn the_new_regions_are_maxima_and_not_coverage() {
    for (options, edges) in [(BUG_MAP | C11, EDGES), (BUG_MAP | C11 | IJON, 64 + 65_536)] {
        for (campaign, mode) in in_each_mode(options, "") {
            let finished = campaign.clone().flags(["-E", "1000"]).run();
            finished.expect_success();
            let (instance, stats) = (campaign.instance(), campaign.instance().stats());
            assert!(
                stats.text("accel_mode") == mode || accel::lost_races(&campaign),
                "{stats:?}"
            );
            assert_eq!((instance.queue().len(), stats.count("edges_found")), (1, 1));
            assert_eq!(stats.count("total_edges"), edges);
            let holders = |folder| Vec::from_iter(instance.inputs(folder).iter().map(name_of));
            assert_eq!(holders("bug_max"), ["0", "16383"]);
            assert_eq!(holders("ijon_max").len(), usize::from(options & IJON != 0));
            assert!(instance.contents("c11_max")[0][0] > b's');
        }
    }
}

#[test]
fn the_bug_map_leads_to_a_fault_that_no_edge_shows() {
    let campaign = stand_in(&["-DPERSISTENT"], BUG_MAP, "maximum").until_crash();
    campaign.run().expect_success();
    let crash = name_of(&campaign.instance().crashes()[0]);
    assert!(
        crash.contains("sig:06") && crash.contains("op:bug-max"),
        "{crash}"
    );
}

#[test]
fn no_c11_ignores_the_word_and_still_keeps_it_out_of_the_coverage() {
    for (campaign, _) in in_each_mode(C11, "") {
        let campaign = campaign.env("AFL_NO_C11", "1").flags(["-E", "500"]);
        campaign.run().expect_success();
        assert_eq!(campaign.instance().queue().len(), 1);
        assert!(!campaign.instance().path("c11_max").exists());
    }
}

#[test]
fn a_finding_of_an_oracle_is_a_crash_that_triage_repeats() {
    for (campaign, _) in in_each_mode(0, "oracle") {
        campaign.clone().until_crash().run().expect_success();
        assert_eq!(campaign.instance().contents("crashes")[0][0] >> 4, 4);
        let mut triage = rfuzz();
        run(triage
            .arg("triage")
            .arg(campaign.out())
            .env("GOAL", "oracle"))
        .expect_text("134")
        .expect_text("1 bug in");
    }
}

#[test]
fn an_unknown_option_is_a_warning_and_the_futex_is_never_offered() {
    let campaign = stand_in(&[], 0x60, "").env("AFL_CHILD_SYNC_SHM", "64");
    let finished = campaign.flags(["-E", "50"]).run().expect_success();
    finished.expect_text("does not know, and ignores: 0x40");
}

#[test]
fn the_letter_z_needs_a_build_that_logs_allocation_sizes() {
    let with = |options| stand_in(&[], options, "").flags(["-c0", "-l2MZ", "-E50"]);
    with(ALLOCATION_SIZES).run().expect_success();
    with(0)
        .run()
        .expect_code(1)
        .expect_text("AFL_LLVM_BUG_ALLOCSIZE_DERIVE");
}

#[test]
fn the_new_variables_are_known() {
    let names = "OLD_CHILD_SYNC CRASH_TRACES STARVED_MINIMIZE_QUEUE SHM_KEEP_NAME NO_C11 QEMU_MODE \
                 QEMU_BACKEND USE_RTSAN LLVM_BUG";
    let mut campaign = stand_in(&[], 0, "").flags(["-E", "50"]);
    for name in names.split_whitespace() {
        campaign = campaign.env(&format!("AFL_{name}"), "1");
    }
    let finished = campaign.run().expect_success();
    assert!(!finished.text().contains("unknown"), "{finished}");
}

#[test]
fn capital_i_gives_a_lone_script_the_crash_and_leaves_other_commands_as_they_are() {
    let scripts = Scratch::on_disk();
    let script = install_script(&scripts, "tell", r#"echo "$# $1" >new && mv new told"#);
    let script = script.to_str().unwrap();
    let commands = [
        script.to_owned(),
        format!("sh {script}"),
        format!("{script} \"$1\""),
        format!("{script} \"$RFUZZ_CRASH_FILE\""),
    ];
    for line in commands {
        let campaign = crashing_seed().flags(["-I", &line]).until_crash();
        campaign.run().expect_success();
        let told = wait_for(&line, || {
            fs::read_to_string(campaign.scratch.path("told")).ok()
        });
        assert_eq!(
            told,
            format!("1 {}\n", campaign.instance().crashes()[0].display())
        );
    }
}

#[test]
fn sigusr2_asks_for_a_sync_and_ends_nothing() {
    let plain = || stand_in(&[], 0, "");
    for (campaign, answer) in [
        (plain(), "Syncing now"),
        (plain().flags(["-j", "2"]), "Syncing now"),
        (plain().env("AFL_NO_SYNC", "1"), "AFL_NO_SYNC is set"),
    ] {
        let mut fuzzer = campaign.spawn();
        fuzzer.wait_for_text(READY);
        // A worker is not sent the signal until its parent has heard that it is fuzzing.
        wait_until(answer, || {
            fuzzer.signal(Signal::SIGUSR2);
            fuzzer.text().contains(answer)
        });
        fuzzer.stop(Signal::SIGINT).expect_success();
    }
}

#[test]
fn crash_traces_are_written_beside_the_crashes_and_on_a_resume() {
    let campaign = crashing_seed();
    campaign.clone().until_crash().run().expect_success();
    assert_eq!(campaign.instance().crashes().len(), 1);
    for campaign in [campaign.input("-"), crashing_seed()] {
        let mut fuzzer = campaign.clone().env("AFL_CRASH_TRACES", "1").spawn();
        let mut text = String::new();
        fuzzer.wait_until("a trace", || {
            let files = campaign.instance().crashes();
            let first = files
                .first()
                .map(|crash| fs::read_to_string(beside(crash, "txt")));
            text = first.and_then(Result::ok).unwrap_or_default();
            !text.is_empty()
        });
        assert!(
            text.contains("SIGABRT") && text.contains("program.c:7"),
            "{text}"
        );
        fuzzer.stop(Signal::SIGINT).expect_success();
    }
}

#[test]
fn the_side_files_of_a_crash_are_no_inputs() {
    let campaign = crashing_seed().flags(["-e", "txt"]);
    campaign.clone().until_crash().run().expect_success();
    let (instance, crashes) = (campaign.instance(), campaign.instance().path("crashes"));
    let crash = instance.crashes().remove(0);
    for extension in ["txt", "core"] {
        fs::write(beside(&crash, extension), "FUZZ, but only a note").unwrap();
    }
    let triaged = run(rfuzz().arg("triage").arg(campaign.out())).expect_text("1 bug in 1 crash.");
    assert!(!triaged.text().contains("skipped"), "{triaged}");

    campaign
        .clone()
        .input("-")
        .flags(["-E", "1"])
        .run()
        .expect_success();
    assert_eq!(instance.stats().count("saved_crashes"), 1);

    let exploring = crashing_seed().input(&crashes).flags(["-C", "-E", "1"]);
    exploring
        .run()
        .expect_success()
        .expect_text("2 traces or cores of crashes skipped");
    assert_eq!(exploring.instance().contents("queue"), [FAULTY_INPUT]);

    let mut showmap = rfuzz();
    showmap.args(["showmap", "-o", "maps", "-i"]).arg(&crashes);
    run(campaign.with_target(&mut showmap)).expect_text("2 traces or cores of crashes skipped");
}

#[test]
fn a_queue_with_the_names_of_afl_5_is_resumed() {
    let campaign = stand_in(&[], 0, "").input("-").flags(["-E", "50"]);
    let names = [
        "id:000000,time:0,execs:0,orig:seed",
        "id:000001,src:000000,time:9,execs:40,op:havoc,rep:2,+vp",
        "id:000002,src:000001,time:12,execs:70,op:ptrim,pos:0,+cov",
    ];
    for name in names {
        campaign
            .scratch
            .write(format!("out/default/queue/{name}"), name);
    }
    campaign.run().expect_success();
    assert_eq!(
        Vec::from_iter(campaign.instance().queue().iter().map(name_of)),
        names
    );
}

#[test]
fn dash_q_prefers_the_trace_emulator_and_falls_back_on_the_bridge() {
    let (helpers, twin) = (Scratch::on_disk(), build("program.c", Toolchain::Afl440));
    let install = |kind: &str| {
        let body = format!(
            "printf {kind} >used; unset AFL_DISABLE_LLVM_INSTRUMENTATION; exec '{}'",
            twin.display()
        );
        install_script(&helpers, &format!("afl-qemu-{kind}"), &body);
    };
    let campaign = |mode| {
        Campaign::new(build("program.c", Toolchain::Gcc))
            .flags(["-Q", "-E", "20", "-t", "5000"])
            .env("AFL_PATH", helpers.root())
            .env("AFL_QEMU_MODE", mode)
    };
    let used = |mode| {
        let campaign = campaign(mode);
        campaign.run().expect_success();
        fs::read_to_string(campaign.scratch.path("used")).unwrap()
    };
    install("bridge");
    assert_eq!(used(""), "bridge");
    install("trace");
    assert_eq!(
        ["", "trace", "bridge"].map(used),
        ["trace", "trace", "bridge"]
    );
    campaign("both")
        .run()
        .expect_code(1)
        .expect_text("trace or bridge");
}
