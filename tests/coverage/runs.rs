//! Replaying a corpus or a campaign, and what is reported of it.

use super::*;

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
