//! `-x`, end to end: tokens reach the target, and what is wrong with a dictionary is said.

mod common;

use std::fs::File;

use common::*;
use nix::sys::stat::Mode;

const DEBIAN_DICTIONARIES: &str = "/usr/share/doc/afl++-doc/afl/dictionaries";

/// Its target crashes only on words that no search can find.
fn gate() -> Campaign {
    Campaign::new(build("plugins/gate.c", Toolchain::Afl440))
}

fn loading(content: impl AsRef<[u8]>) -> Campaign {
    let campaign = gate().flags(["-E", "1", "-x", "words"]);
    campaign.scratch.write("words", content);
    campaign
}

#[track_caller]
fn expect_crash(campaign: Campaign) {
    campaign
        .clone()
        .flags(["-E", "100000"])
        .until_crash()
        .run()
        .expect_success();
    campaign.expect_crashes_replay();
}

#[test]
fn a_token_from_a_file_saved_on_windows_reaches_the_target() {
    let text = "\u{feff}# Passwords\r\ndoor=\"OPEN\\x20SESAME\" # the cave";
    let campaign = gate().flags(["-x", "words"]);
    let utf16: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    campaign.scratch.write("words", utf16);
    expect_crash(campaign);
}

#[test]
fn a_token_from_a_directory_reaches_the_target_in_the_classic_loop() {
    let campaign = gate().flags(["--classic", "-x", "words"]);
    campaign.scratch.write("words/door", "OPEN SESAME");
    expect_crash(campaign);
}

#[test]
fn a_level_admits_the_lines_up_to_it() {
    for (argument, loaded) in [
        ("words", "1 token"),
        ("words@1", "2 tokens"),
        ("words@9", "3 tokens"),
    ] {
        let campaign = gate().flags(["-E", "1", "-x", argument]);
        campaign
            .scratch
            .write("words", "a=\"a\"\nb@1=\"b\"\nc@2=\"c\"\n");
        campaign
            .run()
            .expect_success()
            .expect_text(&format!("Loaded {loaded}"));
    }
}

#[test]
fn a_bad_line_is_reported_with_file_line_and_cause_and_the_rest_loads() {
    loading("\"good\"\n\n\"bad\n\"fine\"\n")
        .run()
        .expect_success()
        .expect_text("words:3: line skipped: the closing quote is missing")
        .expect_text("Loaded 2 tokens");
}

#[test]
fn a_file_that_is_no_dictionary_gets_a_few_warnings_only() {
    let finished = loading("prose\n".repeat(1000)).run();
    assert_eq!(finished.text().matches("line skipped").count(), 10);
    finished
        .expect_success()
        .expect_text("990 more")
        .expect_text("no usable tokens");
}

#[test]
fn a_missing_or_oversize_dictionary_is_refused() {
    let campaign = gate().flags(["-x", "words"]);
    campaign
        .run()
        .expect_code(1)
        .expect_text("cannot read the dictionary words");
    let file = File::create(campaign.scratch.path("words")).unwrap();
    file.set_len(1 << 40).unwrap();
    campaign
        .run()
        .expect_code(1)
        .expect_text("over the limit of 16 MiB");
}

#[test]
fn a_fifo_with_no_writer_does_not_block() {
    let campaign = gate().flags(["-E", "1", "-x", "words"]);
    nix::unistd::mkfifo(&campaign.scratch.path("words"), Mode::S_IRWXU).unwrap();
    campaign
        .run()
        .expect_success()
        .expect_text("no usable tokens");
}

#[test]
fn every_dictionary_that_debian_ships_loads() {
    let mut dictionaries = files_in(DEBIAN_DICTIONARIES);
    dictionaries.retain(|path| name_of(path).contains(".dict"));
    assert!(dictionaries.len() > 80, "install afl++-doc");
    let flags = dictionaries
        .iter()
        .flat_map(|path| ["-x".as_ref(), path.as_os_str()]);
    let finished = gate().flags(["-E", "1"]).flags(flags).run();
    let text = finished.text();
    finished.expect_success();
    for path in &dictionaries {
        assert!(
            text.contains(&format!(" from {}", path.display())),
            "{text}"
        );
    }
    let skipped: Vec<_> = text
        .lines()
        .filter(|line| line.contains("line skipped"))
        .collect();
    assert!(
        skipped.len() <= 1,
        "only atom.dict has a broken line: {skipped:#?}"
    );
}

#[test]
fn files_and_levels_that_are_left_out_are_counted() {
    let campaign = gate().flags(["-E", "1", "-x", "words"]);
    for (name, content) in [
        ("good", "a"),
        ("empty", ""),
        ("more/b", "b"),
        ("more/c", "c"),
    ] {
        campaign.scratch.write(format!("words/{name}"), content);
    }
    let finished = campaign.run().expect_success();
    finished.expect_text("words: 1 empty skipped, 2 in subfolders skipped");

    let finished = loading("a=\"a\"\nb@1=\"b\"\nc@2=\"c\"\n").run();
    finished.expect_text("words: 2 skipped for a higher level");
}
