//! What a release stored opens whole, and what it accepted and printed is still there.
//!
//! `scripts/record-release.sh` wrote `released/11c3da5` with that commit's binary.

mod common;

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

use common::*;
use serde_json::Value;

/// Where the recorded campaign ran.
const RECORDED_FOLDER: &str = "/tmp/rfuzz-release";

fn recorded(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("tests/released/11c3da5")
        .join(name)
}

fn text(path: impl AsRef<Path>) -> String {
    fs::read_to_string(path).unwrap()
}

/// A copy of the recorded output directory and bucket, with the target beside them.
fn campaign() -> Campaign {
    let campaign = Campaign::unseeded("./target").flags(["-t", "1000"]);
    let root = campaign.scratch.root();
    run(command("cp")
        .arg("-r")
        .args([recorded("out"), recorded("bucket")])
        .arg(root))
    .expect_success();
    std::os::unix::fs::symlink(
        build("released/target.c", Toolchain::Gcc),
        root.join("target"),
    )
    .unwrap();
    for instance in ["main", "peer"] {
        let record = campaign.instance_named(instance).path("rfuzz_target.json");
        fs::write(
            &record,
            text(&record).replace(RECORDED_FOLDER, root.to_str().unwrap()),
        )
        .unwrap();
    }
    campaign
}

fn bucket_url(campaign: &Campaign) -> String {
    format!("file://{}", campaign.scratch.path("bucket").display())
}

fn tool(campaign: &Campaign, args: &[&str]) -> String {
    run(rfuzz().current_dir(campaign.scratch.root()).args(args))
        .expect_success()
        .stdout
}

fn saved_inputs(instance: &Instance) -> BTreeMap<PathBuf, Vec<u8>> {
    let files = [instance.queue(), instance.crashes(), instance.hangs()].concat();
    files
        .into_iter()
        .map(|it| (it.clone(), fs::read(it).unwrap()))
        .collect()
}

/// Each field's path, with the kind of its value.
fn fields(value: &Value, path: &str, found: &mut BTreeSet<String>) {
    let kind = match value {
        Value::Null => "",
        Value::Bool(_) => "bool",
        Value::Number(_) => "number",
        Value::String(_) => "string",
        Value::Array(items) => {
            items
                .iter()
                .for_each(|item| fields(item, &format!("{path}[]"), found));
            "array"
        }
        Value::Object(members) => {
            for (name, member) in members {
                fields(member, &format!("{path}.{name}"), found);
            }
            "object"
        }
    };
    found.extend([format!("{path}: "), format!("{path}: {kind}")]);
}

/// Both are JSON documents, one after the other. Those with a `type` are told apart by it.
#[track_caller]
fn expect_fields(recorded_name: &str, now: &str) {
    let [before, now] = [&text(recorded(recorded_name)), now].map(|text| {
        let mut found = BTreeSet::new();
        for value in serde_json::Deserializer::from_str(text).into_iter::<Value>() {
            let value = value.unwrap();
            fields(
                &value,
                value["type"].as_str().unwrap_or_default(),
                &mut found,
            );
        }
        found
    });
    let gone = Vec::from_iter(before.difference(&now));
    assert!(
        before.len() > 10 && gone.is_empty(),
        "{recorded_name}: {gone:?}"
    );
}

#[test]
fn a_released_campaign_resumes_from_its_saved_state_with_nothing_lost_or_saved_twice() {
    // The target was built anew, so its hash is not the recorded one.
    let campaign = campaign().env("AFL_FORCE_FASTRESUME", "1").input("-");
    let instance = campaign.instance_named("main");
    let (inputs, stats) = (saved_inputs(&instance), instance.stats());
    let dry_runs = || instance.stage_runs("dry_run");
    let dry_runs_before = dry_runs();

    let finished = campaign
        .clone()
        // That would give entries shorter bytes, which could not be told from damage.
        .flags(["-M", "main", "-E", "100", "--without", "reduce"])
        .run()
        .expect_success();
    assert_eq!(dry_runs(), dry_runs_before, "{finished}");
    let inputs_now = saved_inputs(&instance);
    assert!(
        inputs
            .iter()
            .all(|(path, data)| inputs_now.get(path) == Some(data))
    );
    let now = instance.stats();
    for key in ["corpus_count", "corpus_imported", "edges_found"] {
        assert_eq!(now.count(key), stats.count(key), "{key}");
    }
    for key in [
        "execs_done",
        "saved_crashes",
        "saved_hangs",
        "run_time",
        "cycles_done",
    ] {
        assert!(now.count(key) >= stats.count(key), "{key}");
    }
    assert!(stats.0.keys().all(|key| now.0.contains_key(key)));
    let header = |path: PathBuf| text(path).lines().next().map(String::from);
    assert_eq!(
        header(instance.path("plot_data")),
        header(recorded("out/main/plot_data"))
    );
}

#[test]
fn a_new_instance_takes_in_all_of_a_released_directory_or_bucket() {
    for uses_bucket in [false, true] {
        let campaign = campaign().seed("seed", "seed");
        let edges = campaign.instance_named("main").stats().count("edges_found");
        let mut flags = vec!["-S".to_owned(), "new".to_owned()];
        if uses_bucket {
            fs::remove_dir_all(campaign.out()).unwrap();
            flags.extend(["--sync-url".to_owned(), bucket_url(&campaign)]);
        }
        // Inputs of one byte cannot reach the later bytes' edges, so those must be imported.
        let mut process = campaign.clone().flags(flags).flags(["-G", "1"]).spawn();
        process.wait_until("the released edges", || {
            let stats = campaign.instance_named("new").try_stats();
            stats.is_some_and(|stats| stats.count("edges_found") == edges)
        });
    }
}

#[test]
fn triage_finds_the_released_bugs_in_the_directory_and_in_the_bucket() {
    let counts = |json: &str| {
        let listing: Value = serde_json::from_str(json).unwrap();
        let bugs = listing["bugs"].as_array().unwrap().iter();
        BTreeSet::from_iter(bugs.map(|bug| format!("{} {}", bug["kind"], bug["count"])))
    };
    let (campaign, before) = (campaign(), counts(&text(recorded("triage.json"))));
    assert_eq!(before.len(), 2);
    let listing = tool(&campaign, &["triage", "out", "--json"]);
    assert_eq!(counts(&listing), before);
    expect_fields("triage.json", &listing);
    let url = bucket_url(&campaign);
    assert_eq!(
        counts(&tool(
            &campaign,
            &["triage", &url, "--json", "--", "./target"]
        )),
        before
    );
}

#[test]
fn every_released_json_field_is_still_written() {
    let campaign = campaign().input("-");
    let url = bucket_url(&campaign);
    let flags = [
        "-M",
        "main",
        "--json",
        "--sync-url",
        &url,
        "--sync-host",
        "old-host",
    ];
    let mut process = campaign.clone().flags(flags).spawn();
    process.wait_for_text("memory error");
    let printed = process
        .stop(nix::sys::signal::Signal::SIGTERM)
        .expect_success();
    expect_fields("fuzz.jsonl", &printed.stdout);
    expect_fields(
        "status.json",
        &tool(&campaign, &["status", "out", "--json"]),
    );
    expect_fields(
        "bucket-status.json",
        &tool(&campaign, &["status", &url, "--json"]),
    );
    for name in ["rfuzz_status.json", "rfuzz_target.json", "rfuzz_seeds.json"] {
        let now = text(campaign.instance_named("main").path(name));
        expect_fields(&format!("out/main/{name}"), &now);
    }
}

#[test]
fn every_released_flag_and_variable_is_still_offered() {
    let words = |args: &[&str]| {
        let help = run(rfuzz().args(args)).text();
        BTreeSet::from_iter(help.split([' ', ',', '\n', '=', '[']).map(String::from))
    };
    let mut offered = BTreeMap::from([("fuzz", words(&["-hh"]))]);
    let flags = text(recorded("flags.txt"));
    for (tool, flag) in flags.lines().map(|line| line.split_once(' ').unwrap()) {
        let known = offered
            .entry(tool)
            .or_insert_with(|| words(&[tool, "--help"]));
        assert!(known.contains(flag), "{tool} {flag}");
    }
    for name in text(recorded("variables.txt")).lines() {
        assert!(offered["fuzz"].contains(name), "{name}");
    }
}
