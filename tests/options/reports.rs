//! Options about what is shown and saved.

use super::*;

#[test]
fn capital_t_names_the_campaign() {
    assert_eq!(
        finish(&campaign("sound.c", "-E 20 -T nightly"))
            .stats()
            .text("afl_banner"),
        "nightly"
    );
}

#[test]
fn capital_i_runs_once_the_crash_is_on_disk() {
    let campaign = campaign("program.c", "-I")
        .flags(["ls out/default/crashes > new && mv new told"])
        .until_crash();
    let crash = &names(finish(&campaign).crashes())[0];
    let told = wait_for("the command", || {
        fs::read_to_string(campaign.scratch.path("told")).ok()
    });
    assert!(told.contains(crash));
}

#[test]
fn only_force_ui_draws_on_a_file_and_no_ui_overrules_it() {
    let start = |force, refuse| {
        let campaign = witness("").env("WITNESS_DELAY", "20");
        let campaign = campaign.env("AFL_FORCE_UI", force).env("AFL_NO_UI", refuse);
        (campaign.spawn(), campaign)
    };
    let draws = [start("", ""), start("1", ""), start("1", "1")].map(|(mut fuzzer, _campaign)| {
        fuzzer.wait_for_text("last find");
        fuzzer.text().contains('─')
    });
    assert_eq!(draws, [false, true, false]);
}
