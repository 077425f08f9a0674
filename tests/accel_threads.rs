//! Runs that start threads are rewound, and end as they end in a fork.

mod common;

use common::accel::*;
use common::*;
use serde_json::{Value, json};

const MUTATIONS: u64 = 300;
const SANITIZERS: [&str; 2] = ["-fno-sanitize=address", "-fsanitize=address"];

fn threaded(habit: &str, sanitizer: &str) -> Campaign {
    let build = Build::new("accel/threads.c", Toolchain::Afl440);
    short(build.flags(["-pthread", "-lm", sanitizer]).finish(), 600).args([habit])
}

/// Asserts that every input was rewound in one child, and ran as in a fork.
#[track_caller]
fn expect_all_rewound(campaign: &Campaign) -> Value {
    let summary = expect_agreement(campaign, MUTATIONS);
    assert_eq!(summary["accelerated"], summary["inputs"], "{summary}");
    assert_eq!(summary["obstacles"], json!({}));
    assert_eq!(summary["timeouts"], 0);
    summary
}

#[track_caller]
fn expect_no_leftovers(habit: &str) {
    for sanitizer in SANITIZERS {
        assert_eq!(
            expect_all_rewound(&threaded(habit, sanitizer))["crashes"],
            0
        );
    }
}

#[test]
fn a_thread_inherits_what_it_should_and_its_changes_are_undone() {
    expect_no_leftovers("join");
}

#[test]
fn a_thread_may_start_before_the_input_is_read() {
    expect_no_leftovers("start_first");
}

#[test]
fn threads_may_make_calls_at_the_same_time() {
    expect_no_leftovers("crowd");
}

#[test]
fn no_thread_outlives_its_run() {
    expect_no_leftovers("leave_sleeping");
    expect_no_leftovers("leave_spinning");
}

#[test]
fn threads_may_wait_for_each_others_signals() {
    expect_no_leftovers("send_signals");
}

#[test]
fn an_exit_or_a_crash_in_any_thread_is_the_runs_result() {
    let summary = expect_all_rewound(&threaded("end_from_thread", SANITIZERS[0]));
    let crashes = summary["crashes"].as_u64().unwrap();
    assert!((1..MUTATIONS).contains(&crashes), "{summary}");
}

#[test]
fn asan_reports_an_overflow_in_a_thread() {
    let summary = expect_all_rewound(&threaded("overrun", SANITIZERS[1]));
    let reports = &summary["reports"]["AddressSanitizer: heap-buffer-overflow"];
    assert!(reports.as_u64() > Some(0), "{summary}");
}

#[test]
fn threads_go_on_when_the_library_hands_the_run_back() {
    for sanitizer in SANITIZERS {
        let summary = expect_agreement(&threaded("fork_beside_thread", sanitizer), MUTATIONS);
        assert_eq!(
            (&summary["crashes"], &summary["timeouts"]),
            (&json!(0), &json!(0))
        );
        let obstacles = summary["obstacles"].to_string();
        assert!(obstacles.contains("to start a process"), "{obstacles}");
    }
}

#[test]
fn a_campaign_rewinds_a_threaded_target() {
    let campaign = threaded("join", SANITIZERS[0]);
    campaign.run().expect_success();
    expect_rewinding(&campaign);
    assert!(campaign.instance().crashes().is_empty());
}
