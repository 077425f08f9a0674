//! Barriers that neither speed nor writing one side of a compare over the other can pass.

mod common;

use common::*;

/// A few seconds' worth. By luck, each barrier would take billions.
const RUNS: &str = "400000";

fn attempt(barrier: &str, logger: Toolchain, flags: &[&str]) -> Campaign {
    let target = if logger == Toolchain::CmpLog440 {
        Toolchain::Afl440
    } else {
        logger
    };
    let campaign = Campaign::unseeded(build("puzzles/computed.c", target)).seed("seed", [b'A'; 32]);
    let campaign = campaign
        .args([barrier])
        .flags(["-c"])
        .flags([build("puzzles/computed.c", logger)]);
    let campaign = campaign
        .flags(["-s", "1", "-E", RUNS, "-t", "10000"])
        .flags(flags)
        .until_crash();
    campaign.run().expect_success();
    campaign
}

#[track_caller]
fn expect_passed(barriers: &[&str], loggers: &[Toolchain]) {
    for (barrier, &logger) in barriers
        .iter()
        .flat_map(|it| loggers.iter().map(move |logger| (it, logger)))
    {
        let campaign = attempt(barrier, logger, &[]);
        assert!(
            !campaign.instance().crashes().is_empty(),
            "{barrier} with {logger:?}"
        );
    }
}

const LOGGERS: [Toolchain; 3] = [
    Toolchain::CmpLog440,
    Toolchain::RfuzzClang,
    Toolchain::RfuzzGcc,
];

#[test]
fn fields_that_must_all_match_at_once() {
    expect_passed(&["all"], &LOGGERS);
}

#[test]
fn a_linear_function_of_one_field_or_two_and_a_monotonic_one() {
    expect_passed(&["linear", "two", "monotonic"], &LOGGERS);
}

#[test]
fn a_narrow_window_signed_or_not() {
    expect_passed(&["window", "signed"], &LOGGERS);
}

#[test]
fn a_float_that_must_be_equal_and_a_double_within_a_range() {
    expect_passed(&["float", "double"], &LOGGERS);
}

#[test]
fn magic_values_behind_a_checksum_and_behind_one_nested_in_another() {
    expect_passed(&["checksum", "nested"], &LOGGERS);
}

#[test]
fn each_technique_can_be_switched_off() {
    for (barrier, technique) in [("linear", "equations"), ("nested", "checksums")] {
        let has_run = |flags: &[&str]| {
            let flags = [flags, &["-E", "3000"]].concat();
            let campaign = attempt(barrier, Toolchain::RfuzzClang, &flags);
            campaign.instance().stage_runs(technique) > 0
        };
        assert!(
            has_run(&[]) && !has_run(&["--without", technique]),
            "{technique}"
        );
    }
}
