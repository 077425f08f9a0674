//! What the target starts with, and why it may fail to.

use std::fs;
use std::path::Path;
use std::process::Command;

use nix::sys::resource::{Resource, getrlimit};
use nix::unistd::geteuid;

use crate::common::*;
use crate::{misbehaving, note};

#[track_caller]
fn is_refused(campaign: Campaign, phrases: &[&str]) {
    let finished = campaign.run().expect_code(1).expect_text("try: ");
    phrases
        .iter()
        .fold(finished, |finished, phrase| finished.expect_text(phrase));
}

fn executable(folder: &Scratch, name: &str, content: impl AsRef<[u8]>) -> Campaign {
    Campaign::new(folder.install(name, content))
}

/// Runs a campaign's command after a line of shell, under `wrapper`.
fn after_shell(wrapper: &[&str], line: &str, campaign: &Campaign) -> Command {
    let script = format!("{line}; exec \"$@\"");
    campaign.command_through(&[wrapper, &["sh", "-ec", &script, "sh"]].concat())
}

fn describing() -> Campaign {
    misbehaving("describes-itself").flags(["-t", "5000", "-E", "1"])
}

#[track_caller]
fn fact(campaign: &Campaign, name: &str) -> Option<String> {
    let note = note(campaign);
    assert!(!note.is_empty(), "the target never ran");
    note.lines()
        .find_map(|line| Some(line.strip_prefix(name)?.strip_prefix('=')?.to_owned()))
}

#[test]
fn a_target_that_is_missing_or_of_the_wrong_kind_is_refused_with_a_cure() {
    let folder = Scratch::on_disk();
    is_refused(Campaign::new(folder.path("missing")), &["not found"]);
    is_refused(
        Campaign::new("no-such-program"),
        &["PATH", "./no-such-program"],
    );
    is_refused(Campaign::new(folder.root()), &["not a file"]);
    is_refused(
        Campaign::new(folder.write("data", "text")),
        &["not executable", "chmod"],
    );
    is_refused(
        executable(&folder, "script", "#!/bin/sh\n"),
        &["is a script"],
    );
    is_refused(executable(&folder, "empty", ""), &["not an ELF"]);
    is_refused(
        Campaign::new(build("program.c", Toolchain::Gcc)),
        &["No instrumentation detected", "rfuzz cc"],
    );
}

#[test]
fn an_uninstrumented_target_is_diagnosed_even_when_the_check_is_skipped() {
    let campaign = Campaign::new(build("program.c", Toolchain::Gcc)).env("AFL_SKIP_BIN_CHECK", "1");
    is_refused(campaign, &["exited with status 0", "not instrumented"]);
}

#[test]
fn a_missing_library_is_named() {
    let folder = Scratch::on_disk();
    let library = folder.path("libgone.so");
    run(command("gcc")
        .args(["-shared", "-xc", "/dev/null", "-o"])
        .arg(&library))
    .expect_success();
    let mut compiler = Toolchain::Afl440.command(false);
    compiler
        .arg(testbin("program.c"))
        .arg("-o")
        .arg(folder.path("program"));
    run(compiler.arg("-Wl,--no-as-needed").arg(&library)).expect_success();
    fs::remove_file(library).unwrap();
    let phrases = [
        "target binary terminated",
        "status 127",
        "libgone.so",
        "LD_LIBRARY_PATH",
    ];
    is_refused(Campaign::new(folder.path("program")), &phrases);
}

#[test]
fn the_wrong_architecture_is_named() {
    const MACHINE_FIELD: usize = 18;
    const LOONGARCH: u16 = 258;
    let mut binary = fs::read(build("program.c", Toolchain::Afl440)).unwrap();
    binary[MACHINE_FIELD..][..2].copy_from_slice(&LOONGARCH.to_le_bytes());
    let folder = Scratch::on_disk();
    let campaign = executable(&folder, "foreign", binary);
    is_refused(campaign.clone(), &["wrong architecture", "loongarch64"]);
    is_refused(campaign.flags(["-n"]), &["wrong architecture"]);
}

#[test]
fn a_memory_limit_that_is_too_low_is_named() {
    is_refused(
        Campaign::new(build("program.c", Toolchain::Afl440)).flags(["-m", "5"]),
        &["limit of 5 MB"],
    );
    let sanitized = Build::new("overflow.c", Toolchain::Afl440).asan().finish();
    is_refused(
        Campaign::new(sanitized).flags(["-m", "500"]),
        &["sanitizer", "-m none"],
    );
}

#[test]
fn a_low_limit_on_descriptors_is_raised_or_named() {
    let campaign = describing();
    run(&mut after_shell(&[], "ulimit -Sn 64", &campaign)).expect_success();
    run(&mut after_shell(&[], "ulimit -n 64", &campaign))
        .expect_code(1)
        .expect_text("ulimit -Hn");
}

#[test]
fn each_failed_greeting_shows_what_happened_and_the_targets_last_output() {
    for (fault, phrase) in [
        ("exits", "exited with status 7"),
        ("crashes", "target binary crashed"),
        ("crashes", "SIGABRT"),
        ("version-2", "version 2"),
        ("new-option", "0x4"),
        ("cannot-attach", "could not attach"),
    ] {
        let campaign = Campaign::new(build("faults/bad_server.c", Toolchain::Gcc)).args([fault]);
        is_refused(campaign, &[phrase, "bad server starting"]);
    }
    let server = || Campaign::new(build("faults/bad_server.c", Toolchain::Gcc));
    is_refused(server().args(["huge-map"]), &["the limit is 536870912"]);
    is_refused(
        server()
            .args(["sleeps"])
            .env("AFL_FORKSRV_INIT_TMOUT", "200"),
        &["within 200 ms"],
    );
}

#[test]
fn the_target_gets_the_users_variables_but_no_keys() {
    let campaign = describing()
        .env("AWS_SECRET_ACCESS_KEY", "hidden")
        .env("__AFL_CMPLOG_SHM_ID", "12345")
        .env("AFL_TARGET_ENV", "GREETING='hello world'")
        .env("AFL_PRELOAD", "libm.so.6")
        .env("ASAN_OPTIONS", "handle_segv=1:abort_on_error=0");
    campaign.run().expect_success();
    assert!(!note(&campaign).contains("hidden"));
    assert_eq!(fact(&campaign, "__AFL_CMPLOG_SHM_ID"), None);
    assert_eq!(fact(&campaign, "GREETING").unwrap(), "hello world");
    assert_eq!(fact(&campaign, "LD_PRELOAD").unwrap(), "libm.so.6");
    assert_eq!(fact(&campaign, "default_signals").unwrap(), "1");

    let options = fact(&campaign, "ASAN_OPTIONS").unwrap();
    let last = |name: &str| {
        options
            .rsplit(':')
            .find_map(|option| option.strip_prefix(name))
    };
    assert_eq!(
        [last("handle_segv="), last("abort_on_error=")],
        [Some("1"); 2]
    );
    assert!(!note(&campaign).contains("handle_segv=0"));
}

#[test]
fn the_target_runs_as_the_user_that_is_asked_for_or_rfuzz_says_why_not() {
    // That user may be unable to reach the build directory.
    let (folder, open) = (Scratch::on_disk(), |path: &Path| {
        run(command("chmod").arg("777").arg(path))
    });
    let binary = fs::read(build("faults/misbehave.c", Toolchain::Afl440)).unwrap();
    let campaign = executable(&folder, "target", binary).args(["@@", "describes-itself", "note"]);
    let campaign = campaign
        .env("AFL_FORKSRV_UID", "4321")
        .env("AFL_FORKSRV_GID", "8765")
        .until_crash();
    if !geteuid().is_root() {
        return is_refused(campaign, &["run as root"]);
    }
    open(folder.root());
    open(campaign.scratch.root());
    campaign.run().expect_success();
    assert_eq!(
        ["uid", "gid"].map(|name| fact(&campaign, name).unwrap()),
        ["4321", "8765"]
    );
}

#[test]
fn a_piped_core_pattern_and_a_slow_governor_stop_nothing_and_leave_no_cores() {
    // The settings are seen only in a private mount namespace.
    let disguise = "echo '|/bin/false' > pattern; mount --bind pattern /proc/sys/kernel/core_pattern; \
        cpu=/sys/devices/system/cpu; mount -t tmpfs none $cpu; mkdir -p $cpu/cpu0/cpufreq; \
        (cd $cpu/cpu0/cpufreq; echo powersave > scaling_governor; echo 1 > scaling_min_freq; \
        echo 2 > scaling_max_freq); ulimit -Sc $(ulimit -Hc)";
    let campaign = misbehaving("describes-itself")
        .flags(["-t", "5000"])
        .until_crash();
    let finished = run(&mut after_shell(&["unshare", "-rm"], disguise, &campaign)).expect_success();
    assert_eq!(finished.text().matches("powersave").count(), 1);
    assert!(!finished.text().contains("/proc/sys") && !finished.text().contains("/sys/devices"));
    assert!(!campaign.instance().crashes().is_empty());

    // The one limit under which the kernel starts no handler.
    assert_eq!(fact(&campaign, "core_limit").unwrap(), "1");
    let files = files_in(campaign.scratch.root());
    assert!(!files.iter().any(|file| file.file_stem().unwrap() == "core"));
}

#[test]
fn allow_cores_raises_the_usual_soft_limit_of_zero() {
    let campaign = describing().env("AFL_ALLOW_CORES", "1");
    run(&mut after_shell(&[], "ulimit -Sc 0", &campaign)).expect_success();
    let (_, hard) = getrlimit(Resource::RLIMIT_CORE).unwrap();
    assert_eq!(
        fact(&campaign, "core_limit").unwrap(),
        (hard as i64).to_string()
    );
}

#[test]
fn a_hang_is_ended_without_a_restart_where_proc_is_missing() {
    let campaign = Campaign::new(build("hang.c", Toolchain::Afl440))
        .seed("hangs", FAULTY_INPUT)
        .flags(["-t", "300", "-E", "20"])
        .env("AFL_HANG_TMOUT", "300");
    let hide = "mount -t tmpfs none /proc";
    let finished = run(&mut after_shell(&["unshare", "-rm"], hide, &campaign)).expect_success();
    assert!(!finished.text().contains("starting it again"), "{finished}");
}

#[test]
fn a_core_is_chosen_within_the_allowed_set() {
    let last = allowed_cores().last().unwrap().to_string();
    let (confined, chosen) = (describing(), describing().flags(["-b", &last]));
    run(after_shell(&["taskset", "-c", &last], "true", &confined).env_remove("AFL_NO_AFFINITY"))
        .expect_success();
    run(chosen.command().env_remove("AFL_NO_AFFINITY")).expect_success();
    for campaign in [confined, chosen] {
        assert_eq!(
            ["cores", "core"].map(|name| fact(&campaign, name).unwrap()),
            ["1", &last]
        );
        assert_eq!(campaign.instance().stats().text("cpu_affinity"), last);
    }
    let impossible = describing().flags(["-b", "1000"]);
    run(impossible.command().env_remove("AFL_NO_AFFINITY"))
        .expect_code(1)
        .expect_text("core 1000");
}

#[test]
fn having_no_free_core_is_at_most_a_note() {
    let occupy = |core: usize| {
        let mut occupant = Process::spawn(command("taskset").args([
            "-c",
            &core.to_string(),
            "sh",
            "-c",
            "echo bound; exec sleep 600",
        ]));
        occupant.wait_for_text("bound");
        occupant
    };
    let occupants: Vec<_> = allowed_cores().into_iter().map(occupy).collect();
    let campaign = describing();
    let finished = run(campaign.command().env_remove("AFL_NO_AFFINITY")).expect_success();
    assert_eq!(
        finished.text().matches("no core is free").count(),
        usize::from(occupants.len() > 1)
    );
}
