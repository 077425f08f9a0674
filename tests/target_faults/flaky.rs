//! Faults that do not repeat, whichever stage happens to meet them.

use super::*;

fn flaky(fault: &str, run: u32) -> Campaign {
    let campaign = Campaign::unseeded(build("faults/flaky.c", Toolchain::Afl440));
    let counter = campaign.scratch.path("runs");
    (campaign.seed("seed", [b'b'; 64]))
        .flags(["--no-accel", "-s", "1"])
        .args([fault])
        .args([counter])
        .args([run.to_string()])
}

fn loses_its_crash(campaign: Campaign) -> bool {
    let campaign = campaign.flags(["-E", "100"]);
    campaign.run().expect_success();
    let instance = campaign.instance();
    instance.crashes().is_empty() && instance.inputs("unconfirmed").is_empty()
}

#[test]
fn a_crash_that_happens_once_is_kept_whichever_run_it_ends() {
    let is_lost = |&run: &u32| loses_its_crash(flaky("crash", run).flags(["-t", "10000"]));
    assert_eq!(Vec::from_iter((2..40).filter(is_lost)), [0; 0]);
}

#[test]
fn a_crash_is_kept_while_rfuzz_asks_why_the_first_seed_timed_out() {
    let campaign = flaky("late-crash", 2).flags(["-t", "1000"]);
    assert!(!loses_its_crash(campaign));
}

#[test]
fn timeouts_that_were_only_noise_hide_no_hang_on_the_same_edges() {
    let campaign = flaky("stall", 200).flags(["-t", "100"]);
    let campaign = campaign.env("AFL_HANG_TMOUT", "1000");
    let instance = campaign.instance();
    (campaign.spawn()).wait_until("a hang", || !instance.hangs().is_empty());
    assert_eq!(instance.contents("hangs")[0][0] & 1, 1);
}
