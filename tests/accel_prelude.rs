//! The snapshot follows a target's start-up, as far as that is the same for every run.

mod common;

use std::collections::HashSet;
use std::fs;

use common::accel::*;
use common::*;

const RUNS: u64 = 600;

/// How many start-ups there were for the accelerated runs of `starter.c`.
#[track_caller]
fn start_ups(build: Build, args: &[&str]) -> u64 {
    let campaign = Campaign::new(build.finish()).args(args);
    let summary = expect_agreement(&campaign, RUNS);
    assert_eq!([&summary["crashes"], &summary["unstable"]], [0, 0]);
    let log = fs::read(campaign.scratch.path("tokens")).unwrap();
    let tokens: HashSet<_> = log.as_chunks::<4>().0.iter().collect();
    tokens.len() as u64 - summary["inputs"].as_u64().unwrap()
}

fn starter() -> Build {
    Build::new("accel/starter.c", Toolchain::Afl440)
}

#[test]
fn start_up_is_paid_once_and_its_edges_are_in_every_trace() {
    for args in [&["tables", "@@"][..], &["tables"]] {
        assert_eq!(start_ups(starter(), args), 1);
        assert_eq!(start_ups(starter().asan(), args), 1);
    }
}

#[test]
fn the_snapshot_comes_before_the_inputs_size_is_known() {
    assert_eq!(start_ups(starter(), &["size", "@@"]), 1);
    assert_eq!(start_ups(starter(), &["size"]), 1);
}

#[test]
fn the_snapshot_moves_before_a_look_at_a_file_that_runs_change() {
    assert_eq!(start_ups(starter(), &["file", "@@"]), 2);
}

#[test]
fn the_snapshot_moves_before_a_look_at_the_clock_if_runs_look_again() {
    // The first child's run is left to a fork.
    assert_eq!(start_ups(starter(), &["clock", "@@"]), 2);
}

#[test]
fn what_a_fork_or_a_copied_descriptor_changes_does_not_outdate_the_snapshot() {
    for start_up in ["fork_file", "copy"] {
        assert!(start_ups(starter(), &[start_up, "@@"]) > 1);
    }
}
