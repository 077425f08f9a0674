//! Lines and blockers on builds of every kind.

use super::*;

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
fn a_target_behind_a_script_is_measured() {
    let (scratch, target) = (corpus(&["a", "b"]), parser(Toolchain::Afl404, &[]));
    scratch.install("script", format!("#!/bin/sh\nexec {target:?} \"$@\"\n"));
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
