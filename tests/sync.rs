//! Sharing finds in one output directory, with rfuzz, afl-fuzz, afl-addseeds and `-F`.

mod common;

use std::fs::{self, File};
use std::io::Write;

use common::*;
use nix::sys::signal::Signal;

const CRASHING_KEY: u64 = 5;
const LOGGED_KEY: u64 = 6;

/// Opens a path of `testbins/store/locks.c` that fuzzing does not find.
fn key(number: u64) -> [u8; 8] {
    number.wrapping_mul(0x9e37_79b9_7f4a_7c15).to_le_bytes()
}

fn campaign() -> Campaign {
    Campaign::new(build("store/locks.c", Toolchain::Afl404)).args(["@@"])
}

/// An instance whose one seed is a key.
fn holder(campaign: &Campaign, number: u64, role: [&str; 2]) -> Campaign {
    let seed = campaign
        .scratch
        .write(format!("key{number}/seed"), key(number));
    campaign.clone().input(seed.parent().unwrap()).flags(role)
}

fn copies(instance: &Instance, number: u64) -> usize {
    let queue = instance.contents("queue");
    queue
        .iter()
        .filter(|entry| entry.starts_with(&key(number)))
        .count()
}

fn started(campaign: &Campaign) -> Process {
    let mut fuzzer = campaign.spawn();
    fuzzer.wait_for_text(READY);
    fuzzer
}

#[track_caller]
fn expect_import(fuzzer: &mut Process, instance: &Instance, number: u64) {
    fuzzer.wait_until(&format!("key {number}"), || copies(instance, number) > 0);
}

#[test]
fn secondaries_share_with_each_other_and_name_the_source() {
    let campaign = campaign();
    let mut left = started(&holder(&campaign, 1, ["-S", "left"]));
    let mut right = started(&holder(&campaign, 2, ["-S", "right"]).flags(["--portable-names"]));
    let instance = campaign.instance_named("left");
    expect_import(&mut left, &instance, 2);
    expect_import(&mut right, &campaign.instance_named("right"), 1);
    let cursor = instance.path(".synced/right");
    left.wait_until("its cursor", || cursor.exists());
    left.stop(Signal::SIGTERM).expect_success();
    let names: Vec<String> = instance.queue().iter().map(name_of).collect();
    assert!(
        names
            .iter()
            .any(|name| name.contains(",sync:right,src:000000")),
        "{names:?}"
    );
    assert!(instance.stats().count("corpus_imported") >= 1);
    assert!(u32::from_ne_bytes(fs::read(cursor).unwrap().try_into().unwrap()) >= 1);
}

#[test]
fn afl_fuzz_and_rfuzz_import_from_each_other_in_any_roles() {
    for afl in [Afl::V404, Afl::V440] {
        for (our_role, their_role) in [("-M", "-S"), ("-S", "-M"), ("-S", "-S")] {
            let campaign = campaign();
            let (ours, theirs) = (
                campaign.instance_named("ours"),
                campaign.instance_named("afl"),
            );
            let mut fuzzer = started(&holder(&campaign, 1, [our_role, "ours"]));
            fuzzer.wait_until("the main role", || ours.path("is_main_node").exists());
            let peer = holder(&campaign, 2, [their_role, "afl"]).under(afl);
            // afl-fuzz runs an import once, and drops it if it times out.
            let peer = peer.flags(["-t", "5000"]);
            let mut peer = peer.env("AFL_IMPORT_FIRST", "1").spawn();
            expect_import(&mut peer, &theirs, 1);
            expect_import(&mut fuzzer, &ours, 2);
            assert_eq!(copies(&ours, 1), 1);
        }
    }
}

#[test]
fn a_stand_in_gives_way_to_a_real_main_instance() {
    let campaign = campaign();
    let marker = campaign.instance().path("is_main_node");
    let mut stand_in = started(&campaign);
    stand_in.wait_until("its marker", || marker.exists());
    let _main = started(&campaign.flags(["-M", "main"]));
    stand_in.wait_until("its marker to go", || !marker.exists());
}

#[test]
fn afl_addseeds_feeds_a_running_campaign() {
    let campaign = campaign();
    let instance = campaign.instance();
    let mut fuzzer = campaign.spawn();
    fuzzer.wait_until("fuzzer_stats", || instance.try_stats().is_some());
    for number in [1, CRASHING_KEY] {
        let mut add = Afl::V440.command("afl-addseeds");
        add.arg("-o").arg(campaign.out());
        run(add.arg(campaign.scratch.write("new", key(number)))).expect_success();
    }
    expect_import(&mut fuzzer, &instance, 1);
    fuzzer.wait_until("the crash", || !instance.crashes().is_empty());
    assert_eq!(name_of(&instance.crashes()[0]).split(',').count(), 7);
}

#[test]
fn foreign_directories_are_read_even_if_they_appear_later() {
    let campaign = campaign().flags(["-M", "main", "-F", "corpus", "-F", "later/queue"]);
    let instance = campaign.instance_named("main");
    campaign.scratch.write("corpus/0a1b2c", key(1));
    let mut fuzzer = started(&campaign);
    expect_import(&mut fuzzer, &instance, 1);
    campaign.scratch.write("later/queue/any name", key(2));
    expect_import(&mut fuzzer, &instance, 2);
    let names: String = instance.queue().iter().map(name_of).collect();
    assert!(
        names.contains("sync:corpus_0,") && names.contains("sync:foreign_1,"),
        "{names}"
    );
}

#[test]
fn half_written_files_and_gaps_disturb_nothing() {
    let campaign = campaign();
    let instance = campaign.instance();
    let mut slow = File::create(campaign.scratch.write("out/peer/queue/id:000003", "")).unwrap();
    slow.write_all(&key(1)[..4]).unwrap();
    campaign.scratch.write("out/peer/queue/id:000070", key(2));
    let mut fuzzer = started(&campaign);
    expect_import(&mut fuzzer, &instance, 2);
    slow.write_all(&key(1)[4..]).unwrap();
    drop(slow);
    expect_import(&mut fuzzer, &instance, 1);
}

#[test]
fn an_import_that_times_out_where_another_hung_gets_more_time() {
    let target = Build::new("store/locks.c", Toolchain::Afl404).flags(["-DSTALLS"]);
    let campaign = Campaign::new(target.finish()).args(["@@"]);
    let campaign = campaign.flags(["-t", "100"]).env("AFL_HANG_TMOUT", "3000");
    let instance = campaign.instance();
    campaign.scratch.write("out/peer/queue/id:000000", key(1));
    let mut fuzzer = started(&campaign);
    fuzzer.wait_until("the hang", || !instance.hangs().is_empty());
    campaign.scratch.write("out/peer/queue/id:000001", key(2));
    expect_import(&mut fuzzer, &instance, 2);
}

#[test]
fn content_runs_once_from_however_many_peers_and_across_a_resume() {
    let campaign = campaign().args(["log"]).flags(["--no-accel"]);
    let instance = campaign.instance();
    for (round, input) in [(1, campaign.seeds()), (2, "-".into())] {
        let mut fuzzer = started(&campaign.clone().input(input));
        for (peer, marker) in [("one", round), ("two", round + 2)] {
            let name = |id| format!("out/{peer}/queue/id:{id:06}");
            campaign.scratch.write(name(2 * round), key(LOGGED_KEY));
            campaign.scratch.write(name(2 * round + 1), key(marker));
            expect_import(&mut fuzzer, &instance, marker);
        }
        fuzzer.stop(Signal::SIGTERM).expect_success();
    }
    assert_eq!(fs::read(campaign.scratch.path("log")).unwrap(), b"x");
}

#[test]
fn peers_are_read_from_the_start_unless_no_sync_is_set() {
    for (no_sync, expected) in [("", 1), ("1", 0)] {
        let campaign = campaign()
            .env("AFL_NO_SYNC", no_sync)
            .env("AFL_BENCH_JUST_ONE", "1");
        campaign.scratch.write("out/peer/queue/id:000000", key(1));
        campaign.run().expect_success();
        assert_eq!(copies(&campaign.instance(), 1), expected, "{no_sync:?}");
    }
}

#[test]
fn a_final_sync_takes_what_arrived_at_the_last_moment() {
    let campaign = campaign().env("AFL_FINAL_SYNC", "1");
    let mut fuzzer = started(&campaign);
    fuzzer.signal(Signal::SIGSTOP);
    campaign.scratch.write("out/peer/queue/id:000000", key(1));
    fuzzer.signal(Signal::SIGTERM);
    fuzzer.stop(Signal::SIGCONT).expect_success();
    assert_eq!(copies(&campaign.instance(), 1), 1);
}

#[test]
fn files_that_cannot_be_imported_are_counted_in_one_line() {
    let campaign = campaign().flags(["-F", "foreign"]);
    let (scratch, huge) = (&campaign.scratch, vec![b'x'; 2 << 20]);
    for number in 0..50 {
        scratch.write(format!("foreign/empty-{number}"), "");
    }
    scratch.write("foreign/.hidden", "a");
    scratch.write("foreign/queue/one", "b");
    scratch.write("foreign/huge", &huge);
    scratch.write("out/sibling/queue/id:000000,orig:huge", &huge);
    let mut fuzzer = started(&campaign);
    fuzzer.wait_for_text(
        "Files to import: 50 empty skipped, 2 over 1 MiB skipped, 1 hidden skipped, 1 in subfolders",
    );

    // A file that arrives under a temporary name is not left out.
    let partial = scratch.write("foreign/.partial", key(1));
    fs::rename(partial, scratch.path("foreign/whole")).unwrap();
    fuzzer.wait_until("its import", || copies(&campaign.instance(), 1) > 0);
    let text = fuzzer.stop(Signal::SIGTERM).expect_success().text();
    assert_eq!(text.matches("Files to import").count(), 1, "{text}");
}
