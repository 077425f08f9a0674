//! `rfuzz triage` and the live bug count, on real faults.

mod campaigns;
mod commands;
#[path = "../common/mod.rs"]
mod common;
mod faults;
mod grouping;
mod verdicts;

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fs;
use std::path::Path;

use common::*;
use serde_json::Value;

const FAULTS: &str = "triage/faults.c";

/// An output directory with these crashes and no recorded command.
fn crashes(inputs: impl IntoIterator<Item: AsRef<[u8]>>) -> Scratch {
    let scratch = Scratch::new();
    add_crashes(&scratch, inputs);
    scratch
}

/// The output directory of a campaign that has only just started, with these crashes.
fn recorded(campaign: &Campaign, inputs: impl IntoIterator<Item: AsRef<[u8]>>) -> Scratch {
    campaign.clone().flags(["-E", "1"]).run().expect_success();
    // The inputs with which a campaign checks its health may crash too.
    for crash in campaign.instance().crashes() {
        fs::remove_file(crash).unwrap();
    }
    add_crashes(&campaign.scratch, inputs);
    campaign.scratch.clone()
}

fn add_crashes(scratch: &Scratch, inputs: impl IntoIterator<Item: AsRef<[u8]>>) {
    for (id, input) in inputs.into_iter().enumerate() {
        scratch.write(
            format!("out/default/crashes/id:{id:06},sig:06,src:000000"),
            input,
        );
    }
}

/// Each fault of `faults.c`, reached along three paths.
fn along_paths(faults: &str) -> Vec<String> {
    let paths = |fault| (0..3).map(move |path| format!("{fault}{path}"));
    faults.chars().flat_map(paths).collect()
}

fn triage(scratch: &Scratch, flags: &[&str], command: &[&OsStr]) -> Finished {
    let mut triage = rfuzz();
    triage
        .current_dir(scratch.root())
        .args(["triage", "out", "-t", "60000"])
        .args(flags);
    run(triage.arg("--").args(command))
}

fn parse(finished: Finished) -> Vec<Value> {
    let listing: Value = serde_json::from_str(&finished.expect_success().stdout).unwrap();
    assert_eq!(listing.as_object().unwrap().len(), 1);
    listing["bugs"].as_array().unwrap().clone()
}

fn bugs_on(scratch: &Scratch, target: &Path) -> Vec<Value> {
    parse(triage(
        scratch,
        &["--json"],
        &[target.as_ref(), "@@".as_ref()],
    ))
}

fn bugs_on_stdin(scratch: &Scratch, target: &Path) -> Vec<Value> {
    parse(triage(scratch, &["--json"], &[target.as_ref()]))
}

fn recorded_bugs(scratch: &Scratch) -> Vec<Value> {
    parse(triage(scratch, &["--json"], &[]))
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

fn line_of(source: &str, fault: &str) -> usize {
    let code = fs::read_to_string(testbin(source)).unwrap();
    let mark = format!("// fault: {fault}");
    code.lines().position(|line| line.ends_with(&mark)).unwrap() + 1
}

/// Asserts that the bugs are exactly these: the fault's mark in `source`, its kind and its count.
#[track_caller]
fn expect_bugs(bugs: &[Value], source: &str, expected: &[(&str, &str, u64)]) {
    let found = bugs.iter().map(|bug| {
        let top = &bug["frames"][0];
        assert!(text(&top["file"]).ends_with(source), "{bug:#}");
        assert!(
            bug["reproduces"] == true && bug["flaky"] == false,
            "{bug:#}"
        );
        (
            top["line"].as_u64().unwrap() as usize,
            text(&bug["kind"]),
            bug["count"].as_u64().unwrap(),
        )
    });
    let expected = expected
        .iter()
        .map(|&(fault, kind, count)| (line_of(source, fault), kind, count));
    assert_eq!(found.collect::<BTreeSet<_>>(), expected.clone().collect());
    assert_eq!(bugs.len(), expected.len());
}

/// Runs a bug's replay command as a user would.
fn replay(scratch: &Scratch, bug: &Value) -> Finished {
    let script = format!(
        "rfuzz() {{ '{RFUZZ}' \"$@\"; }}; {}; exit",
        bug["replay"].as_str().expect("a replay command")
    );
    run(command("bash")
        .current_dir(scratch.root())
        .env("TMPDIR", scratch.root())
        .args(["-c", &script]))
}

/// The replay command dies of a signal, or prints a sanitizer's report or rfuzz's own.
#[track_caller]
fn expect_replay_crashes(scratch: &Scratch, bug: &Value) {
    let finished = replay(scratch, bug);
    let has_report = ["Sanitizer", "reproduces  yes"].map(|it| finished.text().contains(it));
    let code = finished.status.code().unwrap();
    assert!(
        code > 128 || (code != 0 && has_report.contains(&true)),
        "{finished}\n{bug:#}"
    );
}
