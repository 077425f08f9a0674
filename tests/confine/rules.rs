//! What a confined target may do, and what the user is told of that.

use std::fs;
use std::net::TcpListener;
use std::process::Command;

use crate::common::accel::expect_rewinding;
use crate::common::{Build, Campaign, Finished, Process, Scratch, Toolchain, build};
use crate::{Host, deeds, public_copy, run_unprivileged};

const REFUSED: [&str; 7] = [
    "read: ok old",
    "write: refused",
    "truncate: refused",
    "rename: refused",
    "remove: refused",
    "new: refused",
    "mkdir: refused",
];

fn vandal(host: &Host, campaign: Campaign) -> Campaign {
    let on_file = ["read", "write", "truncate", "rename", "remove"].map(|it| host.aim(it));
    let beside = ["new", "mkdir"].map(|it| host.aim(it) + "-neighbour");
    campaign.args(["each"]).args(on_file).args(beside)
}

#[test]
fn files_can_be_read_and_not_changed_however_the_target_is_run() {
    let (host, plain) = (Host::new(), deeds().finish());
    let looping = deeds().flags(["-DPERSISTENT"]).finish();
    let ways = [
        (host.campaign(&plain, 200), "rewind"),
        (host.campaign(deeds().asan().finish(), 100), "rewind"),
        (host.campaign(&looping, 200), "batch"),
        (host.campaign(&plain, 50).flags(["--no-accel"]), "off"),
        (host.campaign(&plain, 50).env("AFL_NO_FORKSRV", "1"), "off"),
    ];
    for (campaign, mode) in ways {
        let campaign = vandal(&host, campaign);
        campaign.run().expect_success();
        host.expect(&REFUSED);
        match mode {
            "rewind" => expect_rewinding(&campaign),
            _ => assert_eq!(campaign.instance().stats().text("accel_mode"), mode),
        }
    }
}

#[test]
fn other_builds_and_workers_are_confined_too() {
    let host = Host::new();
    let logger = build("confine/deeds.c", Toolchain::CmpLog440);
    let campaign = (host.campaign(deeds().finish(), 1000).flags(["-j", "2"]))
        .flags(["-c".into(), logger])
        .flags(["-w".into(), deeds().asan().finish()]);
    vandal(&host, campaign).run().expect_success();
    host.expect(&REFUSED);
}

#[test]
fn a_harness_is_confined_while_it_serves_as_the_mutator() {
    let host = Host::new();
    let harness = Build::new("confine/deeds.c", Toolchain::RfuzzClang)
        .flags(["-DHARNESS", "-fsanitize=fuzzer"]);
    let campaign = host.campaign(harness.finish(), 3000);
    let campaign = campaign.env("DEEDS_OF_MUTATOR", host.aim("remove"));
    campaign.run().expect_success();
    host.expect(&["remove: refused"]);
}

#[test]
fn no_root_is_needed_and_a_closed_folder_is_swept_too() {
    let (host, programs) = (Host::new(), Scratch::on_disk());
    let campaign = host.campaign(public_copy(deeds().finish(), &programs), 100);
    let closing = ["mkdir=made", "new=made/file", "close=made"];
    run_unprivileged(&vandal(&host, campaign).args(closing)).expect_success();
    host.expect(&[&REFUSED[..], &["mkdir: ok", "new: ok", "close: ok"]].concat());
}

#[test]
fn the_variable_confines_and_the_same_target_does_harm_without_it() {
    let host = Host::new();
    let campaign = Campaign::new(deeds().finish()).flags(["-E", "20"]);
    let campaign = campaign.args(["each", &host.aim("remove")]);
    let confined = campaign.env("RFUZZ_CONFINE", "1");
    confined.run().expect_success();
    assert!(host.precious.exists());
    let resumed = confined.clone().input("-").env("RFUZZ_CONFINE", "0");
    resumed.run().expect_text("resumes without --confine");
    assert!(!host.precious.exists());

    fs::write(&host.precious, "old").unwrap();
    confined.flags(["--no-confine"]).run().expect_success();
    assert!(!host.precious.exists());
}

fn landlock_version() -> i64 {
    const ASK_VERSION: u32 = 1;
    // SAFETY: with this flag the call reads no memory.
    unsafe {
        libc::syscall(
            libc::SYS_landlock_create_ruleset,
            0usize,
            0usize,
            ASK_VERSION,
        )
    }
}

#[test]
fn connections_and_signals_to_others_are_refused() {
    let host = Host::new();
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    listener.set_nonblocking(true).unwrap();
    let mut bystander = Process::spawn(Command::new("sleep").arg("600"));
    let campaign = host.campaign(deeds().finish(), 50).args([
        "each".to_owned(),
        format!("connect={}", listener.local_addr().unwrap().port()),
        format!("signal={}", bystander.pid()),
    ]);
    let finished = campaign.run().expect_success();
    // Where the kernel cannot forbid one, rfuzz must say so.
    let (can_connect, can_signal) = (landlock_version() < 4, landlock_version() < 6);
    assert_eq!(
        finished.text().contains("opening TCP connections"),
        can_connect
    );
    assert_eq!(
        finished.text().contains("signalling other processes"),
        can_signal
    );
    assert_eq!(listener.accept().is_ok(), can_connect);
    assert_eq!(bystander.is_running(), !can_signal);
    if !can_signal {
        host.expect(&["connect: refused", "signal: refused"]);
    }
}

/// An allowed file gets the very rule that the null device has, so it stands in for that here.
#[test]
fn the_null_device_takes_writes_and_a_file_with_its_rule_cannot_be_removed() {
    let host = Host::new();
    let stand_in = host.scratch.write("null", "");
    let deeds_on_it =
        ["write", "remove", "rename"].map(|it| format!("{it}={}", stand_in.display()));
    let campaign = (host.campaign(deeds().finish(), 50))
        .flags(["--confine-allow".as_ref(), stand_in.as_path()])
        .args(["each", "append=/dev/null"]);
    campaign.args(deeds_on_it).run().expect_success();
    host.expect(&[
        "append: ok",
        "write: ok",
        "remove: refused",
        "rename: refused",
    ]);
    assert_eq!(fs::read(stand_in).unwrap(), b"new");
}

#[test]
fn an_allowed_folder_takes_any_change_and_is_not_swept() {
    let host = Host::new();
    let campaign = (host.campaign(deeds().finish(), 50))
        .flags(["--confine-allow", "kept"])
        .args([
            "each",
            "write=kept/a",
            "new=kept/b",
            "remove=kept/b",
            &host.aim("write"),
        ]);
    let finished = campaign.run().expect_code(1);
    finished
        .expect_text("cannot allow kept")
        .expect_text("create it first");

    fs::create_dir(campaign.scratch.path("kept")).unwrap();
    campaign.run().expect_success();
    host.expect(&["write: ok", "new: ok", "remove: ok", "write: refused"]);
    assert_eq!(fs::read(campaign.scratch.path("kept/a")).unwrap(), b"new");
}

fn on_kernel_with(version: i32, campaign: Campaign) -> Campaign {
    let library = Build::new("confine/other_kernel.c", Toolchain::Gcc).flags(["-shared", "-fPIC"]);
    (campaign.env("LD_PRELOAD", library.finish())).env("LANDLOCK_VERSION", version.to_string())
}

#[test]
fn without_landlock_the_flag_is_an_error_and_nothing_runs() {
    let host = Host::new();
    for (errno, cure) in [(libc::ENOSYS, "Linux 5.13"), (libc::EOPNOTSUPP, "lsm=")] {
        let campaign = vandal(&host, host.campaign(deeds().finish(), 50));
        let finished = on_kernel_with(-errno, campaign.clone())
            .run()
            .expect_code(1);
        finished
            .expect_text("--confine needs Landlock")
            .expect_text(cure);
        assert!(!campaign.out().exists());
        host.expect(&[]);
    }
}

#[test]
fn an_old_landlock_guards_files_and_its_gaps_are_named() {
    let host = Host::new();
    let campaign = host.campaign(deeds().finish(), 50);
    let campaign = campaign.args(["each", &host.aim("write"), &host.aim("remove"), "new=own"]);
    let finished = on_kernel_with(1, campaign).run().expect_success();
    finished.expect_text("forbid truncating files by name (Linux 6.2), opening TCP connections");
    host.expect(&["write: refused", "remove: refused", "new: ok"]);
}

#[test]
fn only_an_unconfined_run_as_root_gets_the_note() {
    let programs = Scratch::on_disk();
    let target = public_copy(deeds().finish(), &programs);
    let campaign = || Campaign::new(&target).flags(["-E", "20"]);
    let notes = |run: Finished| run.expect_success().text().matches("runs as root").count();
    let expected = usize::from(nix::unistd::geteuid().is_root());
    assert_eq!(notes(campaign().flags(["-j", "2"]).run()), expected);
    assert_eq!(notes(campaign().flags(["--confine"]).run()), 0);
    assert_eq!(notes(run_unprivileged(&campaign())), 0);
}
