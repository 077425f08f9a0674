//! Mutators that cannot be used are refused with the reason.

use super::*;

#[test]
fn a_number_out_of_range_is_an_error_that_names_the_hook() {
    for campaign in in_both_languages(&["trim"]) {
        let finished = campaign.seed("seed", "a seed").env("BAD_COUNT", "1").run();
        finished
            .expect_code(1)
            .expect_text("init_trim of the custom mutator");
    }
    for campaign in in_both_languages(&["havoc_mutation"]) {
        let finished = campaign.seed("seed", "seed").env("PERCENT", "101").run();
        finished.expect_code(1).expect_text("returned 101");
    }
}

#[test]
fn a_library_that_is_no_mutator_is_refused_with_the_reason() {
    let without_init = library("plugins/gate.c", &[]);
    let cases = [
        (Path::new("missing.so"), "No such file"),
        (&without_init, "has no afl_custom_init"),
    ];
    for (path, reason) in cases {
        let campaign = gate()
            .seed("seed", "seed")
            .env("AFL_CUSTOM_MUTATOR_LIBRARY", path);
        campaign.run().expect_code(1).expect_text(reason);
    }
}

#[test]
fn mutator_only_with_nothing_to_mutate_is_refused() {
    let campaign = with_library(gate(), &["post_run"])
        .seed("seed", "seed")
        .env(ONLY, "1");
    campaign
        .run()
        .expect_code(1)
        .expect_text("no custom mutator has a fuzz function");
}

#[test]
fn a_library_that_crashes_on_afl_state_is_named() {
    let finished = with_library(gate(), &[])
        .seed("seed", "seed")
        .env("READS_STATE", "1")
        .run();
    assert!(!finished.status.success());
    finished
        .expect_text("crashed in init")
        .expect_text("afl_state_t");
}
