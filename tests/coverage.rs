//! `rfuzz coverage`, on builds of every kind.

mod common;

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use common::*;
use serde_json::Value;

const PARSER: &str = "coverage/parser.c";
/// For `parser.c`: `c` crashes, `d` hangs and `e` exits in the middle of a case.
const PARSER_INPUTS: [&str; 8] = ["a", "ab", "b", "c", "d", "e", "RIFx", "open ses"];

/// The number of the line of `source` that ends in a comment with these words.
fn line_of(source: &str, words: &str) -> u64 {
    let text = fs::read_to_string(testbin(source)).unwrap();
    let found = text
        .lines()
        .position(|line| line.ends_with(&format!("// {words}")));
    found.unwrap_or_else(|| panic!("no {words} in {source}")) as u64 + 1
}

fn coverage_in(scratch: &Scratch) -> Command {
    let mut coverage = rfuzz();
    coverage.current_dir(scratch.root()).arg("coverage");
    coverage
}

fn corpus(inputs: &[&str]) -> Scratch {
    let scratch = Scratch::on_disk();
    for input in inputs {
        scratch.write(format!("in/{input}"), input);
    }
    scratch
}

fn in_terminal(scratch: &Scratch, target: &Path, flags: &[&str]) -> Finished {
    let mut coverage = coverage_in(scratch);
    run(coverage
        .args(["-i", "in"])
        .args(flags)
        .arg("--")
        .arg(target)
        .arg("@@"))
}

struct Measured {
    json: Value,
    lcov: String,
    stderr: String,
}

impl Measured {
    fn by(scratch: &Scratch, arguments: &[&str]) -> Self {
        let mut coverage = coverage_in(scratch);
        let finished = run(coverage
            .args(["--json", "--lcov", "lines.info"])
            .args(arguments))
        .expect_success();
        Self {
            json: serde_json::from_str(&finished.stdout).unwrap(),
            lcov: fs::read_to_string(scratch.path("lines.info")).unwrap(),
            stderr: finished.stderr,
        }
    }

    fn of(target: &Path, arguments: &[&str], inputs: &[&str]) -> Self {
        let start = ["-i", "in", "--", target.to_str().unwrap()];
        Self::by(&corpus(inputs), &[&start, arguments].concat())
    }

    fn lines(&self, source: &str) -> BTreeMap<u64, u64> {
        let mut records = self.lcov.split("end_of_record");
        let record = records.find(|it| it.contains(&format!("{source}\n")));
        let record = record.unwrap_or_else(|| panic!("no {source} in\n{}", self.lcov));
        let pairs = record
            .lines()
            .filter_map(|it| it.strip_prefix("DA:")?.split_once(','));
        pairs
            .map(|(line, count)| (line.parse().unwrap(), count.parse().unwrap()))
            .collect()
    }

    #[track_caller]
    fn expect_counts(&self, source: &str, expected: &[(&str, u64)]) {
        let lines = self.lines(source);
        for (words, count) in expected {
            let found = lines.get(&line_of(source, words));
            assert_eq!(found, Some(count), "{words}\n{}{}", self.stderr, self.lcov);
        }
    }

    fn list(&self, key: &str) -> &[Value] {
        self.json[key].as_array().unwrap()
    }

    #[track_caller]
    fn function(&self, name: &str) -> &Value {
        let found = self
            .list("functions")
            .iter()
            .find(|it| it["function"] == name);
        found.unwrap_or_else(|| panic!("no {name} in {}", self.json["functions"]))
    }

    #[track_caller]
    fn blocker_of(&self, source: &str, missed: &str) -> &Value {
        let line = line_of(source, missed);
        let found = self
            .list("blockers")
            .iter()
            .find(|it| it["missed_line"] == line);
        found.unwrap_or_else(|| panic!("nothing blocks {missed} in {}", self.json["blockers"]))
    }
}

fn parser(toolchain: Toolchain, flags: &[&str]) -> PathBuf {
    Build::new(PARSER, toolchain)
        .flags(flags.iter().copied())
        .finish()
}

#[track_caller]
fn expect_parser_lines(target: &Path) -> Measured {
    let measured = Measured::of(target, &["@@"], &PARSER_INPUTS);
    measured.expect_counts(
        PARSER,
        &[
            ("start", 8),
            ("always", 8),
            ("inlined", 2),
            ("call of inlined", 2),
            ("case b", 1),
            ("crash", 1),
            ("hang", 1),
            ("after exit", 0),
            ("case g", 0),
            ("behind magic", 0),
            ("body", 0),
        ],
    );
    let inputs = &measured.json["inputs"];
    assert_eq!(
        [&inputs["total"], &inputs["crashed"], &inputs["timed_out"]],
        [8, 1, 1]
    );
    for (name, inputs) in [("main", 8), ("note", 2), ("leave", 1), ("decode_body", 0)] {
        assert_eq!(measured.function(name)["inputs"], inputs, "{name}");
    }
    assert_eq!(
        measured.list("files").len(),
        1,
        "{}",
        measured.json["files"]
    );
    assert!(
        measured.list("unstable").is_empty(),
        "{}",
        measured.json["unstable"]
    );
    measured
}

#[track_caller]
fn expect_parser_blockers(measured: &Measured) {
    // The compiler's own checks are no blockers.
    assert!(
        measured
            .list("blockers")
            .iter()
            .all(|it| it["function"] != "main"),
        "{}",
        measured.json["blockers"]
    );
    let top = &measured.list("blockers")[0];
    assert_eq!(top["line"], line_of(PARSER, "magic"), "{top}");
    assert_eq!(top["function"], "parse");
    assert_eq!(top["file"], testbin(PARSER).to_str().unwrap());
    assert!(top["source"].as_str().unwrap().starts_with("if (magic == "));
    assert_eq!([&top["unreached_functions"], &top["input_size"]], [2, 1]);
    assert_eq!(top["compare"]["closest_input"], "in/RIFx");
    for (missed, wanted, closest) in [
        (
            "behind magic",
            r#"0x46464952 ("RIFF")"#,
            r#"0x78464952 ("RIFx")"#,
        ),
        ("behind word", r#""open sesame, please""#, r#""open ses""#),
        ("case g", r#"103 ("g")"#, ""),
    ] {
        let compare = &measured.blocker_of(PARSER, missed)["compare"];
        let starts = |key: &str, text| compare[key].as_str().is_some_and(|it| it.starts_with(text));
        assert!(
            starts("wanted", wanted) && starts("closest", closest),
            "{missed}: {compare}"
        );
    }
}

macro_rules! parser_tests {
    ($($name:ident: $toolchain:ident $flags:expr;)*) => {$(
        #[test]
        fn $name() {
            expect_parser_blockers(&expect_parser_lines(&parser(Toolchain::$toolchain, &$flags)));
        }
    )*};
}

parser_tests! {
    lines_and_blockers_of_afl_clang_fast: Afl404 ["-O2"];
    lines_and_blockers_without_optimisation: Afl440 ["-O0"];
    lines_and_blockers_at_a_fixed_address: Afl440 ["-O2", "-no-pie", "-fno-pie"];
    lines_and_blockers_under_asan: Afl440 ["-fsanitize=address"];
    lines_and_blockers_of_a_cmplog_build: CmpLog404 ["-O2"];
    lines_and_blockers_of_a_persistent_build: Afl440 ["-O2", "-DPERSISTENT"];
    lines_and_blockers_of_afl_clang_lto: AflLto ["-O2"];
    lines_and_blockers_of_rfuzz_cc_over_clang: RfuzzClang ["-O2", "-DPERSISTENT"];
    lines_and_blockers_of_rfuzz_cc_over_gcc: RfuzzGcc ["-O2", "-gz"];
    lines_and_blockers_of_a_hardened_lto_build: RfuzzGcc ["-O2", "-flto", "-fno-plt", "-fcf-protection", "-fstack-protector-all"];
    lines_and_blockers_of_rfuzz_cc_over_gcc_without_optimisation: RfuzzGcc ["-O0"];
}

#[test]
fn switches_and_ranges_give_the_values_of_the_source() {
    let measured = Measured::of(
        &parser(Toolchain::Afl404, &["-O2"]),
        &["@@"],
        &["a", "e", "z", "twenty bytes, then: <"],
    );
    let blocker = measured.blocker_of(PARSER, "case g");
    assert_eq!(blocker["line"], line_of(PARSER, "switch"));
    assert_eq!(blocker["compare"]["closest"], r#"101 ("e")"#);
    let range = measured.blocker_of(PARSER, "range");
    assert_eq!(range["function"], "check_digit");
    assert_eq!(range["inlined_line"], line_of(PARSER, "call of range"));
    let compare = ["relation", "wanted", "closest"].map(|key| &range["compare"][key]);
    assert_eq!(
        compare,
        ["within", r#"48 ("0") to 57 ("9")"#, r#"60 ("<")"#]
    );
}

#[test]
fn lines_of_afl_gcc() {
    expect_parser_lines(&parser(Toolchain::AflGcc, &[]));
}

#[test]
fn exceptions_unwind_and_the_standard_library_is_left_out() {
    let source = "coverage/throws.cc";
    for toolchain in [Toolchain::Afl404, Toolchain::RfuzzGcc] {
        let target = Build::new(source, toolchain).flags(["-O2"]).finish();
        let measured = Measured::of(&target, &[], &["a", "ab", "abcde"]);
        let counts = [
            ("not thrown", 2),
            ("after call", 2),
            ("caught", 1),
            ("other", 0),
        ];
        measured.expect_counts(source, &counts);
        assert_eq!(measured.json["inputs"]["crashed"], 0);
        assert_eq!(
            measured.list("files").len(),
            1,
            "{}",
            measured.json["files"]
        );
        assert!(
            measured.json["functions"]
                .to_string()
                .contains("codec::check<int")
        );
        assert!(
            measured.lcov.contains("FNDA:3,_ZN5codec5check"),
            "{}",
            measured.lcov
        );
        in_terminal(&corpus(&["a"]), &target, &["--include-std"]).expect_text("stl_vector.h");
    }
}

#[test]
fn lines_and_blockers_of_a_rust_target() {
    let source = "coverage/records.rs";
    let measured = Measured::of(
        &build(source, Toolchain::CargoAfl),
        &[],
        &["a", "RIFx", "!abc"],
    );
    measured.expect_counts(
        source,
        &[("short", 1), ("long", 2), ("behind magic", 0), ("body", 0)],
    );
    assert_eq!(measured.function("testbin::decode")["inputs"], 0);
    assert_eq!(measured.json["inputs"]["crashed"], 1);
    let compare = &measured.blocker_of(source, "behind magic")["compare"];
    assert_eq!(compare["wanted"], r#"0x46464952 ("RIFF")"#);
    assert_eq!(
        measured.list("files").len(),
        1,
        "{}",
        measured.json["files"]
    );
}

#[test]
fn shared_libraries_are_measured_and_calls_are_followed_into_them() {
    let (library, program) = ("coverage/library.c", "coverage/uses_library.c");
    for toolchain in [Toolchain::Afl404, Toolchain::RfuzzGcc] {
        let shared = Build::new(library, toolchain)
            .flags(["-O0", "-shared", "-fPIC"])
            .finish();
        let target = Build::new(program, toolchain)
            .flags([shared.to_str().unwrap()])
            .finish();
        let measured = Measured::of(&target, &[], &["x", "xx", "w"]);
        measured.expect_counts(library, &[("gate", 3), ("x", 2), ("y", 0), ("extra", 0)]);
        let top = &measured.list("blockers")[0];
        assert_eq!(top["line"], line_of(program, "call of extra"));
        assert_eq!(top["missed_line"], line_of(library, "extra") - 1, "{top}");
    }
}

#[test]
fn a_library_that_only_some_inputs_load_is_measured() {
    let library = "coverage/library.c";
    let shared = Build::new(library, Toolchain::RfuzzClang)
        .flags(["-O0", "-shared", "-fPIC"])
        .finish();
    let target = Build::new("coverage/uses_library.c", Toolchain::RfuzzClang).flags(["-DLOADED"]);
    let measured = Measured::of(
        &target.finish(),
        &[shared.to_str().unwrap()],
        &["a", "xx", "xy"],
    );
    measured.expect_counts(library, &[("x", 2), ("y", 0)]);
}

#[test]
fn lines_that_depend_on_earlier_inputs_are_unstable() {
    let source = "coverage/stateful.c";
    for toolchain in [Toolchain::Afl404, Toolchain::Afl440, Toolchain::RfuzzClang] {
        let target = build(source, toolchain);
        let inputs = ["first", "second"];
        let measured = Measured::of(&target, &[], &inputs);
        // AFL++'s driver warms the harness up with a short input, which is not one of ours.
        measured.expect_counts(source, &[("steady", 2), ("short", 0)]);
        assert!(measured.lines(source)[&line_of(source, "once")] > 0);
        let function_at = |words| {
            let mut unstable = measured.list("unstable").iter();
            unstable.find(|it| it["line"] == line_of(source, words))?["function"].as_str()
        };
        assert_eq!(function_at("odd runs"), Some("flush"));
        assert_eq!(function_at("turns"), Some("spin"));
        assert_eq!(function_at("steady"), None);
        run(coverage_in(&corpus(&inputs))
            .args(["-i", "in", "--"])
            .arg(&target))
        .expect_text("Unstable lines")
        .expect_text(" in flush\n");
    }
}

#[test]
fn a_campaign_needs_only_its_directory_and_is_replayed_on_a_rebuilt_target() {
    let folder = corpus(&["a", "ab"]);
    let install = |toolchain| {
        run(command("cp")
            .arg(parser(toolchain, &[]))
            .arg(folder.path("target")))
        .expect_success();
    };
    install(Toolchain::Afl404);
    for name in ["one", "two"] {
        let mut fuzzer = rfuzz();
        fuzzer
            .current_dir(folder.root())
            .args(["-i", "in", "-o", "out", "-S", name]);
        run(fuzzer.args(["-E", "1", "--", "./target", "@@"])).expect_success();
    }
    folder.write("out/two/queue/id:000009,src:000000", "b");
    folder.write("out/one/crashes/id:000009,sig:06", "c");
    folder.write("out/two/hangs/id:000009", "d");

    let out = folder.path("out");
    for toolchain in [Toolchain::Afl404, Toolchain::RfuzzGcc] {
        install(toolchain);
        let measured = Measured::by(&Scratch::new(), &[out.to_str().unwrap()]);
        let counts = [
            ("inlined", 2),
            ("case b", 1),
            ("crash", 1),
            ("hang", 1),
            ("always", 5),
        ];
        measured.expect_counts(PARSER, &counts);
    }
    folder.write("other/g", "g");
    let measured = Measured::by(&folder, &["out", "-i", "other"]);
    measured.expect_counts(PARSER, &[("case g", 1), ("always", 1)]);
}

#[test]
fn a_target_behind_a_script_is_measured() {
    let (scratch, target) = (corpus(&["a", "b"]), parser(Toolchain::Afl404, &[]));
    scratch.write("text", format!("#!/bin/sh\nexec {target:?} \"$@\"\n"));
    run(command("install")
        .current_dir(scratch.root())
        .args(["text", "script"]))
    .expect_success();
    let measured = Measured::by(&scratch, &["-i", "in", "--", "./script", "@@"]);
    measured.expect_counts(PARSER, &[("always", 2), ("case b", 1)]);
}

#[test]
fn the_slots_of_an_ijon_target_are_not_taken_for_counters() {
    let measured = Measured::of(
        &build("targets/ijon.c", Toolchain::Afl440),
        &[],
        &["a", "bb"],
    );
    assert_eq!(measured.function("main")["inputs"], 2);
    assert!(measured.list("unstable").is_empty());
}

#[test]
fn branches_before_the_input_is_read_are_ranked_last() {
    let source = "coverage/options.c";
    let target = build(source, Toolchain::Afl440);
    for arguments in [&["@@"][..], &[]] {
        let measured = Measured::of(&target, arguments, &["a"]);
        let [gate, option] =
            ["behind gate", "behind option"].map(|it| measured.blocker_of(source, it));
        assert_eq!(&measured.list("blockers")[0], gate);
        assert!(option["unreached_lines"].as_u64() > gate["unreached_lines"].as_u64());
        assert_eq!(
            [&gate["ignores_input"], &option["ignores_input"]],
            [false, true]
        );
    }
}

#[test]
fn several_jobs_count_as_one_does() {
    let inputs =
        Vec::from_iter((0..600).map(|number| format!("{}{number}", ["a", "b", "z"][number % 3])));
    let scratch = corpus(&Vec::from_iter(inputs.iter().map(String::as_str)));
    let target = parser(Toolchain::Afl440, &[]);
    let [one, several] = [["-j1", "--no-accel"], ["-j", "3"]].map(|flags| {
        let rest = [
            "-t",
            "60000",
            "-i",
            "in",
            "--",
            target.to_str().unwrap(),
            "@@",
        ];
        Measured::by(&scratch, &[&flags[..], &rest].concat())
    });
    several.expect_counts(PARSER, &[("start", 600), ("inlined", 200), ("case b", 200)]);
    assert_eq!((one.lcov, one.json), (several.lcov, several.json));
}

#[test]
fn the_terminal_shows_files_functions_and_blockers_and_genhtml_reads_the_tracefile() {
    let scratch = corpus(&["a", "c", "RIFx"]);
    let target = parser(Toolchain::Afl404, &["-O2"]);
    in_terminal(&scratch, &target, &["--top", "1", "--lcov", "lines.info"])
        .expect_success()
        .expect_text("  parser.c\n")
        .expect_text("lines  decode_body (parser.c:")
        .expect_text(&format!(
            "1. parser.c:{} in parse blocks ",
            line_of(PARSER, "magic")
        ))
        .expect_text("wanted      0x46464952")
        .expect_text("--top shows more")
        .expect_text("1 crashed and 0 timed out");
    run(command("genhtml")
        .current_dir(scratch.root())
        .args(["lines.info", "-o", "html"]))
    .expect_success()
    .expect_text(" of 8 functions)");
}

#[test]
fn without_debug_information_functions_are_reported() {
    let (scratch, target) = (corpus(&["a"]), parser(Toolchain::Afl404, &["-O2"]));
    let bare = scratch.path("bare");
    run(command("objcopy")
        .arg("--strip-debug")
        .args([&target, &bare]))
    .expect_success();
    let measured = Measured::of(&bare, &["@@"], &["a"]);
    assert!(
        measured.stderr.contains("build it with -g"),
        "{}",
        measured.stderr
    );
    assert_eq!(measured.function("main")["inputs"], 1);
    assert_eq!(measured.function("decode_body")["inputs"], 0);
    assert!(!measured.json["functions"].to_string().contains("afl"));
    assert_eq!(measured.list("blockers")[0]["function"], "parse");
    in_terminal(&scratch, &bare, &[]).expect_text("bytes  decode_body\n");
}

#[test]
fn a_stripped_target_is_refused_unless_its_debug_file_is_beside_it() {
    let (scratch, target) = (corpus(&["a"]), parser(Toolchain::Afl404, &["-O2"]));
    let objcopy = |flag: &str, from: &Path, to: &str| {
        run(command("objcopy")
            .current_dir(scratch.root())
            .arg(flag)
            .arg(from)
            .arg(to))
        .expect_success();
        scratch.path(to)
    };
    let stripped = objcopy("--strip-all", &target, "stripped");
    in_terminal(&scratch, &stripped, &[])
        .expect_code(1)
        .expect_text("is stripped")
        .expect_text("try: ");
    objcopy("--only-keep-debug", &target, "debug");
    let linked = objcopy("--add-gnu-debuglink=debug", &stripped, "linked");
    Measured::of(&linked, &["@@"], &["a"]).expect_counts(PARSER, &[("inlined", 1), ("body", 0)]);
}

#[test]
fn damaged_debug_information_is_reported_and_survived() {
    let (scratch, target) = (corpus(&["a"]), parser(Toolchain::Afl404, &["-O2"]));
    let noise = scratch.write("noise", [0x5a; 300]);
    for section in [".debug_info", ".debug_line", ".debug_abbrev"] {
        let damaged = scratch.path(section);
        let flag = format!("--update-section={section}={}", noise.display());
        run(command("objcopy").arg(flag).args([&target, &damaged])).expect_success();
        let finished = in_terminal(&scratch, &damaged, &[]).expect_success();
        finished
            .expect_text("cannot be read")
            .expect_text("decode_body");
    }
}

#[test]
fn moved_sources_are_found_by_a_path_map_and_files_can_be_left_out() {
    let folder = testbin("coverage");
    let moved = format!("-fdebug-prefix-map={}=/gone", folder.display());
    let (scratch, target) = (corpus(&["a"]), parser(Toolchain::Afl404, &[&moved]));
    let lost = in_terminal(&scratch, &target, &[]).expect_success();
    let lost = lost
        .expect_text("/gone/parser.c cannot be read")
        .expect_text("--path-map");
    assert!(!lost.stdout.contains("if (magic"));
    let found = in_terminal(
        &scratch,
        &target,
        &["--path-map", &format!("/gone={}", folder.display())],
    );
    assert!(
        !found
            .expect_text("if (magic")
            .stderr
            .contains("cannot be read")
    );
    in_terminal(&scratch, &target, &["--exclude", "parser.c"]).expect_text("0 of 0 functions");
}

#[test]
fn bad_arguments_get_a_cause_and_a_cure() {
    let scratch = corpus(&["a"]);
    fs::create_dir(scratch.path("empty")).unwrap();
    let [target, static_target, plain] = [
        parser(Toolchain::Afl404, &[]),
        parser(Toolchain::Afl404, &["-static"]),
        parser(Toolchain::Clang, &[]),
    ];
    let [target, static_target, plain] =
        [&target, &static_target, &plain].map(|it| it.to_str().unwrap());
    let cases: [(&[&str], &str); 8] = [
        (&["in"], "holds no fuzzing campaign"),
        (&["-i", "in"], "name it after --"),
        (&["-i", "empty", "--", target], "holds no inputs"),
        (&["-i", "in", "--path-map", "x", "--", target], "OLD=NEW"),
        (
            &["-i", "in", "--lcov", "no/file", "--", target],
            "cannot write no/file",
        ),
        (
            &["-i", "in", "--lcov", "-", "--json", "--", target],
            "give --lcov a file",
        ),
        (&["-i", "in", "--", static_target, "@@"], "without -static"),
        (&["-i", "in", "--", plain, "@@"], "instrument"),
    ];
    for (arguments, words) in cases {
        run(coverage_in(&scratch).args(arguments))
            .expect_code(1)
            .expect_text(words);
    }
}

#[test]
fn long_work_shows_progress_and_stops_on_a_signal() {
    let inputs = Vec::from_iter((0..100).map(|number| format!("d{number}")));
    let scratch = corpus(&Vec::from_iter(inputs.iter().map(String::as_str)));
    let mut coverage = coverage_in(&scratch);
    coverage
        .args(["-i", "in", "--"])
        .arg(parser(Toolchain::Afl404, &[]))
        .arg("@@");
    let mut process = Process::spawn(&mut coverage);
    process.wait_for_text(" of 100 runs, counting");
    let finished = process.stop(nix::sys::signal::Signal::SIGINT);
    finished.expect_code(1).expect_text("stopped before");
}
