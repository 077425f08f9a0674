//! Real faults in starting and running a target: each is survived or explained, and nothing leaks.

#[path = "../common/mod.rs"]
mod common;

mod ending;
mod flaky;
mod running;
mod starting;

use std::fs;

use common::*;
use nix::unistd::Pid;

/// A campaign on `testbins/faults/misbehave.c`, whose note is `note` in the scratch directory.
fn misbehaving(habit: &str) -> Campaign {
    let campaign = Campaign::new(build("faults/misbehave.c", Toolchain::Afl440));
    let note = campaign.scratch.path("note");
    marked(campaign.args(["@@".as_ref(), habit.as_ref(), note.as_os_str()]))
}

fn note(campaign: &Campaign) -> String {
    fs::read_to_string(campaign.scratch.path("note")).unwrap_or_default()
}

/// Puts a mark in the environment by which [`processes`] knows all that the campaign starts.
fn marked(campaign: Campaign) -> Campaign {
    let root = campaign.scratch.root().to_owned();
    campaign.env("TEST_MARK", root)
}

/// The living processes of a marked campaign.
fn processes(campaign: &Campaign) -> Vec<Pid> {
    let mark = format!("TEST_MARK={}\0", campaign.scratch.root().display());
    let entries = fs::read_dir("/proc").unwrap().flatten();
    let marked = entries.filter(|entry| {
        let environment = fs::read(entry.path().join("environ")).unwrap_or_default();
        String::from_utf8_lossy(&environment).contains(&mark)
    });
    marked
        .filter_map(|entry| entry.file_name().to_str()?.parse().ok())
        .map(Pid::from_raw)
        .collect()
}

/// Those of them that have a given name.
fn processes_named(campaign: &Campaign, name: &str) -> Vec<Pid> {
    let is_named = |pid: &Pid| {
        fs::read_to_string(format!("/proc/{pid}/comm")).is_ok_and(|it| it.trim() == name)
    };
    processes(campaign).into_iter().filter(is_named).collect()
}
