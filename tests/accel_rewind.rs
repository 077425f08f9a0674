//! Rewinding: a run must see what it would see after a true fork, or rewinding must stop.

mod common;

use std::collections::HashSet;
use std::fs;
use std::ops::Range;
use std::path::PathBuf;

use common::accel::*;
use common::*;

/// What `leftovers.c` can do that is undone, and what ends the child.
const UNDONE: [&str; 11] = [
    "memory",
    "stack",
    "heap",
    "mappings",
    "descriptors",
    "signals",
    "surroundings",
    "library",
    "exit",
    "protection",
    "thread",
];
const FINAL: [&str; 6] = ["limit", "name", "child", "pending", "handler", "timer"];

/// Even if every race is lost, it takes more rewound runs than this to hold enough of them.
const RUNS_BEFORE_ANY_PAUSE: usize = 150;

fn awkward(habit: &str, runs: u64) -> Campaign {
    short(build("accel/awkward.c", Toolchain::Afl440), runs).args([habit])
}

/// Fuzzes `leftovers.c`, plain and deferred. Its busiest process must make `expected` runs.
#[track_caller]
fn leave_behind(how_often: &str, deeds: &[&str], runs: u64, expected: Range<usize>) {
    for flag in ["-UDEFERRED", "-DDEFERRED"] {
        let build = Build::new("accel/leftovers.c", Toolchain::Afl440);
        let target = build
            .flags([flag, "-lm", "-ldl", "-lrt", "-pthread"])
            .finish();
        let campaign = short(target, runs).args(["log", how_often]).args(deeds);
        campaign.run().expect_success();
        assert_eq!(campaign.instance().crashes(), Vec::<PathBuf>::new());
        expect_rewinding(&campaign);
        let log = fs::read(campaign.scratch.path("log")).unwrap();
        let mut pids = log.as_chunks::<4>().0.to_vec();
        pids.sort_unstable();
        let processes = pids.chunk_by(|a, b| a == b);
        let busiest = processes.map(<[_]>::len).max().unwrap();
        let least = match lost_races(&campaign) {
            true => expected.start.min(RUNS_BEFORE_ANY_PAUSE),
            false => expected.start,
        };
        assert!((least..expected.end).contains(&busiest), "{busiest}");
    }
}

#[test]
fn what_can_be_undone_is_undone_without_a_fork() {
    leave_behind("ALL", &UNDONE, 1000, 500..usize::MAX);
}

#[test]
fn a_rare_change_is_undone_as_well_as_a_common_one() {
    leave_behind("SOME", &UNDONE, 2000, 1000..usize::MAX);
}

#[test]
fn what_cannot_be_undone_ends_the_child() {
    let deeds = [&FINAL[..], &UNDONE].concat();
    leave_behind("SOME", &deeds, 1500, 10..500);
}

#[test]
fn the_input_reads_the_same_whichever_way_it_is_read() {
    for args in [&["@@"][..], &[]] {
        let campaign = short(build("accel/reader.c", Toolchain::Afl440), 2000).args(args);
        campaign.run().expect_success();
        expect_rewinding(&campaign);
        assert!(campaign.instance().crashes().is_empty());
        assert!(campaign.instance().queue().len() >= 8);
    }
}

#[test]
fn rewinding_finds_what_forking_finds_with_every_runtime() {
    use Toolchain::*;
    for toolchain in [Afl404, Afl440, AflLto, AflGcc, RfuzzGcc, RfuzzClang] {
        let campaign = || short(build("program.c", toolchain), 1200).args(["@@"]);
        let (rewound, forked) = (campaign(), campaign().flags(["--no-accel"]));
        rewound.run().expect_success().expect_text("rewind");
        forked.run().expect_success();
        expect_rewinding(&rewound);
        // Confirmations count as runs, so the rewound campaign ends a little earlier.
        let found = rewound.instance().contents("queue");
        assert!(found.len() > 5);
        let forked_found = forked.instance().contents("queue");
        assert_eq!(found, forked_found[..found.len()]);
    }
}

#[test]
fn exit_codes_are_reported_as_they_are() {
    let campaign = short(build("accel/scripted.c", Toolchain::Afl440), 4000).env("EXIT", "1");
    let campaign = campaign.env("AFL_CRASH_EXITCODE", "42").env("LOG", "log");
    campaign.run().expect_success();
    expect_rewinding(&campaign);
    let exits = |folder| {
        let inputs = campaign.instance().contents(folder).into_iter();
        let exiting = inputs.filter(|input| input.len() > 1 && input[0] == 0x7f);
        exiting.map(|input| input[1] & 1).collect::<HashSet<_>>()
    };
    assert_eq!(exits("crashes"), HashSet::from([1]));
    assert_eq!(exits("queue"), HashSet::from([0]));
}

#[test]
fn a_read_past_the_heap_crashes_although_earlier_runs_reached_further() {
    let campaign = awkward("overrun_heap", 20_000).until_crash();
    campaign.run().expect_success();
    expect_rewinding(&campaign);
    campaign.expect_crashes_replay();
}

#[test]
fn a_crash_that_no_fork_repeats_is_kept_and_ends_rewinding() {
    let campaign = awkward("crash_if_rewound", 1000);
    campaign.run().expect_success();
    expect_fallback(&campaign, "disagreed");
    assert!(campaign.instance().crashes().is_empty());
    let kept = campaign.instance().contents("unconfirmed");
    assert!(!kept.is_empty() && kept.iter().all(|input| input[0] >= 0x80));
}

#[test]
fn a_crash_that_only_an_audits_fork_shows_is_kept() {
    let campaign = awkward("crash_in_one_fork", 300);
    campaign.run().expect_success();
    assert!(!campaign.instance().crashes().is_empty());
}

#[test]
fn a_signal_during_a_final_call_does_not_hang_the_run() {
    let campaign = awkward("race_signal", 200);
    campaign.run().expect_success();
    assert_eq!(campaign.instance().stats().count("total_tmout"), 0);
}

#[test]
fn a_signal_that_comes_while_a_call_is_served_is_not_lost() {
    let summary = expect_agreement(&awkward("read_until_signal", 0), 600);
    let obstacles = summary["obstacles"].as_object().unwrap();
    assert_eq!(obstacles.keys().collect::<Vec<_>>(), ["get a signal"]);
}

#[test]
fn coverage_that_no_fork_repeats_ends_rewinding() {
    let campaign = awkward("branch_if_rewound", 500);
    campaign.run().expect_success();
    expect_fallback(&campaign, "disagreed");
}

#[test]
fn the_targets_own_instability_is_no_disagreement() {
    let campaign = awkward("branch_at_times", 1000);
    campaign.run().expect_success();
    expect_rewinding(&campaign);
}

#[test]
fn an_uninitialised_variable_is_reported_and_is_no_disagreement() {
    let campaign = awkward("branch_on_unused_stack", 1000);
    let finished = campaign.run().expect_success();
    finished.expect_text("reads an uninitialised variable");
    expect_rewinding(&campaign);
    let summary = expect_agreement(&campaign, 100);
    assert_ne!(summary["unstable"], 0);
}

#[test]
fn a_target_that_always_forks_falls_back() {
    let campaign = awkward("always_fork", 400);
    campaign.run().expect_success();
    expect_fallback(&campaign, "call clone to start a process");
}

#[test]
fn a_target_with_huge_memory_falls_back() {
    let target = Build::new("accel/awkward.c", Toolchain::Afl440).flags(["-DDEFERRED"]);
    let campaign = short(target.finish(), 20);
    campaign.run().expect_success().expect_text("too large");
    expect_fallback(&campaign, "too large");
}

#[test]
fn rewinding_fits_in_a_memory_limit() {
    let campaign = awkward("none", 300).flags(["-m", "25"]);
    campaign.run().expect_success();
    expect_rewinding(&campaign);
}

#[test]
fn the_users_preload_works_and_alone_reaches_executed_programs() {
    let library = Build::new("accel/preload.c", Toolchain::Gcc);
    let library = library.flags(["-shared", "-fPIC"]).finish();
    let campaign = awkward("need_preload", 200).env("AFL_PRELOAD", &library);
    campaign.run().expect_success();
    expect_rewinding(&campaign);

    for preload in [Some(&library), None] {
        let mut campaign = awkward("run_shell_at_times", 40);
        if let Some(library) = preload {
            campaign = campaign.env("AFL_PRELOAD", library);
        }
        campaign.run().expect_success();
        assert!(campaign.instance().crashes().is_empty());
        let seen = fs::read_to_string(campaign.scratch.path("seen")).unwrap();
        assert!(!seen.contains("memfd:rfuzz"), "{seen}");
        let variable = seen.lines().find_map(|it| it.strip_prefix("LD_PRELOAD="));
        assert_eq!(variable, preload.and_then(|library| library.to_str()));
    }
}
