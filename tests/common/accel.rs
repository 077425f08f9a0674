//! What the accelerator's tests share.

use std::path::PathBuf;

use serde_json::Value;

use super::{Campaign, Finished, rfuzz, run};

pub fn short(target: impl Into<PathBuf>, runs: u64) -> Campaign {
    let flags = [
        "--classic",
        "-d",
        "-s",
        "7",
        "-t",
        "5000",
        "-E",
        &runs.to_string(),
    ];
    Campaign::new(target.into()).flags(flags)
}

/// Rewinding pauses if it keeps losing timed races against forks, as it may on a busy machine.
pub fn lost_races(campaign: &Campaign) -> bool {
    let stats = campaign.instance().stats();
    stats.text("accel_fallback").contains("slower than forking")
}

#[track_caller]
pub fn expect_rewinding(campaign: &Campaign) {
    let stats = campaign.instance().stats();
    let reason = stats.text("accel_fallback");
    let rewinds = stats.text("accel_mode") == "rewind";
    assert!(rewinds || lost_races(campaign), "{reason}");
    assert_eq!(stats.count("unconfirmed"), 0);
}

#[track_caller]
pub fn expect_fallback(campaign: &Campaign, reason: &str) {
    let stats = campaign.instance().stats();
    let given = stats.text("accel_fallback");
    assert_eq!(stats.text("accel_mode"), "off");
    assert!(given.contains(reason), "{given}");
}

/// `rfuzz check-accel` on the campaign's seeds and target.
#[track_caller]
pub fn check_accel(campaign: &Campaign, mutations: u64) -> Finished {
    let mut check = rfuzz();
    check.args([
        "check-accel",
        "--json",
        "-t",
        "5000",
        "-n",
        &mutations.to_string(),
    ]);
    run(campaign.with_target(check.arg("-i").arg(campaign.seeds())))
}

/// Asserts that most inputs were accelerated, and that none ran differently. Gives the summary.
#[track_caller]
pub fn expect_agreement(campaign: &Campaign, mutations: u64) -> Value {
    let finished = check_accel(campaign, mutations).expect_success();
    let summary: Value = serde_json::from_str(&finished.stdout).unwrap();
    assert_eq!(summary["disagreements"], 0);
    assert!(
        summary["accelerated"].as_u64().unwrap() > mutations / 2,
        "{summary}"
    );
    summary
}
