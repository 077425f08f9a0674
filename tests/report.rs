//! `rfuzz status` and `rfuzz report`, over our campaigns and those of afl-fuzz.

mod common;

use std::fs;
use std::path::Path;

use common::*;
use nix::sys::signal::Signal;
use serde_json::Value;

fn status(campaign: &Campaign) -> Value {
    let finished = run(rfuzz().args(["status", "--json"]).arg(campaign.out()));
    serde_json::from_str(&finished.expect_success().stdout).unwrap()
}

fn report(scratch: &Scratch, more: &[&str]) -> String {
    let mut report = rfuzz();
    report
        .current_dir(scratch.root())
        .args(["report", "out", "-o", "page.html"]);
    run(report.args(more)).expect_success();
    fs::read_to_string(scratch.path("page.html")).unwrap()
}

fn crashed_campaign(target: &Path) -> Campaign {
    Campaign::new(target).until_crash()
}

#[test]
fn status_tells_a_live_instance_from_a_killed_one_and_adds_them_up() {
    let campaign = Campaign::new(build("sound.c", Toolchain::Afl404));
    campaign
        .clone()
        .flags(["-S", "first", "-E", "500"])
        .run()
        .expect_success();
    let mut process = campaign.clone().flags(["-S", "second"]).spawn();
    process.wait_until("figures", || {
        status(&campaign)["instances"][1]["phase"] == "fuzzing"
    });
    run(rfuzz().arg("status").arg(campaign.out()))
        .expect_success()
        .expect_text("2 instances, 1 running")
        .expect_text("\ntotal ");

    process.stop(Signal::SIGKILL);
    let figures = wait_for("the lock to go", || {
        Some(status(&campaign)).filter(|all| all["phase"] == "stopped")
    });
    let runs =
        ["first", "second"].map(|name| campaign.instance_named(name).stats().count("execs_done"));
    assert_eq!(figures["instances"][0]["execs_done"], runs[0]);
    assert!(figures["execs_done"].as_u64().unwrap() >= runs[0] + runs[1]);
    assert_eq!(figures["execs_per_sec"], 0.0);
}

#[test]
fn status_and_report_read_the_directories_of_afl_fuzz() {
    for (afl, toolchain) in [
        (Afl::V404, Toolchain::Afl404),
        (Afl::V440, Toolchain::Afl440),
    ] {
        let campaign = crashed_campaign(&build("persistent.c", toolchain)).under(afl);
        campaign.run().expect_success();
        let (figures, stats) = (status(&campaign), campaign.instance().stats());
        for key in ["execs_done", "corpus_count", "edges_found", "saved_crashes"] {
            assert_eq!(figures[key], stats.count(key), "{key}");
        }
        let page = report(&campaign.scratch, &[]);
        assert!(
            page.contains("SIGABRT in main") && page.contains("class='bar'"),
            "{page}"
        );
    }
}

#[test]
fn status_explains_a_directory_with_no_campaign_and_survives_damaged_figures() {
    let scratch = Scratch::new();
    run(rfuzz().arg("status").arg(scratch.root()))
        .expect_code(1)
        .expect_text("holds no fuzzing campaign");
    let most = u64::MAX;
    for name in ["a\x1b[2J", "b"] {
        let stats = format!(
            "start_time : 1\nlast_update : {most}\nrun_time : {most}\nexecs_done : {most}\nexecs_per_sec : inf\n"
        );
        scratch.write(format!("out/{name}/fuzzer_stats"), stats);
        scratch.write(
            format!("out/{name}/plot_data"),
            format!("{most}, 0, 0, 1, 0, 0, 1%, {most}, 0, 1, nan, 1, {most}\n1, 2"),
        );
    }
    let listing = run(rfuzz().arg("status").arg(scratch.path("out")))
        .expect_success()
        .stdout;
    assert!(
        listing.contains(r"a\u{1b}[2J") && !listing.contains('\x1b'),
        "{listing}"
    );
    assert!(!report(&scratch, &[]).contains("NaN"));
}

#[test]
fn the_report_is_one_page_with_charts_yields_and_bugs() {
    let campaign = crashed_campaign(&build("persistent.c", Toolchain::Afl404));
    campaign.run().expect_success();
    let page = report(&campaign.scratch, &[]);
    assert_eq!(page.matches("<polyline").count(), 3);
    for words in [
        "Edges",
        "Runs per second",
        "Saved crashes",
        "runs per find",
        "SIGABRT in main",
        "<dt>replay",
    ] {
        assert!(page.contains(words), "no {words} in\n{page}");
    }
    expect_self_contained(&page);
}

/// It loads nothing, and each link leads to an element of its own.
fn expect_self_contained(page: &str) {
    assert!(
        ["src=", "url(", "<script"]
            .iter()
            .all(|link| !page.contains(link))
    );
    for link in page.split("href=").skip(1) {
        let id = link.strip_prefix("'#").and_then(|it| it.split('\'').next());
        assert_eq!(page.matches(&format!(" id='{}'", id.unwrap())).count(), 1);
    }
}

#[test]
fn the_report_colours_the_source_and_links_blockers_and_stacks_into_it() {
    let scratch = Scratch::on_disk();
    let text = fs::read_to_string(testbin("coverage/parser.c")).unwrap();
    let markup = "<img onerror='x'>";
    let source = scratch.write(format!("built/{markup}.c"), format!("{text}// {markup}\n"));
    let target = scratch.path("target");
    let mut compiler = Toolchain::Afl404.command(false);
    run(compiler.args(["-g", "-O1", "-o"]).args([&target, &source])).expect_success();
    fs::rename(scratch.path("built"), scratch.path("moved")).unwrap();
    scratch.write("out/default/queue/id:000000", "a");
    scratch.write("out/default/crashes/id:000000", "c");
    let page_with = |flags: &[&str]| report(&scratch, &[flags, &["--", "./target", "@@"]].concat());
    let page = page_with(&[
        "--path-map",
        &format!("{}=moved", scratch.path("built").display()),
    ]);

    let line_of = |words| text.lines().position(|it| it.ends_with(words)).unwrap() + 1;
    let (crash, magic) = (line_of("// crash"), line_of("// magic"));
    for words in [
        format!("<a href='#f0-{crash}'>#0 dispatch at "),
        format!("<div class=r id='f0-{crash}'>      abort();"),
        format!("1. <a href='#f0-{magic}'>"),
        format!("<div class=b id='f0-{magic}'>  if (magic"),
        "<div class=m>  sink = data[8];".into(),
        "// &lt;img onerror=&#39;x&#39;&gt;\n".into(),
    ] {
        assert!(page.contains(&words), "no {words} in\n{page}");
    }
    assert!(!page.contains("<img"), "{page}");
    expect_self_contained(&page);

    let unmapped = page_with(&[]);
    assert!(unmapped.contains("pass --path-map") && unmapped.contains("blocks "));
    expect_self_contained(&unmapped);
    assert!(!page_with(&["--no-coverage"]).contains("Blockers"));
}

#[test]
fn without_its_target_the_report_lists_the_bugs_that_the_campaign_saw() {
    let folder = Scratch::on_disk();
    let target = folder.path("target");
    run(command("cp")
        .arg(build("persistent.c", Toolchain::Afl404))
        .arg(&target))
    .expect_success();
    let campaign = Campaign::new(&target).flags(["--json"]);
    let mut process = campaign.spawn();
    process.wait_for_text("SIGABRT in main");
    process.stop(Signal::SIGINT).expect_success();
    let untriaged = report(&campaign.scratch, &["--no-triage"]);
    assert!(untriaged.contains("SIGABRT in main") && untriaged.contains("were not replayed"));
    fs::remove_file(target).unwrap();
    assert_eq!(report(&campaign.scratch, &[]), untriaged);
}

#[test]
fn a_page_that_cannot_be_written_is_refused_before_anything_is_read() {
    let scratch = Scratch::on_disk();
    for (page, reason) in [
        ("absent/page.html", "No such file"),
        (".", "Is a directory"),
    ] {
        let mut report = rfuzz();
        report.current_dir(scratch.root());
        run(report.args(["report", "no-campaign", "-o", page]))
            .expect_code(1)
            .expect_text(&format!("cannot write {page}: {reason}"));
    }
}

#[test]
fn text_from_a_target_is_never_markup() {
    let scratch = Scratch::new();
    let markup = "<img onerror='x'>";
    scratch.write(format!("out/{markup}/crashes/{markup}"), markup);
    scratch.write(
        format!("out/{markup}/queue/id:000001,src:000000,op:{markup},rep:1"),
        "a",
    );
    scratch.write(
        "out/other/fuzzer_stats",
        format!("start_time : 1\nlast_update : 2\nedges_found : 1\nafl_banner : {markup}\n"),
    );
    let target = build("triage/two_panics.rs", Toolchain::Rustc);
    let page = report(&scratch, &["--", target.to_str().unwrap()]);
    let escaped = "&lt;img onerror=&#39;x&#39;&gt;";
    assert!(
        page.contains(&format!("bad tag {escaped}")) && page.contains(&format!("<h1>{escaped}")),
        "{page}"
    );
    assert!(!page.contains("<img"), "{page}");
}
