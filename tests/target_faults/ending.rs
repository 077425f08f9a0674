//! However rfuzz ends, it ends promptly and leaves nothing.

use std::fs;
use std::os::unix::process::CommandExt;
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill, killpg};
use nix::unistd::Pid;

use crate::common::*;
use crate::{marked, misbehaving, note, processes, processes_named};

/// Keeps the campaign's temporary files where [`expect_nothing_left`] looks.
fn watched(campaign: Campaign) -> Campaign {
    let folder = campaign.scratch.path("tmp");
    fs::create_dir(&folder).unwrap();
    campaign.env("AFL_TMPDIR", folder)
}

#[track_caller]
fn expect_nothing_left(campaign: &Campaign, fuzzer: Pid) {
    wait_until("every process to end", || processes(campaign).is_empty());
    wait_until("every segment to go", || segments(fuzzer).is_empty());
    assert_eq!(
        fs::read_dir(campaign.scratch.path("tmp")).unwrap().count(),
        0
    );
}

/// A run that has left a daemon, and now hangs far from its timeout.
fn hanging() -> (Campaign, Process) {
    let campaign = watched(
        misbehaving("hangs-with-daemon")
            .seed("seed", FAULTY_INPUT)
            .flags(["-t", "600000"]),
    );
    let mut command = campaign.command();
    // rfuzz would go on ignoring SIGHUP if the tests ran under `nohup`.
    let heed_hangups = || {
        // SAFETY: the default action runs no code of ours.
        unsafe { libc::signal(libc::SIGHUP, libc::SIG_DFL) };
        Ok(())
    };
    // SAFETY: the closure makes one system call.
    unsafe { command.pre_exec(heed_hangups) };
    let mut fuzzer = Process::spawn(command.process_group(0));
    fuzzer.wait_until("the hang", || !note(&campaign).is_empty());
    (campaign, fuzzer)
}

#[test]
fn a_signal_ends_a_run_that_would_outlast_the_test() {
    for signal in [Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP] {
        let (campaign, fuzzer) = hanging();
        let pid = fuzzer.pid();
        fuzzer.stop(signal).expect_success();
        assert!(campaign.instance().hangs().is_empty() && campaign.instance().crashes().is_empty());
        expect_nothing_left(&campaign, pid);
    }
}

#[test]
fn a_signal_ends_a_handshake_that_would_outlast_the_test() {
    let campaign = Campaign::new(build("faults/bad_server.c", Toolchain::Gcc)).args(["sleeps"]);
    let campaign = watched(marked(campaign.env("AFL_FORKSRV_INIT_TMOUT", "600000")));
    let mut fuzzer = campaign.spawn();
    fuzzer.wait_until("the server", || {
        !processes_named(&campaign, "bad_server").is_empty()
    });
    let pid = fuzzer.pid();
    fuzzer.stop(Signal::SIGINT).expect_success();
    expect_nothing_left(&campaign, pid);
}

#[test]
fn sigkill_of_the_whole_group_leaves_no_run_daemon_segment_or_file() {
    let (campaign, fuzzer) = hanging();
    let modes = segments(fuzzer.pid());
    assert!(
        !modes.is_empty() && modes.iter().all(|mode| mode.ends_with("600")),
        "{modes:?}"
    );
    assert_eq!(
        fs::read_dir(campaign.scratch.path("tmp")).unwrap().count(),
        1
    );
    // Otherwise `pkill -9 -f rfuzz` would take the helpers too.
    for name in ["target-keeper", "target-janitor"] {
        let line = fs::read_to_string(format!(
            "/proc/{}/cmdline",
            processes_named(&campaign, name)[0]
        ));
        assert_eq!(line.unwrap().trim_end_matches('\0'), name);
    }
    killpg(fuzzer.pid(), Signal::SIGKILL).unwrap();
    expect_nothing_left(&campaign, fuzzer.pid());
}

#[test]
fn sigkill_of_rfuzz_and_its_keeper_together_leaves_no_stopped_child() {
    let campaign = watched(marked(Campaign::new(build(
        "persistent.c",
        Toolchain::Afl440,
    ))));
    let mut fuzzer = campaign.spawn();
    fuzzer.wait_for_text(READY);
    let is_stopped = |pid: &Pid| {
        fs::read_to_string(format!("/proc/{pid}/stat")).is_ok_and(|it| it.contains(") T "))
    };
    // With rfuzz held, the child stops after its input, unless that input has just ended it.
    wait_until("a stopped child", || {
        fuzzer.signal(Signal::SIGSTOP);
        processes_named(&campaign, "persistent")
            .iter()
            .any(is_stopped)
            || kill(fuzzer.pid(), Signal::SIGCONT).is_err()
    });
    let keepers = processes_named(&campaign, "target-keeper");
    for signal in [Signal::SIGSTOP, Signal::SIGKILL] {
        keepers
            .iter()
            .chain([&fuzzer.pid()])
            .for_each(|&pid| _ = kill(pid, signal));
    }
    expect_nothing_left(&campaign, fuzzer.pid());
}

#[test]
fn sigkill_at_any_moment_of_the_start_leaves_nothing() {
    let campaign = watched(misbehaving("leaves-daemons"));
    let started = Instant::now();
    campaign
        .spawn()
        .wait_until("the first run", || !note(&campaign).is_empty());
    let start_up = started.elapsed().min(Duration::from_millis(200));
    for step in 0..40 {
        let fuzzer = campaign.spawn();
        let pid = fuzzer.pid();
        std::thread::sleep(start_up * step / 30);
        fuzzer.stop(Signal::SIGKILL);
        expect_nothing_left(&campaign, pid);
    }
}
