//! Targets that AFL's compilers did not build, or that run without their forkserver.

mod common;

use std::fs;
use std::os::unix::fs::symlink;
use std::path::Path;

use common::*;
use nix::sys::signal::Signal;

fn campaign(target: impl AsRef<Path>) -> Campaign {
    Campaign::new(target).flags(["-t", "5000"]).until_crash()
}

/// A lucky first mutant may crash before any has been queued, so this does not stop at a crash.
#[track_caller]
fn fuzz_to_a_find_and_a_crash(campaign: &Campaign) {
    let instance = campaign.instance();
    let mut fuzzer = Process::spawn(campaign.command().env_remove("AFL_BENCH_UNTIL_CRASH"));
    fuzzer.wait_until("a find and a crash", || {
        instance.queue().len() > 1 && !instance.crashes().is_empty()
    });
    fuzzer.stop(Signal::SIGINT).expect_success();
}

#[test]
fn dash_n_fuzzes_a_program_with_no_instrumentation() {
    for args in [&["@@"][..], &[]] {
        let campaign = campaign(build("program.c", Toolchain::Gcc))
            .seed("seed", "Feed")
            .args(args);
        campaign.run().expect_code(1);
        let campaign = campaign.flags(["-n"]);
        campaign.run().expect_success();
        campaign.expect_crashes_replay();
        assert_eq!(campaign.instance().queue().len(), 1);
    }
}

#[test]
fn no_forksrv_keeps_coverage_even_for_a_persistent_loop() {
    for source in ["program.c", "persistent.c"] {
        let campaign = campaign(build(source, Toolchain::Afl440)).env("AFL_NO_FORKSRV", "1");
        fuzz_to_a_find_and_a_crash(&campaign);
        campaign.expect_crashes_replay();
        assert_eq!(campaign.instance().stats().count("total_tmout"), 0);
    }
}

#[test]
fn a_script_may_start_the_target_when_the_check_is_skipped() {
    let target = build("program.c", Toolchain::Afl440);
    let campaign =
        campaign("sh").args(["-c".as_ref(), "\"$0\"; exit".as_ref(), target.as_os_str()]);
    campaign
        .clone()
        .env("AFL_SKIP_BIN_CHECK", "1")
        .run()
        .expect_success();
    assert!(!campaign.instance().crashes().is_empty());
}

#[test]
fn dash_q_starts_the_helper_of_afl_path_with_the_target_after_two_dashes() {
    // This stand-in "emulates" by running an instrumented twin, whose runtime it must wake.
    let (plain, twin) = (
        build("program.c", Toolchain::Gcc),
        build("program.c", Toolchain::Afl440),
    );
    let helpers = Scratch::on_disk();
    let script = format!(
        "#!/bin/sh\n[ \"$AFL_DISABLE_LLVM_INSTRUMENTATION $1 $2\" = '1 -- {}' ] || exit\n\
         unset AFL_DISABLE_LLVM_INSTRUMENTATION; exec '{}' \"$3\"\n",
        plain.display(),
        twin.display()
    );
    helpers.install("afl-qemu-trace", script);

    let campaign = campaign(plain)
        .args(["@@"])
        .flags(["-Q"])
        .env("AFL_PATH", helpers.root());
    campaign.run().expect_success();
    campaign.expect_crashes_replay();
    assert!(
        campaign
            .instance()
            .stats()
            .text("target_mode")
            .contains("qemu")
    );
}

#[test]
fn dash_o_preloads_the_helper_of_afl_path() {
    let library =
        Build::new("launchers/frida_stand_in.c", Toolchain::Gcc).flags(["-shared", "-fPIC"]);
    let helpers = Scratch::new();
    symlink(library.finish(), helpers.path("afl-frida-trace.so")).unwrap();

    let campaign = campaign(build("program.c", Toolchain::Gcc))
        .flags(["-O"])
        .env("AFL_PATH", helpers.root());
    fuzz_to_a_find_and_a_crash(&campaign);
    campaign.expect_crashes_replay();
}

#[test]
fn dash_u_fuzzes_a_unicornafl_harness() {
    let campaign = campaign(python_tool("python")).flags(["-U"]);
    let campaign = campaign.args([testbin("launchers/unicorn_harness.py"), "@@".into()]);
    fuzz_to_a_find_and_a_crash(&campaign);
    let crash = fs::read(&campaign.instance().crashes()[0]).unwrap();
    assert!(is_faulty(&crash), "{crash:?}");
}

#[test]
fn a_missing_helper_and_a_needless_one_are_explained() {
    let nowhere = Scratch::new();
    let plain = campaign(build("program.c", Toolchain::Gcc))
        .flags(["-O"])
        .env("PATH", nowhere.root());
    plain
        .run()
        .expect_code(1)
        .expect_text("afl-frida-trace.so")
        .expect_text("AFL_PATH");
    let instrumented = campaign(build("program.c", Toolchain::Afl440)).flags(["-Q"]);
    instrumented
        .run()
        .expect_code(1)
        .expect_text("leave out -Q");
}
