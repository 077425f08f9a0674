//! Batched persistent mode, compare logging, and how the library gets into a target.

mod common;

use std::collections::HashSet;
use std::fs;
use std::path::{Path, PathBuf};

use common::*;
use nix::sys::signal::Signal;

const SHARED_LOOP: [&str; 2] = ["-DLOOP=1000000000", "-DSHARED"];

fn scripted(flags: &[&str]) -> PathBuf {
    Build::new("accel/scripted.c", Toolchain::Afl440)
        .flags(flags.iter().copied())
        .finish()
}

/// A campaign whose inputs depend on nothing but the target's answers.
fn repeatable(target: &Path, runs: &str) -> Campaign {
    let flags = ["--classic", "-d", "-s", "7", "-t", "5000", "-E", runs];
    Campaign::new(target).flags(flags).env("LOG", "log")
}

/// The process id and the input of each run of `scripted.c`.
fn logged_runs(campaign: &Campaign) -> Vec<(u32, Vec<u8>)> {
    let log = fs::read(campaign.scratch.path("log")).unwrap_or_default();
    let (mut rest, mut runs) = (&log[..], Vec::new());
    while let Some((header, body)) = rest.split_first_chunk::<8>() {
        let [pid, len] = [0, 1].map(|word| u32::from_ne_bytes(header.as_chunks().0[word]));
        let Some((input, after)) = body.split_at_checked(len as usize) else {
            break;
        };
        runs.push((pid, input.to_vec()));
        rest = after;
    }
    runs
}

fn logged_inputs(campaign: &Campaign) -> Vec<Vec<u8>> {
    let runs = logged_runs(campaign).into_iter();
    runs.map(|(_, input)| input).collect()
}

#[track_caller]
fn expect_mode(campaign: &Campaign, mode: &str) {
    let stats = campaign.instance().stats();
    let reason = stats.text("accel_fallback");
    assert_eq!(stats.text("accel_mode"), mode, "{reason}");
}

/// Every input runs once and in order, and every crash is pinned on the same one.
#[track_caller]
fn expect_same_as_plain(flags: &[&str], args: &[&str], runs: &str) {
    let target = scripted(flags);
    let campaign = || repeatable(&target, runs).args(args).env("CRASH", "1");
    let (batched, plain) = (campaign(), campaign().flags(["--no-accel"]));
    batched.run().expect_success();
    plain.run().expect_success();
    expect_mode(&batched, "batch");
    expect_mode(&plain, "off");

    let inputs = logged_inputs(&batched);
    assert!(inputs == logged_inputs(&plain), "the runs differ");
    assert_eq!(
        inputs.len() as u64,
        batched.instance().stats().count("execs_done")
    );
    let crashes = batched.instance().contents("crashes");
    assert!(!crashes.is_empty() && crashes.iter().all(|input| input[0] == 0x80));
    assert_eq!(crashes, plain.instance().contents("crashes"));
}

#[test]
fn batches_through_shared_memory_run_what_the_plain_engine_runs() {
    expect_same_as_plain(&SHARED_LOOP, &[], "3000");
}

#[test]
fn batches_through_stdin_survive_the_end_of_a_loop() {
    expect_same_as_plain(&["-DLOOP=37"], &[], "2000");
}

#[test]
fn batches_through_a_file_survive_the_end_of_a_loop() {
    expect_same_as_plain(&["-DLOOP=37"], &["@@"], "2000");
}

#[test]
fn a_crash_in_a_batch_has_the_history_that_the_plain_engine_records() {
    let [batched, plain] = [&[][..], &["--no-accel"]].map(|flags| {
        let campaign = repeatable(&scripted(&SHARED_LOOP), "3000").flags(flags);
        let campaign = campaign
            .env("AFL_PERSISTENT_RECORD", "1000")
            .env("CRASH", "1");
        campaign.clone().until_crash().run().expect_success();
        let instance = campaign.instance();
        instance.contents(&format!("history/{}", name_of(&instance.crashes()[0])))
    });
    assert!(!batched.is_empty() && batched == plain);
}

#[test]
fn a_loop_count_of_one_forks_for_every_input() {
    let campaign = repeatable(&scripted(&["-DLOOP=1", "-DSHARED"]), "300");
    campaign.run().expect_success();
    let runs = logged_runs(&campaign);
    let processes: HashSet<_> = runs.iter().map(|(pid, _)| pid).collect();
    assert!(runs.len() >= 300);
    assert_eq!(processes.len(), runs.len());
}

#[test]
fn a_batch_does_not_wake_the_target_for_each_input() {
    let campaign = repeatable(&scripted(&SHARED_LOOP), "100000000");
    let mut fuzzer = campaign.spawn();
    fuzzer.wait_until("many runs", || logged_runs(&campaign).len() > 5000);
    fuzzer.signal(Signal::SIGSTOP);
    let runs = logged_runs(&campaign);
    let child = runs.last().unwrap().0;
    let status = fs::read_to_string(format!("/proc/{child}/status")).unwrap();
    fuzzer.signal(Signal::SIGCONT);
    let field = |line: &str| {
        line.strip_prefix("voluntary_ctxt_switches:")?
            .trim()
            .parse()
            .ok()
    };
    let sleeps: usize = status.lines().find_map(field).unwrap();
    let own_runs = runs.iter().filter(|(pid, _)| *pid == child).count();
    assert!(sleeps * 10 < own_runs, "{sleeps} sleeps in {own_runs} runs");
}

#[test]
fn a_timeout_is_pinned_on_its_input_and_the_rest_still_run() {
    for flags in [&SHARED_LOOP[..], &[]] {
        let campaign = Campaign::new(scripted(flags)).env("HANG", "1");
        let campaign = campaign.flags(["-t", "200"]).env("AFL_HANG_TMOUT", "300");
        let campaign = campaign.env("LOG", "log");
        let (mut fuzzer, instance) = (campaign.spawn(), campaign.instance());
        fuzzer.wait_until("a hang", || !instance.hangs().is_empty());
        let seen = logged_runs(&campaign).len();
        fuzzer.wait_until("more runs", || logged_runs(&campaign).len() > seen + 100);
        fuzzer.stop(Signal::SIGINT).expect_success();
        for hang in instance.contents("hangs") {
            assert!(hang[0] == 0xff && hang[1] & 1 == 1, "{hang:?}");
        }
    }
}

#[test]
fn the_timeout_is_for_each_input_and_a_stop_does_not_wait_for_the_batch() {
    let campaign = Campaign::new(scripted(&SHARED_LOOP)).flags(["--classic", "-d", "-t", "1000"]);
    let campaign = campaign.env("SLOW", "1").env("LOG", "log");
    let mut fuzzer = campaign.spawn();
    fuzzer.wait_until("a timeout's worth of runs", || {
        logged_runs(&campaign).len() > 80
    });
    fuzzer.signal(Signal::SIGINT);
    let before = logged_runs(&campaign).len();
    fuzzer.wait().expect_success();
    let after = logged_runs(&campaign).len() - before;
    assert!(after < 300, "{after} runs after the signal");
    assert_eq!(campaign.instance().stats().count("total_tmout"), 0);
}

#[test]
fn a_target_that_overwrites_the_ring_cannot_stop_rfuzz_or_shift_the_blame() {
    for flags in [&SHARED_LOOP[..], &[]] {
        let campaign = repeatable(&scripted(flags), "1500").env("SCRIBBLE", "1");
        let campaign = campaign.env("CRASH", "1");
        campaign.run().expect_success();
        let crashes = campaign.instance().contents("crashes");
        assert!(!crashes.is_empty() && crashes.iter().all(|input| input[0] == 0x80));
    }
}

#[test]
fn every_kind_of_harness_is_batched() {
    let builds = [
        Build::new("persistent.c", Toolchain::Afl404),
        Build::new("persistent.c", Toolchain::AflLto),
        Build::new("harness.c", Toolchain::Afl440),
        Build::new("harness.c", Toolchain::RfuzzGcc),
        Build::new("panics.rs", Toolchain::CargoAfl),
    ];
    for build in builds {
        let campaign = Campaign::new(build.finish()).until_crash();
        campaign.run().expect_success().expect_text("batch");
        expect_mode(&campaign, "batch");
        campaign.expect_crashes_replay();
    }
}

#[test]
fn batching_works_under_a_static_and_a_shared_asan_runtime() {
    for toolchain in [Toolchain::Afl440, Toolchain::RfuzzGcc] {
        let campaign = Campaign::new(Build::new("overflow.c", toolchain).asan().finish());
        campaign.clone().until_crash().run().expect_success();
        expect_mode(&campaign, "batch");
        campaign.expect_crashes_replay();
    }
}

#[test]
fn asan_still_checks_the_operands_of_a_hooked_compare() {
    for toolchain in [Toolchain::Afl440, Toolchain::RfuzzGcc] {
        let build = Build::new("accel/keywords.c", toolchain).asan();
        let target = build.flags(["-fno-builtin", "-DOVERRUN"]).finish();
        let campaign = Campaign::new(target).until_crash();
        campaign.run().expect_success();
        expect_mode(&campaign, "batch");
        let report = campaign.replay(&campaign.instance().crashes()[0]);
        report.expect_text("READ of size 26");
    }
}

#[test]
fn operands_of_libc_compares_solve_strings_with_no_cmplog_build() {
    let build = || Build::new("accel/keywords.c", Toolchain::Afl440).flags(["-fno-builtin"]);
    for target in [build().finish(), build().file_main().finish()] {
        let campaign = Campaign::unseeded(target).seed("seed", "0123456789ABCDEFGHIJKLMN");
        let campaign = campaign.flags(["-E", "200000"]).until_crash();
        campaign.run().expect_success();
        campaign.expect_crashes_replay();
    }
}

#[test]
fn targets_that_cannot_take_the_library_fall_back_and_say_why() {
    let program = |toolchain| Build::new("program.c", toolchain).own_libc();
    let cases = [
        (
            program(Toolchain::RfuzzGcc).flags(["-static"]),
            "statically linked",
        ),
        (program(Toolchain::RfuzzGcc).flags(["-m32"]), "32-bit"),
        (
            program(Toolchain::RfuzzGcc).env("RFUZZ_CC", "musl-gcc"),
            "not glibc",
        ),
    ];
    for (build, reason) in cases {
        let campaign = Campaign::new(build.finish()).until_crash();
        campaign.run().expect_success().expect_text(reason);
        expect_mode(&campaign, "off");
        assert!(
            campaign
                .instance()
                .stats()
                .text("accel_fallback")
                .contains(reason)
        );
        campaign.expect_crashes_replay();
    }
}

#[test]
#[cfg(target_arch = "aarch64")]
fn an_ordinary_program_is_forked_where_there_is_no_rewinding() {
    for toolchain in [Toolchain::Afl404, Toolchain::RfuzzGcc] {
        let campaign = Campaign::new(build("program.c", toolchain)).until_crash();
        campaign.run().expect_success();
        accel::expect_fallback(&campaign, "rewinding needs x86-64");
        campaign.expect_crashes_replay();
    }
}

#[test]
fn it_works_for_a_user_whose_temporary_directories_forbid_execution() {
    let target = build("program.c", Toolchain::Afl440);
    // Too few runs for rewinding to be paused for its speed.
    let script = r#"set -e
        mount -t tmpfs -o mode=777 none /mnt
        cp "$1" "$2" /mnt && cd /mnt && mkdir in && echo seed > in/seed && chmod -R a+rX .
        for folder in /tmp /dev/shm; do mount -t tmpfs -o noexec none $folder; done
        $3 ./rfuzz -i in -o out -E 100 -- ./program @@
        cat out/default/fuzzer_stats"#;
    let (unshare, drop_rights) = match nix::unistd::geteuid().is_root() {
        true => ("-m", "setpriv --reuid=65534 --regid=65534 --clear-groups"),
        false => ("-rm", "setpriv --bounding-set=-all --inh-caps=-all"),
    };
    let mut shell = command("unshare");
    shell.args([unshare, "sh", "-c", script, "sh", RFUZZ]);
    let finished = run(shell.arg(target).arg(drop_rights)).expect_success();
    finished.expect_text("accel_mode        : rewind");
}

#[test]
fn the_vector_and_portable_kernels_match_their_definitions() {
    let scratch = Scratch::on_disk();
    let mut compiler = Toolchain::Gcc.command(false);
    compiler.arg("-O2").arg(testbin("accel/kernels.c"));
    run(compiler.arg("-o").arg(scratch.path("kernels"))).expect_success();
    run(&mut command(scratch.path("kernels"))).expect_success();
}
