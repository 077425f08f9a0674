//! What a campaign leaves in its output directory, and what other programs make of it.

mod common;

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use common::*;
use nix::sys::signal::Signal;

fn crashing() -> Campaign {
    Campaign::new(build("program.c", Toolchain::Afl440))
        .args(["@@"])
        .until_crash()
}

fn sound() -> Campaign {
    Campaign::new(build("sound.c", Toolchain::Afl440)).args(["@@"])
}

fn keys_of(path: &Path) -> Vec<String> {
    let name = name_of(path);
    let keys = name
        .split(',')
        .map(|field| field.split(':').next().unwrap());
    keys.map(str::to_owned).collect()
}

fn tree(path: &Path) -> Vec<PathBuf> {
    let children = fs::read_dir(path).into_iter().flatten();
    let below = children.flat_map(|child| tree(&child.unwrap().path()));
    below.chain([path.to_owned()]).collect()
}

#[test]
fn the_layout_and_names_are_those_of_afl_and_private() {
    let campaign = crashing();
    campaign.run().expect_success();
    let instance = campaign.instance();
    assert_eq!(fs::read_dir(campaign.out()).unwrap().count(), 1);
    for (id, entry) in instance.queue().iter().enumerate() {
        let name = name_of(entry);
        assert!(name.starts_with(&format!("id:{id:06},")), "{name}");
        assert_eq!(name.contains("orig"), id == 0, "{name}");
    }
    for crash in instance.crashes() {
        let expected = ["id", "sig", "src", "time", "execs", "op", "rep"];
        assert_eq!(keys_of(&crash), expected);
        assert!(name_of(&crash).contains(",sig:06,"));
    }
    campaign.expect_crashes_replay();
    assert!(instance.path("crashes/README.txt").is_file() && instance.path("hangs").is_dir());

    let text = |name| fs::read_to_string(instance.path(name)).unwrap();
    assert!(text("cmdline").ends_with("/program\n@@\n"));
    assert!(text("fuzzer_setup").contains("\nAFL_BENCH_UNTIL_CRASH=1\n"));
    assert!(text("fuzzer_setup").ends_with("/program' '@@'\n"));
    let bitmap = fs::read(instance.path("fuzz_bitmap")).unwrap();
    let edges = bitmap.iter().filter(|&&byte| byte != 0xff).count();
    assert_eq!(edges as u64, instance.stats().count("edges_found"));
    for path in tree(&campaign.out()) {
        let mode = path.metadata().unwrap().permissions().mode();
        assert_eq!(mode & 0o077, 0, "{path:?} is open to others");
    }
}

#[test]
fn the_stats_have_every_key_of_afl_and_agree_with_the_files() {
    let theirs = sound().under(Afl::V440).flags(["-E", "100"]);
    theirs.run().expect_success();
    let ours = crashing();
    ours.run().expect_success();
    let (instance, stats) = (ours.instance(), ours.instance().stats());
    for key in theirs.instance().stats().0.keys() {
        assert!(!stats.text(key).is_empty());
    }
    for (keys, files) in [
        (["corpus_count", "paths_total"], instance.queue()),
        (["saved_crashes", "unique_crashes"], instance.crashes()),
        (["saved_hangs", "unique_hangs"], instance.hangs()),
    ] {
        assert_eq!(keys.map(|key| stats.count(key)), [files.len() as u64; 2]);
    }

    let plot = |instance: Instance| fs::read_to_string(instance.path("plot_data")).unwrap();
    let (plot, their_plot) = (plot(instance), plot(theirs.instance()));
    assert_eq!(plot.lines().next(), their_plot.lines().next());
    assert!(
        plot.lines().count() >= 3,
        "afl-plot needs two rows:\n{plot}"
    );
    let last: Vec<&str> = plot.lines().last().unwrap().split(", ").collect();
    assert_eq!(last[11], stats.text("execs_done"));
    assert_eq!(last[12], stats.text("edges_found"));
}

#[test]
fn a_hang_is_named_with_six_fields() {
    let campaign = Campaign::new(build("hang.c", Toolchain::Afl440))
        .args(["@@"])
        .flags(["-t", "100"])
        .env("AFL_HANG_TMOUT", "100");
    let instance = campaign.instance();
    let mut fuzzer = campaign.spawn();
    fuzzer.wait_until("a hang", || !instance.hangs().is_empty());
    let expected = ["id", "src", "time", "execs", "op", "rep"];
    assert_eq!(keys_of(&instance.hangs()[0]), expected);
}

#[test]
fn a_hostile_banner_or_target_name_does_nothing_in_afl_whatsup() {
    let hostile = "a$(touch hit)`touch hit`\";touch hit;\"\n;touch hit\x1b[2J: \\";
    let folder = Scratch::on_disk();
    let target = folder.path(hostile);
    std::os::unix::fs::symlink(build("sound.c", Toolchain::Afl440), &target).unwrap();
    let campaign = Campaign::new(target).args(["@@"]).flags(["-E", "200"]);
    for flags in [&["-S", "by_name"][..], &["-S", "by_flag", "-T", hostile]] {
        let finished = campaign.clone().flags(flags).run().expect_success();
        assert!(!finished.text().contains("\x1b[2J"), "{finished}");
    }
    for afl in [Afl::V404, Afl::V440] {
        let mut whatsup = afl.command("afl-whatsup");
        whatsup.current_dir(folder.root()).env("TERM", "dumb");
        let report = run(whatsup.arg("-d").arg(campaign.out())).expect_success();
        assert_eq!(
            report.stdout.matches("a_(touch hit)").count(),
            2,
            "{report}"
        );
        assert!(!report.text().contains("\x1b[2J"), "{report}");
    }
    let everything = [tree(folder.root()), tree(campaign.scratch.root())].concat();
    assert!(!everything.iter().any(|path| path.ends_with("hit")));
}

#[test]
fn portable_names_have_no_colon_and_both_forms_resume_together() {
    let campaign = crashing().seed("what:is?this", "odd name");
    let portable = campaign.clone().flags(["--portable-names"]);
    portable.run().expect_success();
    let instance = campaign.instance();
    for path in tree(&campaign.out()) {
        assert!(!name_of(&path).contains([':', '?']), "{path:?}");
    }
    assert!(name_of(&instance.crashes()[0]).starts_with("id_000000,sig_06,"));

    let before = instance.queue();
    fs::write(instance.path("queue/extra"), "added by hand").unwrap();
    let resumed = sound().input("-").flags(["-E", "100"]);
    fs::rename(campaign.out(), resumed.out()).unwrap();
    resumed.run().expect_success();
    let names: Vec<String> = resumed.instance().queue().iter().map(name_of).collect();
    assert!(before.iter().all(|entry| names.contains(&name_of(entry))));
    let next = format!("id:{:06},time:0,execs:0,orig:extra", before.len());
    assert!(names.contains(&next), "{names:?}");
}

#[test]
fn sha1_names_are_the_hashes_of_the_content_and_resume() {
    let campaign = crashing().env("AFL_SHA1_FILENAMES", "1");
    campaign.run().expect_success();
    let instance = campaign.instance();
    for crash in instance.crashes() {
        let hash = sha1_smol::Sha1::from(fs::read(&crash).unwrap()).digest();
        assert_eq!(name_of(&crash), hash.to_string());
    }
    let before = instance.queue();
    campaign
        .clone()
        .input("-")
        .flags(["-E", "100"])
        .run()
        .expect_success();
    assert!(
        before
            .iter()
            .all(|entry| entry.exists() && name_of(entry).len() == 40)
    );
    assert_eq!(
        instance.stats().count("corpus_count"),
        instance.queue().len() as u64
    );
}

#[test]
fn a_main_instance_is_marked_only_while_it_runs() {
    let campaign = sound().flags(["-M", "boss"]);
    let marker = campaign.instance_named("boss").path("is_main_node");
    let mut fuzzer = campaign.spawn();
    fuzzer.wait_for_text(READY);
    assert!(marker.exists());
    fuzzer.stop(Signal::SIGTERM).expect_success();
    assert!(!marker.exists());
}
