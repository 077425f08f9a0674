//! Kills, full disks and vanishing directories: nothing is lost, and nothing is left behind.

mod common;

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use common::*;
use nix::sys::signal::Signal;
use rand_core::{Rng, SeedableRng};

/// Saves a find every few runs.
fn campaign() -> Campaign {
    let target = Build::new("store/thicket.c", Toolchain::Afl440);
    Campaign::new(target.file_main().finish()).args(["@@"])
}

/// Every find that has been visible, with what it held.
#[derive(Default)]
struct Ledger(BTreeMap<PathBuf, Vec<u8>>);

impl Ledger {
    /// Only trimming may change a file, and only a queue entry's.
    #[track_caller]
    fn check_and_update(&mut self, instance: &Instance, may_trim: bool) {
        let files = [instance.queue(), instance.crashes()].concat().into_iter();
        let now: BTreeMap<_, _> = files
            .map(|it| (it.clone(), fs::read(it).unwrap()))
            .collect();
        for (path, old) in &self.0 {
            let new = now.get(path).unwrap_or_else(|| panic!("{path:?} is lost"));
            let is_trimmed = path.parent().unwrap().ends_with("queue") && new.len() < old.len();
            assert!(
                new == old || (may_trim && is_trimmed),
                "{path:?} has changed"
            );
        }
        for (path, content) in &now {
            let is_crash = path.parent().unwrap().ends_with("crashes");
            let last = content.last();
            assert!(
                last.is_some() && (!is_crash || last == Some(&0xff)),
                "{path:?} is cut"
            );
        }
        self.0 = now;
    }
}

/// The processes, zombies aside, whose working directory is `folder`.
fn processes_in(folder: &Path) -> usize {
    let processes = fs::read_dir("/proc").unwrap().flatten();
    let folders = processes.filter_map(|process| fs::read_link(process.path().join("cwd")).ok());
    folders.filter(|cwd| cwd == folder).count()
}

fn hidden_files(folder: &Path) -> Vec<String> {
    let children = fs::read_dir(folder).into_iter().flatten().flatten();
    let files = children.filter(|child| child.path().is_file());
    let names = files.map(|file| name_of(file.path()));
    names.filter(|name| name.starts_with('.')).collect()
}

#[test]
fn two_hundred_kills_lose_no_find_and_leave_nothing() {
    let temporary = Scratch::new();
    let campaign = campaign()
        .env("AFL_AUTORESUME", "1")
        .env("TMPDIR", temporary.root());
    let (instance, mut ledger) = (campaign.instance(), Ledger::default());
    let mut rng = rand_pcg::Pcg64Mcg::seed_from_u64(1);
    let mut start_up = Duration::ZERO;
    for round in 0..200 {
        let may_trim = round % 3 != 0;
        let mut this_run = campaign
            .clone()
            .flags((round % 5 == 0).then_some("--no-accel"));
        if !may_trim {
            this_run = this_run.env("AFL_DISABLE_TRIM", "1");
        }
        let (started, mut fuzzer) = (Instant::now(), this_run.spawn());
        let mut span = start_up.min(Duration::from_millis(100));
        if round % 4 == 0 {
            fuzzer.wait_for_text(READY);
            fuzzer.wait_until("fuzzer_stats", || instance.try_stats().is_some());
            (start_up, span) = (started.elapsed(), Duration::from_millis(30));
        }
        // On a busy machine, the short rounds alone may find too little to put at risk.
        if round == 104 {
            fuzzer.wait_until("a queue and a crash", || {
                instance.queue().len() > 50 && !instance.crashes().is_empty()
            });
        }
        // The moment of the kill is the thing under test, so this sleep waits for nothing.
        std::thread::sleep(span * (rng.next_u32() % 1000) / 1000);
        let pid = fuzzer.pid();
        fuzzer.stop(Signal::SIGKILL);

        ledger.check_and_update(&instance, may_trim);
        wait_until("its children to end", || {
            processes_in(campaign.scratch.root()) == 0
        });
        wait_until("its segments to go", || segments(pid).is_empty());
        assert_eq!(fs::read_dir(temporary.root()).unwrap().count(), 0);
        for folder in ["queue", "crashes", "hangs"] {
            assert_eq!(hidden_files(&instance.path(folder)), [""; 0]);
        }
    }
    campaign.clone().flags(["-E", "1"]).run().expect_success();
    ledger.check_and_update(&instance, true);
    assert_eq!(hidden_files(&instance.0), [""; 0]);
    assert!(instance.queue().len() > 50 && !instance.crashes().is_empty());
    assert!(!instance.path("previous").exists());
}

/// Puts the campaign's output on a small tmpfs, which lasts as long as the process returned.
fn on_small_disk(campaign: &Campaign) -> Process {
    let disk = campaign.scratch.path("disk");
    fs::create_dir(&disk).unwrap();
    let script = "mount -t tmpfs -o size=4m tmpfs \"$0\" && echo mounted && exec sleep infinity";
    let mut holder = Process::spawn(
        command("unshare")
            .args(["-Urm", "sh", "-c", script])
            .arg(&disk),
    );
    holder.wait_for_text("mounted");
    let inside = format!("/proc/{}/root{}", holder.pid(), disk.display());
    symlink(inside, campaign.out()).unwrap();
    holder
}

/// Takes all the free space but `spare` bytes.
fn fill_disk(campaign: &Campaign, spare: u64) -> PathBuf {
    let path = campaign.out().join(".ballast");
    let mut ballast = File::create(&path).unwrap();
    while ballast.write_all(&[0; 4096]).is_ok() {}
    ballast
        .set_len(ballast.metadata().unwrap().len() - spare)
        .unwrap();
    path
}

#[test]
fn a_full_disk_is_explained_cuts_no_file_and_resumes() {
    let temporary = Scratch::new();
    // One long find could fill the disk before there is anything to lose.
    let campaign = campaign().flags(["-G", "1000"]);
    let campaign = campaign.env("TMPDIR", temporary.root());
    let _disk = on_small_disk(&campaign);
    let (instance, mut ledger) = (campaign.instance(), Ledger::default());
    let ballast = fill_disk(&campaign, 200 << 10);
    let finished = campaign.run().expect_code(1).expect_text(READY);
    finished.expect_text("the disk is full").expect_text("-i -");
    ledger.check_and_update(&instance, true);
    assert!(ledger.0.len() > 10);
    assert!(
        fs::read_to_string(instance.path("plot_data"))
            .unwrap()
            .ends_with('\n')
    );
    assert_eq!(hidden_files(&instance.0), [""; 0]);

    fs::remove_file(ballast).unwrap();
    campaign
        .clone()
        .input("-")
        .flags(["-E", "500"])
        .run()
        .expect_success();
    ledger.check_and_update(&instance, true);
}

#[test]
fn seeds_that_did_not_fit_are_copied_on_resuming() {
    let mut campaign = campaign().env("AFL_DISABLE_TRIM", "1");
    for number in 0..20u8 {
        campaign = campaign.seed(number.to_string(), [number; 10_000]);
    }
    let _disk = on_small_disk(&campaign);
    let ballast = fill_disk(&campaign, 100 << 10);
    campaign
        .run()
        .expect_code(1)
        .expect_text("the disk is full");
    let instance = campaign.instance();
    let copied = instance.contents("queue");
    assert!(!copied.is_empty() && copied.iter().all(|seed| seed.len() == 10_000));

    fs::remove_file(ballast).unwrap();
    campaign
        .clone()
        .input("-")
        .flags(["-E", "1"])
        .run()
        .expect_success();
    let seeds = instance
        .queue()
        .into_iter()
        .filter(|it| name_of(it).contains("orig"));
    assert_eq!(seeds.count(), 21);
}

#[test]
fn a_vanished_directory_is_explained_and_resumes_once_it_is_back() {
    let temporary = Scratch::new();
    let campaign = campaign().env("TMPDIR", temporary.root());
    let (instance, mut ledger) = (campaign.instance(), Ledger::default());
    let mut fuzzer = campaign.spawn();
    fuzzer.wait_until("finds", || instance.queue().len() > 5);
    let moved = campaign.scratch.path("moved");
    fs::rename(campaign.out(), &moved).unwrap();
    fuzzer.wait().expect_code(1).expect_text("has vanished");
    assert!(!campaign.out().exists());

    fs::rename(moved, campaign.out()).unwrap();
    ledger.check_and_update(&instance, true);
    campaign
        .clone()
        .input("-")
        .flags(["-E", "500"])
        .run()
        .expect_success();
    ledger.check_and_update(&instance, true);
}

#[test]
fn a_deleted_directory_is_explained_and_not_made_again() {
    let temporary = Scratch::new();
    let campaign = campaign().env("TMPDIR", temporary.root());
    let mut fuzzer = campaign.spawn();
    fuzzer.wait_for_text(READY);
    fuzzer.signal(Signal::SIGSTOP);
    wait_until("it to go", || fs::remove_dir_all(campaign.out()).is_ok());
    let finished = fuzzer.stop(Signal::SIGCONT);
    finished.expect_code(1).expect_text("has vanished");
    assert!(!campaign.out().exists());
}

#[test]
fn entries_and_crashes_may_be_deleted_from_a_running_campaign() {
    let campaign = campaign().env("AFL_TESTCACHE_SIZE", "0");
    let instance = campaign.instance();
    let mut fuzzer = campaign.spawn();
    fuzzer.wait_until("a crash", || !instance.crashes().is_empty());
    for entry in &instance.queue()[1..] {
        fs::remove_file(entry).unwrap();
    }
    fs::rename(instance.path("crashes"), campaign.scratch.path("taken")).unwrap();
    let has_gone_on = || instance.queue().len() > 30 && !instance.crashes().is_empty();
    fuzzer.wait_until("more finds", has_gone_on);
    fuzzer.stop(Signal::SIGTERM).expect_success();
}
