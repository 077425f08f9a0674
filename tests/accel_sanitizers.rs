//! Sanitizer builds are rewound, and report what they report after a fork.

mod common;

use std::collections::BTreeSet;

use common::accel::*;
use common::*;

/// The letters of `sanitized.c`, with ASan's names for what they do.
const ADDRESS_ERRORS: [(&str, &str); 9] = [
    ("h", "heap-buffer-overflow"),
    ("H", "heap-buffer-overflow"),
    ("s", "stack-buffer-overflow"),
    ("g", "global-buffer-overflow"),
    ("f", "heap-use-after-free"),
    ("r", "stack-use-after-return"),
    ("c", "stack-use-after-scope"),
    ("d", "double-free"),
    ("b", "bad-free"),
];

fn sanitized(toolchain: Toolchain, sanitizers: &str) -> Campaign {
    let flags = [format!("-fsanitize={sanitizers}"), "-O0".into()];
    let target = Build::new("accel/sanitized.c", toolchain).flags(flags);
    short(target.finish(), 1500).env("ASAN_OPTIONS", "detect_stack_use_after_return=1")
}

#[track_caller]
fn reported_kinds(mut campaign: Campaign, letters: &[&str]) -> BTreeSet<String> {
    for letter in letters {
        campaign = campaign.seed(format!("{}", letter.as_bytes()[0]), format!("{letter}!abc"));
    }
    assert_eq!(expect_agreement(&campaign, 0)["crashes"], letters.len());
    let summary = expect_agreement(&campaign, 300);
    assert_eq!(summary["accel_mode"], "rewind");
    assert_eq!(summary["unstable"], 0);
    let kinds = summary["reports"].as_object().unwrap().keys();
    kinds
        .map(|kind| kind.split_once(": ").unwrap().1.into())
        .collect()
}

fn expect_address_errors(toolchain: Toolchain) {
    let letters = ADDRESS_ERRORS.map(|(letter, _)| letter);
    let mut expected = BTreeSet::from(ADDRESS_ERRORS.map(|(_, kind)| kind.to_owned()));
    assert_eq!(
        reported_kinds(sanitized(toolchain, "address"), &letters),
        expected
    );

    // Beside ASan, gcc's UBSan ignores `log_path`, so only its signal is seen.
    if toolchain != Toolchain::RfuzzGcc {
        expected.insert("undefined-behavior".into());
    }
    let both = sanitized(toolchain, "address,signed-integer-overflow").args(["@@"]);
    assert_eq!(
        reported_kinds(both, &[&letters[..], &["o"]].concat()),
        expected
    );
}

#[test]
fn clangs_static_runtime_reports_every_kind_of_error() {
    expect_address_errors(Toolchain::Afl440);
}

#[test]
fn gccs_shared_runtime_reports_every_kind_of_error() {
    expect_address_errors(Toolchain::RfuzzGcc);
}

#[test]
fn msan_reports_what_it_reports_after_a_fork() {
    let campaign = sanitized(Toolchain::Afl440, "memory").args(["@@"]);
    let kinds = reported_kinds(campaign.env("TIDY", "1"), &["u"]);
    assert!(kinds.contains("use-of-uninitialized-value"), "{kinds:?}");
}

#[test]
fn a_campaign_rewinds_and_saves_only_true_crashes() {
    for toolchain in [Toolchain::Afl440, Toolchain::RfuzzGcc] {
        let campaign = sanitized(toolchain, "address").seed("near", "a!");
        let campaign = campaign
            .flags(["-E", "100000"])
            .env("ASAN_OPTIONS", "")
            .until_crash();
        campaign.run().expect_success();
        expect_rewinding(&campaign);
        campaign.expect_crashes_replay();
    }
}

#[test]
fn the_leak_check_at_exit_still_happens() {
    let campaign = sanitized(Toolchain::Afl440, "address").env("TIDY", "1");
    let campaign = campaign
        .seed("leak", "l!")
        .env("ASAN_OPTIONS", "detect_leaks=1");
    let campaign = campaign
        .env("AFL_CRASHING_SEEDS_AS_NEW_CRASH", "1")
        .flags(["-E", "20"]);
    campaign.run().expect_success();
    expect_fallback(&campaign, "leak check");
    assert!(
        campaign
            .instance()
            .contents("crashes")
            .contains(&b"l!".to_vec())
    );
}

#[test]
fn tsan_falls_back_with_a_reason() {
    let campaign = sanitized(Toolchain::RfuzzGcc, "thread").flags(["-E", "20"]);
    campaign.run().expect_success();
    expect_fallback(&campaign, "ThreadSanitizer");
}
