//! Going on from an earlier campaign, ours or afl-fuzz's, and never overwriting one.

mod common;

use std::collections::BTreeSet;
use std::fs;
use std::path::PathBuf;

use common::*;

/// A build that both versions of afl-fuzz can run too.
fn campaign() -> Campaign {
    Campaign::new(build("program.c", Toolchain::Afl404)).args(["@@"])
}

/// A finished campaign with some entries and a crash.
fn finished() -> Campaign {
    let campaign = campaign();
    campaign.clone().until_crash().run().expect_success();
    campaign
}

/// `-E` counts the runs of this process.
fn briefly(campaign: &Campaign) -> Campaign {
    campaign.clone().flags(["-E", "200"])
}

fn resume(campaign: &Campaign) -> Finished {
    briefly(campaign).input("-").run().expect_success()
}

fn finds(instance: &Instance) -> Vec<PathBuf> {
    [instance.queue(), instance.crashes()].concat()
}

#[track_caller]
fn expect_all_kept(instance: &Instance, before: &[PathBuf]) {
    let lost: Vec<_> = before.iter().filter(|file| !file.exists()).collect();
    assert!(lost.is_empty(), "{lost:?}");
    for files in [instance.queue(), instance.crashes()] {
        let ids: BTreeSet<String> = files.iter().map(|file| name_of(file)[..9].into()).collect();
        assert_eq!(ids.len(), files.len(), "an id is used twice in {files:?}");
    }
    let count = instance.stats().count("corpus_count");
    assert_eq!(count, instance.queue().len() as u64);
}

fn set_stat(instance: &Instance, key: &str, value: u64) {
    let path = instance.path("fuzzer_stats");
    let old = format!("{key:<18}: {}\n", instance.stats().text(key));
    let text = fs::read_to_string(&path).unwrap();
    fs::write(
        path,
        text.replacen(&old, &format!("{key:<18}: {value}\n"), 1),
    )
    .unwrap();
}

#[test]
fn resuming_keeps_ids_counters_plot_and_crashes() {
    let campaign = finished();
    let instance = campaign.instance();
    let by_flag = briefly(&campaign).input("-");
    let by_variable = briefly(&campaign).env("AFL_AUTORESUME", "1");
    for again in [by_flag, by_variable] {
        let (before, stats) = (finds(&instance), instance.stats());
        let plot = fs::read_to_string(instance.path("plot_data")).unwrap();
        again.run().expect_success();
        expect_all_kept(&instance, &before);
        let now = instance.stats();
        assert!(now.count("execs_done") >= stats.count("execs_done") + 200);
        for key in [
            "run_time",
            "cycles_done",
            "corpus_found",
            "edges_found",
            "last_crash",
        ] {
            assert!(now.count(key) >= stats.count(key), "{key} fell");
        }
        assert_eq!(now.count("saved_crashes"), instance.crashes().len() as u64);
        let longer = fs::read_to_string(instance.path("plot_data")).unwrap();
        assert!(longer.starts_with(&plot) && longer.len() > plot.len());
        assert!(!instance.path("previous").exists());
    }
}

#[test]
fn a_known_crash_is_not_saved_again() {
    let campaign = campaign().seed("bad", FAULTY_INPUT);
    briefly(&campaign).run().expect_success();
    resume(&campaign.clone().env("AFL_NO_FASTRESUME", "1"));
    let crashes = campaign.instance().contents("crashes");
    assert_eq!(
        crashes
            .iter()
            .filter(|crash| *crash == FAULTY_INPUT)
            .count(),
        1
    );
}

#[test]
fn saved_state_spares_the_dry_run_until_the_binary_changes() {
    let folder = Scratch::on_disk();
    let target = folder.path("target");
    let install = |source| {
        let _ = fs::remove_file(&target);
        std::os::unix::fs::symlink(build(source, Toolchain::Afl404), &target).unwrap();
    };
    let mut campaign = Campaign::unseeded(&target).args(["@@"]);
    for seed in 0..400 {
        campaign = campaign.seed(seed.to_string(), format!("seed {seed}"));
    }
    let runs_to_first_entry = |campaign: Campaign| {
        let runs = || {
            campaign
                .instance()
                .try_stats()
                .map_or(0, |it| it.count("execs_done"))
        };
        let before = runs();
        let mut fuzzer = campaign
            .clone()
            .env("AFL_FUZZER_STATS_UPDATE_INTERVAL", "600")
            .spawn();
        fuzzer.wait_until("new stats", || runs() > before);
        (runs() - before, fuzzer.text())
    };
    install("sound.c");
    assert!(runs_to_first_entry(campaign.clone()).0 >= 400);
    assert!(runs_to_first_entry(campaign.clone().input("-")).0 < 200);
    install("program.c");
    let (runs, text) = runs_to_first_entry(campaign.input("-"));
    assert!(
        runs >= 400 && text.contains("target has changed"),
        "{runs}\n{text}"
    );
}

#[test]
fn a_pruned_or_extended_queue_resumes() {
    let campaign = finished();
    let instance = campaign.instance();
    let queue = instance.queue();
    queue
        .iter()
        .step_by(2)
        .for_each(|entry| fs::remove_file(entry).unwrap());
    let before = finds(&instance);
    fs::write(instance.path("queue/by hand"), "mine").unwrap();
    resume(&campaign);
    expect_all_kept(&instance, &before);
    assert!(
        instance
            .queue()
            .iter()
            .any(|entry| name_of(entry).ends_with("orig:by_hand"))
    );

    fs::remove_dir_all(instance.path("queue")).unwrap();
    resume(&campaign).expect_text("generated");
}

#[test]
fn truncated_state_files_resume() {
    let campaign = finished();
    let instance = campaign.instance();
    for keep in [|len| len / 2, |_| 0] as [fn(usize) -> usize; 2] {
        let before = finds(&instance);
        for file in [files_in(&instance.0), files_in(instance.path(".synced"))].concat() {
            let bytes = fs::read(&file).unwrap();
            fs::write(&file, &bytes[..keep(bytes.len())]).unwrap();
        }
        resume(&campaign);
        expect_all_kept(&instance, &before);
        let plot = fs::read_to_string(instance.path("plot_data")).unwrap();
        assert!(
            plot.lines().all(|line| line.split(", ").count() == 15),
            "{plot}"
        );
    }
}

#[test]
fn a_short_run_is_moved_aside_and_may_seed_the_next() {
    let campaign = finished();
    let instance = campaign.instance();
    let (queue, crashes) = (instance.contents("queue"), instance.contents("crashes"));
    fs::write(instance.path("notes"), "the user's").unwrap();
    let again = briefly(&campaign).input(instance.path("queue"));
    again.run().expect_success().expect_text("previous");

    let mut earlier = fs::read_dir(instance.path("previous")).unwrap();
    let earlier = Instance(earlier.next().unwrap().unwrap().path());
    assert_eq!(earlier.contents("queue"), queue);
    assert_eq!(earlier.contents("crashes"), crashes);
    assert!(earlier.try_stats().is_some() && instance.path("notes").exists());
    let seeds = instance
        .queue()
        .into_iter()
        .filter(|it| name_of(it).contains("orig"));
    assert_eq!(seeds.count(), queue.len());
}

#[test]
fn a_long_run_is_refused_with_the_way_to_resume() {
    let campaign = finished();
    let instance = campaign.instance();
    let before = finds(&instance);
    set_stat(
        &instance,
        "start_time",
        instance.stats().count("last_update") - 26 * 60,
    );
    briefly(&campaign).run().expect_code(1).expect_text("-i -");
    expect_all_kept(&instance, &before);
    resume(&campaign);
}

#[test]
fn resuming_nothing_is_refused() {
    let campaign = campaign().input("-");
    campaign
        .run()
        .expect_code(1)
        .expect_text("no campaign to resume");
    assert!(!campaign.out().exists());
}

#[test]
fn a_directory_in_use_is_refused_by_both_fuzzers() {
    let campaign = campaign();
    let mut first = campaign.spawn();
    first.wait_for_text(READY);
    campaign.run().expect_code(1).expect_text("in use");
    campaign
        .clone()
        .under(Afl::V440)
        .run()
        .expect_code(1)
        .expect_text("in use");
    assert!(first.is_running() && !campaign.instance().path("previous").exists());
}

#[test]
fn rfuzz_and_afl_fuzz_resume_each_other() {
    for afl in [Afl::V404, Afl::V440] {
        // One step from the fault, as afl-fuzz can be slow to get there by luck.
        let campaign = campaign().seed("near", "F!");
        let (instance, theirs) = (campaign.instance(), campaign.clone().under(afl));
        theirs.clone().until_crash().run().expect_success();
        let second = || std::time::UNIX_EPOCH.elapsed().unwrap().as_secs();
        let mut last_used = 0;
        for _ in 0..2 {
            let (before, runs) = (finds(&instance), instance.stats().count("execs_done"));
            resume(&campaign);
            expect_all_kept(&instance, &before);
            let ours = instance.stats();
            assert!(ours.count("execs_done") > runs && ours.count("saved_crashes") >= 1);

            // afl-fuzz moves crashes/ to a name with the time in it, and fails if that is taken.
            wait_until("the next second", || second() > last_used);
            let limit = (ours.count("execs_done") + 500).to_string();
            theirs
                .clone()
                .input("-")
                .flags(["-E", &limit])
                .run()
                .expect_success();
            last_used = second();
            // 4.04c forgets the count of crashes in its own directories too.
            let crashes = (afl == Afl::V440).then_some("saved_crashes");
            for key in ["execs_done", "corpus_count"].into_iter().chain(crashes) {
                assert!(
                    instance.stats().count(key) >= ours.count(key),
                    "{afl:?} lost {key}"
                );
            }
        }
    }
}

#[test]
fn a_queue_that_a_killed_afl_fuzz_left_parked_is_recovered() {
    let campaign = finished();
    let instance = campaign.instance();
    let before = instance.contents("queue");
    fs::rename(instance.path("queue"), instance.path("_resume")).unwrap();
    let first = &instance.inputs("_resume")[0];
    fs::create_dir(instance.path("queue")).unwrap();
    fs::hard_link(first, instance.path("queue").join(name_of(first))).unwrap();
    resume(&campaign.clone().env("AFL_DISABLE_TRIM", "1"));
    assert_eq!(instance.contents("queue")[..before.len()], before);
    assert!(!instance.path("_resume").exists());
}

#[test]
fn the_flat_layout_of_afl_resumes_in_place() {
    let campaign = campaign();
    let write = |name: &str, text: &str| campaign.scratch.write(format!("out/{name}"), text);
    let before = [
        write("queue/id:000000,orig:seed", "seed"),
        write("queue/id:000001,src:000000,op:flip1,pos:0,+cov", "F"),
        write("crashes/id:000000,sig:06,src:000001,op:havoc,rep:2", "FUZZ"),
    ];
    let stats = "start_time        : 1500000000\nlast_update       : 1500003600\n\
        execs_done        : 900000\npaths_total       : 2\nunique_crashes    : 1\n";
    write("fuzzer_stats", stats);
    write(
        "plot_data",
        "# unix_time, cycles_done\n1500000005, 0, 0, 2, 2, 1, 0.01%, 1, 0, 2, 250.00\n",
    );
    resume(&campaign);
    let flat = Instance(campaign.out());
    expect_all_kept(&flat, &before);
    assert!(flat.stats().count("execs_done") > 900_000 && flat.stats().count("run_time") >= 3600);
    let plot = fs::read_to_string(flat.path("plot_data")).unwrap();
    assert!(
        plot.lines().nth(1).unwrap().starts_with("0, 0, 0, 2, "),
        "{plot}"
    );
    assert!(!campaign.instance().0.exists());
}

#[test]
fn a_resume_keeps_the_size_fields_that_were_found() {
    let seed = b"\x0c\0\0\0\0\x03abc<name/><box/>";
    let target = build("puzzles/nested_lengths.c", Toolchain::Afl440);
    let campaign = Campaign::unseeded(target)
        .seed("seed", seed)
        .flags(["-a", "binary"]);
    let first = campaign.clone().flags(["-s", "1", "-E", "100000"]);
    first.env("AFL_BENCH_JUST_ONE", "1").run().expect_success();
    assert!(campaign.instance().stage_runs("size_fields") > 0);
    assert!(campaign.instance().crashes().is_empty());

    // With the search for them off, only saved fields can lead to the crash.
    let flags = ["--without", "size-fields", "-s", "1", "-E", "100000"];
    let resumed = campaign.input("-").flags(flags).until_crash();
    let forgetful = resumed.clone().env("AFL_NO_FASTRESUME", "1");
    forgetful.run().expect_success();
    assert!(resumed.instance().crashes().is_empty());
    resumed.run().expect_success();
    resumed.expect_crashes_replay();
}

#[test]
fn entries_are_solved_again_only_when_a_resume_brings_another_compare_logging_build() {
    let campaign = Campaign::new(build("puzzles/magic64.c", Toolchain::Afl440));
    let campaign = campaign.flags(["-s", "1", "-E", "30000"]);
    campaign.run().expect_success();
    assert!(campaign.instance().crashes().is_empty());
    let solving = campaign.instance().stage_runs("its");
    assert!(solving > 0);

    let resumed = campaign.input("-");
    resumed.run().expect_success();
    assert_eq!(resumed.instance().stage_runs("its"), solving);

    let logger = build("puzzles/magic64.c", Toolchain::CmpLog440);
    let resumed = resumed.flags(["-c".as_ref(), logger.as_os_str()]);
    resumed.run().expect_success();
    resumed.expect_crashes_replay();
}
