//! What differs between versions of glibc. `make test-glibcs` runs this against each of them.

mod common;

use std::env;

use common::accel::*;
use common::*;
use serde_json::{Value, json};

const UNPATCHED: &str = "cannot patch";
const UNTESTED: &str = "tested with glibc 2.31 to 2.43";
/// Enough for a call that each run makes once to be reported as unpatched.
const MANY: u64 = 1200;

fn target() -> Build {
    Build::new("accel/libc_ways.c", Toolchain::Afl440).flags(["-pthread"])
}

fn doing(way: &str) -> Campaign {
    short(target().finish(), 300).args([way])
}

fn stand_in(flag: &str) -> String {
    let library = Build::new("accel/other_libc.c", Toolchain::Gcc);
    let library = library.flags(["-shared", "-fPIC", flag]).finish();
    library.to_str().unwrap().into()
}

/// Asserts that one child ran every input as a fork does. Gives the summary and the log.
#[track_caller]
fn expect_all_rewound(campaign: &Campaign, mutations: u64) -> (Value, String) {
    let finished = check_accel(campaign, mutations).expect_success();
    let summary: Value = serde_json::from_str(&finished.stdout).unwrap();
    assert_eq!(summary["accelerated"], summary["inputs"], "{summary}");
    assert_eq!(summary["obstacles"], json!({}));
    (summary, finished.text())
}

#[test]
fn targets_have_the_glibc_that_was_asked_for() {
    let local = run(command("getconf").arg("GNU_LIBC_VERSION")).stdout;
    let asked = env::var("RFUZZ_TEST_GLIBC").unwrap_or(local.replace("glibc", ""));
    let loaded = run(command(target().finish()).arg("version")).stdout;
    assert_eq!(loaded.trim(), asked.trim());
}

#[test]
fn the_embedded_libraries_need_nothing_of_a_newer_glibc() {
    for name in ["accel", "coverage"] {
        let library = format!("{}/librfuzz-{name}.so", env!("OUT_DIR"));
        let versions = run(command("readelf").args(["-V", &library])).expect_success();
        let mut needed = versions.stdout.split("GLIBC_").skip(1);
        assert!(needed.all(|it| it.starts_with("2.2.5")), "{versions}");
    }
}

#[test]
fn libcs_common_calls_are_rewound_and_patched() {
    for build in [target(), target().asan()] {
        let campaign = short(build.finish(), 0).args(["libc"]);
        let (summary, log) = expect_all_rewound(&campaign, MANY);
        assert_eq!(summary["crashes"], 0);
        assert!(!log.contains(UNPATCHED) && !log.contains(UNTESTED), "{log}");
    }
}

#[test]
fn the_system_call_wrappers_of_newer_glibcs_are_patched() {
    let (summary, log) = expect_all_rewound(&doing("wrappers"), 300);
    assert_eq!(summary["crashes"], 0);
    assert!(!log.contains(UNPATCHED), "{log}");
}

#[test]
fn a_wrapper_that_cannot_be_patched_changes_no_result_and_is_named_once() {
    let (summary, log) = expect_all_rewound(&doing("no_room"), 300);
    assert_eq!(summary["crashes"], 0);
    assert_eq!(log.matches("calls write in a way").count(), 1, "{log}");
}

#[test]
fn an_untested_glibc_is_rewound_with_a_warning() {
    for version in ["2.28", "2.44", "3.0"] {
        let library = stand_in(&format!("-DVERSION=\"{version}\""));
        let campaign = doing("libc").env("AFL_PRELOAD", library);
        campaign.run().expect_success().expect_text(UNTESTED);
        expect_rewinding(&campaign);
    }
}

#[test]
fn the_library_hides_itself_before_one_that_is_linked_to_start_first() {
    let library = stand_in("-Wl,-z,initfirst");
    let target = target().flags(["-Wl,--no-as-needed", &library]).finish();
    expect_all_rewound(&short(target, 0).args(["libc"]), 20);
}

#[test]
fn hooks_find_functions_in_a_library_with_only_the_old_hash_table() {
    let library = Build::new("accel/counted_fork.c", Toolchain::Gcc);
    let library = library
        .flags(["-shared", "-fPIC", "-Wl,--hash-style=sysv"])
        .finish();
    let linked = ["-Wl,--no-as-needed", library.to_str().unwrap()];
    let campaign = short(target().flags(linked).finish(), 0).args(["forked"]);
    assert_eq!(expect_all_rewound(&campaign, 20).0["crashes"], 0);
}

#[test]
fn a_fatal_signal_that_is_raised_while_blocked_is_rewound() {
    let (summary, _) = expect_all_rewound(&doing("raise"), 200);
    assert!(summary["crashes"].as_u64() > Some(0), "{summary}");
    let mut curious = doing("raise_and_look");
    for first in 1..9 {
        curious = curious.seed(first.to_string(), [first]);
    }
    let obstacles = expect_agreement(&curious, 200)["obstacles"].to_string();
    assert!(obstacles.contains("rt_sigpending"), "{obstacles}");
}

#[test]
fn a_guard_page_stops_an_overrun_and_does_not_outlast_its_run() {
    let (summary, _) = expect_all_rewound(&doing("guard"), 400);
    let crashes = summary["crashes"].as_u64().unwrap();
    assert!((1..400).contains(&crashes), "{summary}");
}

#[test]
fn a_guard_page_that_the_run_changes_acts_as_in_a_fork() {
    let mut campaign = doing("change_guard");
    for first in [13, 14, 15, 29, 30, 31] {
        campaign = campaign.seed(first.to_string(), [first]);
    }
    for first in 0..12 {
        campaign = campaign.seed(first.to_string(), [first]);
    }
    assert!(expect_agreement(&campaign, 300)["crashes"].as_u64() > Some(0));
}

#[test]
fn guard_pages_from_before_the_snapshot_cause_no_crash() {
    let campaign = doing("early_guard").seed("replace", [0]);
    assert_eq!(expect_agreement(&campaign, 300)["crashes"], 0);
}

#[test]
fn a_thread_that_waits_in_the_library_can_be_cancelled() {
    let mut campaign = doing("cancel");
    for first in (1..30).chain([0, 64, 80]) {
        campaign = campaign.seed(first.to_string(), [first]);
    }
    let summary = expect_agreement(&campaign, 300);
    assert_eq!([&summary["crashes"], &summary["timeouts"]], [0, 0]);
}
