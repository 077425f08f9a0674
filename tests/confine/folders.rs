//! The working directory, `TMPDIR` and the input of a confined target.

use std::fs;

use crate::common::accel::{expect_agreement, expect_rewinding};
use crate::common::{Campaign, Scratch, files_in};
use crate::{Host, deeds};

#[test]
fn each_run_finds_its_folders_swept_and_nothing_stays_behind() {
    let (host, on_disk, in_memory) = (Host::new(), Scratch::on_disk(), Scratch::new());
    for (flags, place) in [(&[][..], &in_memory), (&["--no-accel"], &on_disk)] {
        let campaign = (host.campaign(deeds().finish(), 300).flags(flags))
            .env("AFL_TMPDIR", place.root())
            .args([
                "each",
                "new=output",
                "new=~/temporary",
                "Rmkdir=folder",
                "Rnew=folder/file",
            ])
            .seed("more", "R");
        campaign.run().expect_success();
        host.expect(&["new: ok", "mkdir: ok"]);
        assert!(files_in(campaign.scratch.root()).is_empty());
        assert_eq!(place.root().read_dir().unwrap().count(), 0);
    }
}

#[test]
fn relative_paths_resolve_and_those_that_are_outputs_leave_the_users_files_alone() {
    let host = Host::new();
    let above = format!("../{}", crate::common::name_of(host.scratch.root()));
    let campaign = host.campaign(deeds().finish(), 200).args([
        "each",
        &format!("read={above}/precious"),
        "read=output",
        "write=output",
        "read=data/deep/table",
        "remove=data/deep/table",
        "new=data/fresh",
        "read=large",
        "remove=large",
        "new=large",
    ]);
    let large = [&b"old"[..], &vec![0; 2 << 20]].concat();
    let files = [
        ("output", &b"old"[..]),
        ("data/deep/table", b"old"),
        ("large", &large),
    ];
    let paths = files.map(|(name, content)| campaign.scratch.write(name, content));
    campaign.run().expect_success();
    host.expect(&["read: ok old", "write: ok", "remove: ok", "new: ok"]);
    expect_rewinding(&campaign);
    for (path, (_, content)) in paths.iter().zip(files) {
        assert!(fs::read(path).unwrap() == content);
    }
    assert!(!campaign.scratch.path("data/fresh").exists());
}

#[test]
fn a_relative_program_starts_and_a_crowded_folder_keeps_what_is_named() {
    let (host, folder) = (Host::new(), Scratch::new());
    std::os::unix::fs::symlink(deeds().finish(), folder.path("target")).unwrap();
    for number in 0..2001 {
        folder.write(number.to_string(), "old");
    }
    let campaign = host.campaign("./target", 20).args(["each", "read=7"]);
    let finished = crate::common::run(campaign.command().current_dir(folder.root()));
    finished.expect_success().expect_text("over 2000 entries");
    host.expect(&["read: ok old"]);
}

#[test]
fn a_sweep_does_not_follow_a_link_that_replaces_a_folder() {
    let host = Host::new();
    let campaign = (host.campaign(deeds().finish(), 50))
        .env("DEEDS_LINK", host.scratch.root())
        .args([
            "each",
            "new=data/x",
            "rename=data",
            "link=data",
            "remove=data/precious",
        ]);
    campaign.scratch.write("data/precious", "other");
    campaign.run().expect_success();
    host.expect(&["new: ok", "rename: ok", "link: ok", "remove: refused"]);
}

#[test]
fn the_input_can_be_written_under_every_name() {
    let host = Host::new();
    let logger = crate::common::build("confine/deeds.c", crate::common::Toolchain::CmpLog440);
    let campaign = || {
        host.campaign(deeds().finish(), 400)
            .flags(["-c".into(), logger.clone()])
    };
    let own_folder = campaign().args(["input", "@@", "each", "append=@@", "remove=@@", "mkdir=@@"]);
    own_folder.run().expect_success();
    host.expect(&["append: ok", "remove: ok", "mkdir: ok"]);

    let fixed = campaign().flags(["-f", "file"]);
    let fixed = fixed.args(["input", "file", "each", "append=file"]);
    fixed.run().expect_success();
    host.expect(&["append: ok"]);
    expect_rewinding(&fixed);
    assert!(fixed.instance().queue().len() > 1);
}

#[test]
fn files_made_before_the_fork_or_by_a_living_persistent_process_stay() {
    let host = Host::new();
    let words = [
        "start",
        "write=~/state",
        "write=log",
        "each",
        "read=~/state",
        "append=log",
    ];
    for kind in ["-DDEFERRED", "-DPERSISTENT"] {
        let campaign = host.campaign(deeds().flags([kind]).finish(), 300);
        campaign.args(words).run().expect_success();
        host.expect(&["write: ok", "read: ok new", "append: ok"]);
    }
}

#[test]
fn a_persistent_process_that_piles_up_files_is_replaced() {
    let host = Host::new();
    let campaign = (Campaign::new(deeds().flags(["-DPERSISTENT"]).finish()))
        .flags(["--confine", "-t", "5000"])
        .env("AFL_TMPDIR", host.scratch.root())
        .args(["start", "mkdir=~/first", "each", "!pile=~/file"]);
    let mut fuzzer = campaign.spawn();
    fuzzer.wait_for_text(crate::common::READY);
    let most_files = || {
        let folders = host.scratch.root().read_dir().unwrap().flatten();
        let counts = folders.filter_map(|it| Some(it.path().join("tmp").read_dir().ok()?.count()));
        counts.max().unwrap_or(0)
    };
    let mut peak = 0;
    fuzzer.wait_until("a sweep of the pile", || {
        let files = most_files();
        peak = peak.max(files);
        peak > 1000 && files < peak / 2
    });
}

#[test]
fn long_batches_find_known_outputs_removed_and_run_again_after_a_new_one() {
    let campaign = (Campaign::new(deeds().finish()).env("RFUZZ_CONFINE", "1")).args([
        "each",
        "!new=output",
        "!new=~/output",
        "!write=old",
        "R!new=rare",
    ]);
    campaign.scratch.write("old", "old");
    for number in 0..1500 {
        let first = if number / 10 == 100 { 'R' } else { 'a' };
        (campaign.scratch).write(format!("in/{number:04}"), format!("{first}{number:04}"));
    }
    let summary = crate::common::accel::check_accel(&campaign, 0).expect_success();
    summary
        .expect_text(r#""crashes":0,"#)
        .expect_text(r#""accel_mode":"rewind""#);
}

#[test]
fn rewound_runs_agree_with_forks() {
    let host = Host::new();
    let campaign = (Campaign::new(deeds().asan().finish()).env("RFUZZ_CONFINE", "1")).args([
        "input",
        "@@",
        "each",
        "!new=output",
        "append=@@",
        &host.aim("remove"),
    ]);
    expect_agreement(&campaign, 100);
    host.expect(&[]);
}
