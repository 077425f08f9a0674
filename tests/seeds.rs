//! Seeds as people really keep them.

mod common;

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, symlink};

use common::*;

fn unseeded(source: &str) -> Campaign {
    Campaign::unseeded(build(source, Toolchain::Afl440))
        .args(["@@"])
        .flags(["-E", "300"])
}

fn untrimmed() -> Campaign {
    unseeded("sound.c").env("AFL_DISABLE_TRIM", "1")
}

/// What the queue's seeds hold, sorted.
fn queued_seeds(campaign: &Campaign) -> Vec<String> {
    let mut seeds = campaign.instance().queue();
    seeds.retain(|entry| name_of(entry).contains("orig:"));
    let read = |seed| fs::read_to_string(seed).unwrap();
    let mut contents: Vec<String> = seeds.iter().map(read).collect();
    contents.sort();
    contents
}

fn expect_fuzzing(campaign: &Campaign) -> Finished {
    let finished = campaign.run().expect_success();
    let stats = campaign.instance().stats();
    assert!(stats.count("corpus_found") > 0, "{finished}");
    finished
}

#[test]
fn an_empty_directory_starts_from_a_generated_seed() {
    let campaign = untrimmed();
    expect_fuzzing(&campaign).expect_text("generated");
    assert_eq!(queued_seeds(&campaign).len(), 1);
}

#[test]
fn nesting_links_loops_and_odd_names_all_work() {
    let campaign = untrimmed()
        .seed("deep/er/still", "a")
        .seed("with space", "b")
        .seed(OsStr::from_bytes(b"latin-\xe9\xff"), "c")
        .seed("n".repeat(255), "d")
        .seed(".dotfile", "e")
        .seed("new\nline", "f")
        .seed(".git/config", "not a seed")
        .seed("README.txt", "not a seed");
    let (scratch, seeds) = (&campaign.scratch, campaign.seeds());
    symlink(scratch.write("outside", "g"), seeds.join("file-link")).unwrap();
    scratch.write("elsewhere/more", "h");
    symlink("../elsewhere", seeds.join("folder-link")).unwrap();
    symlink("../..", seeds.join("deep/er/loop")).unwrap();
    symlink("self", seeds.join("self")).unwrap();
    expect_fuzzing(&campaign);
    assert_eq!(queued_seeds(&campaign).concat(), "abcdefgh");
}

#[test]
fn unusable_files_are_skipped_or_cut_with_one_summary_line() {
    let campaign = untrimmed()
        .seed("good", "good")
        .seed("empty", "")
        .seed("huge", "x".repeat(3 << 20));
    symlink("nowhere", campaign.seeds().join("dangling")).unwrap();
    let mode = nix::sys::stat::Mode::S_IRWXU;
    nix::unistd::mkfifo(&campaign.seeds().join("fifo"), mode).unwrap();
    campaign.run().expect_success().expect_text(
        "1 empty skipped, 1 unreadable skipped, 1 skipped for not being a regular file, \
         1 oversize cut to 1 MiB",
    );
    let lens: Vec<usize> = queued_seeds(&campaign).iter().map(String::len).collect();
    assert_eq!(lens, [4, 1 << 20]);
}

#[test]
fn a_single_file_will_do_and_the_parents_of_the_output_are_made() {
    let scratch = Scratch::new();
    let mut fuzzer = rfuzz();
    fuzzer.arg("-i").arg(scratch.write("only", "one"));
    fuzzer.arg("-o").arg(scratch.path("a/b/c"));
    fuzzer
        .args(["-E", "100"])
        .arg(build("sound.c", Toolchain::Afl440));
    run(&mut fuzzer).expect_success();
    let seed = scratch.path("a/b/c/default/queue/id:000000,time:0,execs:0,orig:only");
    assert_eq!(fs::read(seed).unwrap(), b"one");
}

#[test]
fn an_output_directory_among_the_seeds_is_not_taken_for_seeds() {
    let campaign = untrimmed().seed("seed", "seed").input(".");
    expect_fuzzing(&campaign);
    expect_fuzzing(&campaign);
    assert_eq!(queued_seeds(&campaign), ["seed"]);
}

#[test]
fn missing_seeds_are_refused_before_anything_is_touched() {
    let campaign = untrimmed().input("no-such-folder");
    campaign.run().expect_code(1).expect_text("no-such-folder");
    assert!(!campaign.out().exists());
}

#[test]
fn the_seed_directory_is_refused_as_the_instance_directory() {
    let campaign = untrimmed().input("out/default");
    let seed = campaign.scratch.write("out/default/seed", "seed");
    campaign
        .run()
        .expect_code(1)
        .expect_text("both the seeds and the results");
    assert_eq!(files_in(campaign.instance().0), [seed]);
}

#[test]
fn a_crashing_seed_is_saved_and_the_run_goes_on_even_if_it_is_the_only_one() {
    let campaign = unseeded("program.c").seed("bad", FAULTY_INPUT);
    expect_fuzzing(&campaign);
    assert_eq!(campaign.instance().contents("crashes")[0], FAULTY_INPUT);
}

#[test]
fn a_target_that_crashes_on_everything_is_an_error_with_its_stderr() {
    let campaign = unseeded("store/doomed.c").seed("seed", "seed");
    let finished = campaign.run().expect_code(1);
    finished.expect_text("doomed: no configuration file");
}

#[test]
fn a_seed_that_times_out_is_skipped() {
    let campaign = Campaign::new(build("hang.c", Toolchain::Afl440))
        .seed("slow", FAULTY_INPUT)
        .args(["@@"])
        .flags(["-t", "200", "-E", "60"]);
    let finished = campaign.run().expect_success().expect_text(READY);
    finished.expect_text("results in a timeout after 200 ms");
    assert!(campaign.instance().stats().count("execs_done") >= 60);
}

#[test]
fn trimming_leaves_the_seed_file_as_it_was() {
    let padded = "a".repeat(200);
    let campaign = unseeded("sound.c")
        .seed("padded", &padded)
        .flags(["--classic", "-d"]);
    let seed = campaign.seeds().join("padded");
    let facts = |file: fs::Metadata| (file.nlink(), file.ctime(), file.ctime_nsec());
    let before = facts(seed.metadata().unwrap());
    campaign.run().expect_success();
    assert!(queued_seeds(&campaign)[0].len() < padded.len());
    assert_eq!(fs::read_to_string(&seed).unwrap(), padded);
    assert_eq!(facts(seed.metadata().unwrap()), before);
}

#[test]
fn seeds_beside_a_queue_folder_and_in_hidden_folders_are_counted_once_by_all_workers() {
    let campaign = untrimmed()
        .seed("queue/read", "read")
        .seed("queue/README.txt", "a note")
        .seed("queue/.git/one", "a")
        .seed("queue/.git/objects/two", "b")
        .seed("queue/.state/notes", "a fuzzer's own")
        .seed("beside", "c")
        .seed("more/one", "d")
        .seed("more/two", "e");
    let text = campaign
        .clone()
        .flags(["-j", "2"])
        .run()
        .expect_success()
        .text();
    let line =
        "Seed files: 1 README skipped, 2 in hidden folders skipped, 3 beside the folder queue/";
    assert_eq!(text.matches(line).count(), 1, "{text}");
    assert_eq!(queued_seeds(&campaign), ["read"]);
}

#[test]
fn a_resume_counts_what_it_cannot_run_in_the_queue_and_a_clean_one_says_nothing() {
    let campaign = untrimmed().seed("seed", "seed");
    let resumed = campaign.clone().input("-");
    for clean in [&campaign, &resumed] {
        let text = clean.run().expect_success().text();
        assert!(!text.contains("skipped"), "{text}");
    }
    let huge = "x".repeat(2 << 20);
    for (name, content) in [
        ("empty", ""),
        ("huge", &huge),
        (".hidden", "a"),
        ("more/one", "b"),
    ] {
        campaign
            .scratch
            .write(format!("out/default/queue/{name}"), content);
    }
    resumed.run().expect_success().expect_text(
        "Queue files: 1 empty skipped, 1 oversize cut to 1 MiB, 1 hidden skipped, 1 in subfolders",
    );
}
