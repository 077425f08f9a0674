//! The subcommands that run the target.

use std::fs;

use serde_json::Value;

use crate::common::{Campaign, Finished, Scratch, command, rfuzz, run};
use crate::{Host, deeds};

fn tool(campaign: &Campaign, words: &[&str]) -> Finished {
    run(campaign.with_target(rfuzz().args(words)))
}

#[test]
fn every_tool_that_takes_a_command_confines_it() {
    let host = Host::new();
    let campaign = host.campaign(deeds().finish(), 0);
    let campaign = campaign.args(["input", "@@", "each", &host.aim("remove"), "write=output"]);
    let allow = format!("--confine-allow={}", host.report.display());
    for words in [
        &["showmap", "-o", "map"][..],
        &["showmap", "-i", "in", "-o", "maps"],
        &["cmin", "-i", "in", "-o", "smaller"],
        &["tmin", "-i", "in/seed", "-o", "small"],
        &["check-accel", "-i", "in", "-n", "20"],
        &["coverage", "-i", "in"],
    ] {
        tool(&campaign, &[words, &[&allow]].concat()).expect_success();
        host.expect(&["remove: refused", "write: ok"]);
    }
}

#[test]
fn triage_coverage_report_and_the_printed_commands_remember_it() {
    let (host, elsewhere) = (Host::new(), Scratch::new());
    let campaign = (host.campaign(deeds().finish(), 20).seed("crash", "C")).args([
        "each",
        &host.aim("remove"),
        "read=table",
    ]);
    campaign.scratch.write("table", "old");
    let summary = campaign.run().expect_success().text();
    let later = |words: &[&str]| {
        fs::write(&host.report, "").unwrap();
        let mut tool = rfuzz();
        tool.env("DEEDS_REPORT", &host.report)
            .current_dir(elsewhere.root());
        run(tool.args(words).arg(campaign.out())).expect_success()
    };
    let expect_confined = || {
        let report = fs::read_to_string(&host.report).unwrap();
        assert!(
            report.contains("remove: refused\nread: ok old\n"),
            "{report}"
        );
        assert!(host.precious.exists());
    };
    for words in [&["coverage"][..], &["report"], &["triage", "--minimize"]] {
        later(words);
        expect_confined();
    }

    let listing: Value = serde_json::from_str(&later(&["triage", "--json"]).stdout).unwrap();
    assert_eq!(listing["bugs"][0]["reproduces"], true);
    let hint = summary
        .lines()
        .find_map(|it| it.trim().strip_prefix("replay"));
    for line in [listing["bugs"][0]["replay"].as_str(), hint] {
        fs::write(&host.report, "").unwrap();
        let mut shell = command("sh");
        run(shell
            .env("DEEDS_REPORT", &host.report)
            .args(["-c", line.unwrap()]))
        .expect_code(2);
        expect_confined();
    }

    later(&["triage", "--no-confine"]);
    assert!(!host.precious.exists());
}

#[test]
fn tools_say_when_a_crash_is_due_to_a_refusal_and_tmin_does_not_drift_to_one() {
    let host = Host::new();
    let campaign = (Campaign::new(deeds().finish()).env("RFUZZ_CONFINE", "1"))
        .seed("refused", "R")
        .args(["each", &host.aim("R!remove")]);
    let explanation = "crashes only because it is confined";
    tool(&campaign, &["showmap", "-i", "in", "-o", "maps"]).expect_text(explanation);
    tool(&campaign, &["cmin", "-i", "in", "-o", "smaller"]).expect_text(explanation);
    let shrunk = tool(&campaign, &["tmin", "-i", "in/refused", "-o", "small"]);
    shrunk.expect_code(1).expect_text(explanation);
    let traced = tool(&campaign, &["triage", "--trace", "in/refused"]);
    assert!(traced.stdout.contains(explanation), "{traced}");

    campaign.scratch.write("both", "CR");
    tool(&campaign, &["tmin", "-i", "both", "-o", "small"]).expect_success();
    assert_eq!(fs::read(campaign.scratch.path("small")).unwrap(), b"C");
    host.expect(&[]);
}

#[test]
fn triage_says_when_a_refusal_hides_a_crash() {
    let host = Host::new();
    let campaign = Campaign::new(deeds().finish()).seed("crash", "C");
    let campaign = campaign.args(["each", &host.aim("?write")]);
    let traced = tool(&campaign, &["triage", "--confine", "--trace", "in/crash"]);
    traced
        .expect_success()
        .expect_text("does not get as far as its crash");
    host.expect(&[]);
}
