//! Refusals that starve a campaign, or that would pass for crashes and hangs.

use crate::common::Campaign;
use crate::{Host, deeds};

fn confined(words: &[&str]) -> Campaign {
    let campaign = Campaign::new(deeds().finish()).flags(["--confine", "-E", "100"]);
    campaign.args(["each"]).args(words)
}

#[test]
fn a_refusal_that_starves_the_campaign_is_named_with_a_cure_that_works() {
    let host = Host::new();
    let output = host.scratch.path("output");
    let campaign = confined(&[&format!("?write={}", output.display())]);
    (campaign.run().expect_success())
        .expect_text("edges because it is confined")
        .expect_text(&format!("did not let it create {}", output.display()))
        .expect_text(&format!(
            "--confine-allow {}\n",
            host.scratch.root().display()
        ));
    assert!(!output.exists());

    let cured = campaign.flags(["--confine-allow".as_ref(), host.scratch.root()]);
    assert!(!cured.run().expect_success().text().contains("did not let"));
}

#[test]
fn a_refusal_that_keeps_the_target_from_starting_is_named() {
    let host = Host::new();
    let campaign = Campaign::new(deeds().flags(["-DDEFERRED"]).finish()).flags(["--confine"]);
    (campaign
        .args(["start", &host.aim("?append")])
        .run()
        .expect_code(1))
    .expect_text("before its forkserver answered")
    .expect_text(&format!("--confine-allow {}", host.precious.display()));
}

#[test]
fn a_crash_that_a_refusal_causes_is_set_aside() {
    let host = Host::new();
    let made = |deed: &str, rest: &str| host.aim(deed) + "-folder" + rest;
    let stories = [
        vec![host.aim("R!remove")],
        vec![
            made("R!mkdir", ""),
            made("R!new", "/file"),
            made("R!read", "/file"),
        ],
    ];
    for words in stories {
        let campaign = confined(&[]).args(words).seed("refused", "R");
        let finished = campaign.run().expect_success();
        finished.expect_text("crashes only because it is confined");
        let instance = campaign.instance();
        assert!(instance.contents("crashes").iter().all(|it| it[0] == b'C'));
        assert!(instance.contents("unconfirmed").contains(&b"R".to_vec()));
        host.expect(&[]);
        assert_eq!(host.scratch.root().read_dir().unwrap().count(), 2);
    }
}

#[test]
fn a_target_that_crashes_on_a_refusal_in_every_run_is_an_error() {
    let host = Host::new();
    let campaign = confined(&[&host.aim("!write")]);
    (campaign.run().expect_code(1))
        .expect_text("crashes on every seed")
        .expect_text("did not let it write to");
    assert!(campaign.instance().crashes().is_empty());
}

#[test]
fn a_true_crash_after_a_refusal_is_saved() {
    let host = Host::new();
    let campaign = confined(&[&host.aim("write")]).seed("crash", "C");
    campaign.run().expect_success();
    assert!(
        campaign
            .instance()
            .contents("crashes")
            .contains(&b"C".to_vec())
    );
    assert!(campaign.instance().contents("unconfirmed").is_empty());
    host.expect(&[]);
}

#[test]
fn a_hang_that_a_refusal_causes_is_set_aside() {
    let host = Host::new();
    let campaign = (Campaign::new(deeds().finish()).seed("near", "Q"))
        .flags(["--confine", "-t", "200", "--classic"])
        .env("AFL_HANG_TMOUT", "500")
        .args(["each", &(host.aim("R*mkdir") + ".lock")]);
    let mut fuzzer = campaign.spawn();
    fuzzer.wait_for_text("hangs only because it is confined");
    assert!(campaign.instance().hangs().is_empty());
}
