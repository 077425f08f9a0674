//! Options about slow targets and inputs.

use super::*;

/// A campaign that soon meets inputs which take `stall` milliseconds.
fn stalling(stall: &str, flags: &str) -> Campaign {
    witness(flags)
        .seed("near", "Fa")
        .env("WITNESS_STALL", stall)
}

#[test]
fn t_is_the_timeout_and_with_a_plus_only_its_ceiling() {
    let timeout = |campaign: Campaign| {
        finish(&campaign.seed("other", "\0\0"))
            .stats()
            .count("exec_timeout")
    };
    assert_eq!(timeout(witness("-t 90000 -E 50")), 90_000);
    assert!(timeout(witness("-t 90000+ -E 50")) < 90_000);
}

#[test]
fn a_ceiling_admits_seeds_slower_than_the_automatic_limit() {
    let campaign = witness("-t 90000+ -E 1")
        .env("WITNESS_DELAY", "1100")
        .env("AFL_NO_STARTUP_CALIBRATION", "1");
    assert!((1100..90_000).contains(&finish(&campaign).stats().count("exec_timeout")));
}

#[test]
fn keep_timeouts_queues_an_input_that_ends_within_hang_tmout() {
    // Slower than the default hang timeout, in the loop that would not queue it by itself.
    let campaign = stalling("1200", "-t 200 --classic")
        .env("AFL_KEEP_TIMEOUTS", "1")
        .env("AFL_HANG_TMOUT", "60000");
    let is_queued = || {
        names(campaign.instance().queue())
            .iter()
            .any(|name| name.contains(",+tout"))
    };
    campaign.spawn().wait_until("a slow entry", is_queued);
    assert!(campaign.instance().hangs().is_empty());
}

#[test]
fn ignore_timeouts_saves_none_and_kill_signal_ends_them() {
    let campaign = stalling("3600000", "-t 200").env("AFL_IGNORE_TIMEOUTS", "1");
    let campaign = campaign
        .env("AFL_KILL_SIGNAL", "SIGUSR2")
        .env("AFL_FUZZER_STATS_UPDATE_INTERVAL", "1");
    let instance = campaign.instance();
    let mut fuzzer = campaign.spawn();
    fuzzer.wait_until("the signal", || {
        campaign.scratch.path("got-sigusr2").exists()
    });
    fuzzer.wait_until("a timeout", || {
        instance
            .try_stats()
            .is_some_and(|it| it.count("total_tmout") > 0)
    });
    fuzzer.stop(Signal::SIGTERM).expect_success();
    assert!(instance.hangs().is_empty() && instance.crashes().is_empty());
}
