//! `showmap`, `cmin` and `tmin`, held against AFL++ 4.40c's own tools.

mod common;

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::fs::{self, File};
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::Command;

use common::*;
use nix::sys::signal::Signal;

const CRASH: &str = "ab(!cd)ef";
const HANG: &str = "~~ and then some";

/// A tool, with a scratch directory and a build of `testbins/tools/lexer.c` to run it on.
struct Bench {
    scratch: Scratch,
    target: Vec<OsString>,
}

impl Bench {
    fn forking() -> Self {
        let program = Build::new("tools/lexer.c", Toolchain::Afl440).file_main();
        Self::on([program.finish().into(), "@@".into()])
    }

    fn persistent() -> Self {
        Self::on([build("tools/lexer.c", Toolchain::Afl440).into()])
    }

    fn on(target: impl Into<Vec<OsString>>) -> Self {
        Self {
            scratch: Scratch::new(),
            target: target.into(),
        }
    }

    /// Fills `in/` with inputs of many lengths, the same on every run.
    fn with_corpus(self, count: usize) -> Self {
        let mut state = 1u32;
        let mut below = |limit: u32| {
            state = state.wrapping_mul(1_664_525).wrapping_add(1_013_904_223);
            (state >> 16) % limit
        };
        for index in 0..count {
            let letters = 1 + below(10);
            let input: Vec<_> = (0..=below(60))
                .map(|_| b'a' + below(letters) as u8)
                .collect();
            self.scratch.write(format!("in/{index:05}"), input);
        }
        self
    }

    fn complete(&self, mut tool: Command, flags: &str) -> Command {
        tool.current_dir(self.scratch.root())
            .args(flags.split_whitespace());
        tool.arg("--").args(&self.target);
        tool
    }

    fn command(&self, line: &str) -> Command {
        self.complete(rfuzz(), line)
    }

    fn ours(&self, line: &str) -> Finished {
        run(&mut self.command(line))
    }

    fn their_command(&self, line: &str) -> Command {
        let (tool, flags) = line.split_once(' ').unwrap();
        let mut command = self.complete(Afl::V440.command(&format!("afl-{tool}")), flags);
        // afl-cmin refuses to work in /dev/shm without this.
        command.env("AFL_ALLOW_TMP", "1");
        command
    }

    fn theirs(&self, line: &str) -> Finished {
        run(&mut self.their_command(line))
    }

    fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.scratch.path(name)).unwrap()
    }

    fn folder(&self, name: &str) -> BTreeMap<String, Vec<u8>> {
        let entry = |path: PathBuf| {
            (
                path.file_name().unwrap().to_str().unwrap().to_owned(),
                fs::read(path).unwrap(),
            )
        };
        files_in(self.scratch.path(name))
            .into_iter()
            .map(entry)
            .collect()
    }

    /// Every (edge, class) that afl-showmap sees in a folder of inputs.
    fn tuples(&self, flags: &str, folder: &str) -> BTreeSet<String> {
        self.theirs(&format!("showmap -q {flags} -i {folder} -o {folder}.maps"));
        let maps: Vec<u8> = self
            .folder(&format!("{folder}.maps"))
            .into_values()
            .flatten()
            .collect();
        assert!(!maps.is_empty(), "afl-showmap saw no edge in {folder}");
        String::from_utf8(maps)
            .unwrap()
            .lines()
            .map(str::to_owned)
            .collect()
    }
}

#[test]
fn showmap_equals_afl_showmap_map_for_map() {
    for bench in [Bench::forking(), Bench::persistent()] {
        let bench = bench.with_corpus(40);
        bench.scratch.write("in/nested/crash", CRASH);
        for (index, flags) in ["", "-e", "-r", "-Z", "-b"].into_iter().enumerate() {
            bench
                .ours(&format!("showmap {flags} -t 9000 -i in -o ours{index}"))
                .expect_code(2);
            bench
                .theirs(&format!("showmap {flags} -t 9000 -i in -o theirs{index}"))
                .expect_code(2);
            let ours = bench.folder(&format!("ours{index}"));
            assert_eq!(ours.len(), 41);
            assert!(!ours["00000"].is_empty());
            assert_eq!(
                ours,
                bench.folder(&format!("theirs{index}")),
                "with {flags:?}"
            );
        }
    }
}

#[test]
fn showmap_collects_as_afl_showmap_does_and_prints_its_summary() {
    let bench = Bench::forking().with_corpus(40);
    let summary = |finished: Finished| {
        let (_, line) = finished.stdout.split_once("A coverage of").unwrap();
        line.split_once(" input files").unwrap().0.to_owned()
    };
    let ours = summary(
        bench
            .ours("showmap -C -t 9000 -i in -o ours")
            .expect_success(),
    );
    assert_eq!(
        ours,
        summary(bench.theirs("showmap -C -t 9000 -i in -o theirs"))
    );
    assert_eq!(bench.read("ours"), bench.read("theirs"));

    bench
        .scratch
        .write("list", "in/00001\n# a comment\nin/missing\nin/00002\r\n");
    bench
        .ours("showmap -t 9000 -I list -o listed")
        .expect_success()
        .expect_text("in/missing");
    assert_eq!(
        Vec::from_iter(bench.folder("listed").into_keys()),
        ["00001", "00002"]
    );
}

#[test]
fn showmap_runs_one_command_on_the_callers_stdin_with_afl_showmaps_exit_codes() {
    let mut bench = Bench::forking();
    bench.target.pop();
    for (input, timeout, code) in [("abcabc", 9000, 0), (CRASH, 9000, 2), (HANG, 500, 1)] {
        let stdin = || File::open(bench.scratch.write("input", input)).unwrap();
        let line = format!("showmap -q -t {timeout} -o -");
        let ours = run(bench.command(&line).stdin(stdin())).expect_code(code);
        let theirs = run(bench.their_command(&line).stdin(stdin())).expect_code(code);
        // How far a run gets before its timeout depends on the machine.
        if input != HANG {
            assert_eq!(ours.stdout, theirs.stdout);
            assert!(!ours.stdout.is_empty());
        }
    }
}

#[test]
fn showmap_reads_the_file_of_dash_f_without_changing_it() {
    let bench = Bench::forking();
    bench.scratch.write("input", CRASH);
    bench
        .ours("showmap -t 9000 -f input -o map")
        .expect_code(2)
        .expect_text("Captured");
    assert_eq!(bench.read("input"), CRASH.as_bytes());
}

#[test]
fn showmap_streams_the_same_bytes_as_afl_showmap() {
    let bench = Bench::forking();
    let request = |input: &str| [&(input.len() as u32).to_ne_bytes(), input.as_bytes()].concat();
    let requests = bench
        .scratch
        .write("requests", ["abc", CRASH, "hhhh", ""].map(request).concat());
    let answers = |mut command: Command| {
        let output = bench.scratch.path("answers");
        command.stdin(File::open(&requests).unwrap());
        let process = Process::spawn_with(&mut command, |command| {
            command.stdout(File::create(&output).unwrap());
        });
        process.wait().expect_success();
        Some(fs::read(output).unwrap())
            .filter(|it| !it.is_empty())
            .unwrap()
    };
    let line = "showmap -S -t 9000";
    assert_eq!(
        answers(bench.command(line)),
        answers(bench.their_command(line))
    );
}

#[test]
fn cmin_keeps_all_coverage_in_no_more_files_than_afl_cmin() {
    for flags in ["", "-e", "-T 2"] {
        let bench = Bench::forking().with_corpus(400);
        bench
            .ours(&format!("cmin {flags} -i in -o ours"))
            .expect_success();
        bench
            .theirs(&format!("cmin {flags} -i in -o theirs"))
            .expect_success();
        let (ours, inputs) = (bench.folder("ours"), bench.folder("in"));
        assert!(ours.len() <= bench.folder("theirs").len());
        assert!(ours.iter().all(|(name, content)| inputs[name] == *content));
        let view = if flags == "-e" { flags } else { "" };
        assert_eq!(bench.tuples(view, "ours"), bench.tuples(view, "in"));
    }
}

#[test]
fn cmin_sorts_crashes_and_timeouts_as_its_flags_say() {
    let bench = Bench::forking();
    for (name, content) in [
        ("in/a/input", "aaa"),
        ("in/b/input", "bbb"),
        ("in/b/crash", CRASH),
        ("in/b/hang", HANG),
    ] {
        bench.scratch.write(name, content);
    }
    let kept = |flags: &str, folder: &str| {
        bench
            .ours(&format!("cmin -t 1000 {flags} -o {folder}"))
            .expect_success();
        BTreeSet::from_iter(
            bench
                .folder(folder)
                .into_values()
                .map(|it| String::from_utf8(it).unwrap()),
        )
    };
    assert_eq!(
        kept("-i in/* --crash-dir crashes", "plain"),
        ["aaa".into(), "bbb".into()].into()
    );
    assert_eq!(
        Vec::from_iter(bench.folder("crashes").into_values()),
        [CRASH.as_bytes()]
    );
    assert_eq!(
        kept("-C -i in/a -i in/b --as_queue", "only"),
        [CRASH.into()].into()
    );
    assert!(bench.folder("only").contains_key("id:000000,orig:crash"));
    assert!(kept("-A -i in", "any").contains(CRASH));
    assert_eq!(kept("-A -i in/b/hang", "slow"), [HANG.into()].into());
}

#[test]
fn cmin_takes_the_inputs_of_an_output_directory_and_not_its_bookkeeping() {
    let bench = Bench::forking();
    for (name, content) in [
        ("queue/entry", "aaa"),
        ("crashes/crash", CRASH),
        ("crashes/README.txt", "fghfg"),
        ("fuzzer_setup", "hgfh"),
    ] {
        bench.scratch.write(format!("out/default/{name}"), content);
    }
    for (flags, kept) in [("-i out", "entry"), ("-C -i out/default", "crash")] {
        bench
            .ours(&format!("cmin {flags} -o {kept}"))
            .expect_success();
        assert_eq!(Vec::from_iter(bench.folder(kept).into_keys()), [kept]);
    }
}

#[test]
fn cmin_never_copies_over_a_link_to_an_input() {
    let bench = Bench::forking();
    bench.scratch.write("in/crash", CRASH);
    let mut cmin = bench.command("cmin -C -i in -o both --crash-dir both");
    run(cmin.env("AFL_SHA1_FILENAMES", "1")).expect_code(1);
    assert_eq!(bench.read("in/crash"), CRASH.as_bytes());
}

#[test]
fn cmin_never_writes_into_a_used_directory() {
    let bench = Bench::forking().with_corpus(3);
    bench
        .ours("cmin -i in -o in")
        .expect_code(1)
        .expect_text("not empty");
    assert_eq!(bench.folder("in").len(), 3);
}

#[test]
fn tmin_is_never_larger_than_afl_tmin() {
    let nested = format!(
        "{}(((a(b)c{CRASH}g)h)){}",
        "abcdefgh".repeat(20),
        "xyz".repeat(30)
    );
    let harmless = "zzzzzzzz(abc)zzzzzzzzzzzzzzzzzzzzzzzzzzzzzzzzzzzzzzzzzzzhgzzzz";
    for (input, flags) in [(&nested[..], ""), (harmless, ""), (harmless, "-e")] {
        let bench = Bench::forking();
        bench.scratch.write("in/input", input);
        bench
            .ours(&format!("tmin {flags} -t 9000 -i in/input -o ours"))
            .expect_success();
        bench
            .theirs(&format!("tmin {flags} -t 9000 -i in/input -o theirs"))
            .expect_success();
        let ours = bench.read("ours");
        assert!(ours.len() < input.len() && ours.len() <= bench.read("theirs").len());
        if input == harmless {
            bench.scratch.write("out/input", ours);
            assert_eq!(bench.tuples(flags, "out"), bench.tuples(flags, "in"));
        } else {
            assert_eq!(ours, b"(!)");
        }
    }
}

#[test]
fn tmin_shrinks_a_hang_only_when_asked_to() {
    let bench = Bench::persistent();
    bench.scratch.write("input", "~~ab");
    bench
        .ours("tmin -t 300 -i input -o out")
        .expect_code(1)
        .expect_text("-H");
    bench
        .ours("tmin -t 300 -H -i input -o out")
        .expect_success();
    assert_eq!(bench.read("out"), b"~~");
}

#[test]
fn tmin_shrinks_a_failure_of_an_uninstrumented_program_in_place() {
    let bench = Bench::on([build("sound.c", Toolchain::Gcc).into()]);
    bench.scratch.write("input", "FUUU and more");
    bench
        .ours("tmin -x -t 9000 -i input -o input")
        .expect_success();
    assert_eq!(bench.read("input"), b"FU");
}

#[test]
fn an_interrupted_tmin_writes_its_best_so_far() {
    let bench = Bench::forking();
    bench.scratch.write("input", HANG.repeat(1000));
    let mut tmin = Process::spawn(&mut bench.command("tmin -t 500 -H -i input -o out"));
    tmin.wait_for_text("Shrinking");
    tmin.stop(Signal::SIGINT).expect_code(1);
    assert!(bench.read("out").starts_with(b"~~"));
}

#[test]
fn bad_input_gets_a_clear_error() {
    let bench = Bench::forking().with_corpus(1);
    bench.scratch.write("hollow/empty", "");
    for (line, words) in [
        ("tmin -i hollow/empty -o out", "is empty"),
        ("tmin -i missing -o out", "cannot read missing"),
        (
            "tmin -i in/00000 -o missing/out",
            "cannot write missing/out",
        ),
        ("cmin -i missing -o out", "cannot read missing"),
        ("cmin -i hollow -o out", "found no input"),
        ("cmin -C -i in -o out", "no input can be kept"),
        ("showmap -i hollow -o out", "found no input"),
        ("showmap -t soon -o out", "milliseconds"),
        ("showmap -X -o out", "Nyx"),
    ] {
        bench.ours(line).expect_code(1).expect_text(words);
    }
    let plain = Bench::on([build("sound.c", Toolchain::Gcc).into()]);
    plain
        .ours("showmap -t 9000 -o out")
        .expect_code(1)
        .expect_text("No instrumentation detected");
}

#[test]
fn the_tools_answer_to_their_afl_names() {
    let (bench, links) = (Bench::forking().with_corpus(1), Scratch::on_disk());
    for (name, flags) in [
        ("afl-showmap", "-i in"),
        ("afl-cmin", "-i in"),
        ("afl-tmin", "-i in/00000"),
    ] {
        symlink(RFUZZ, links.path(name)).unwrap();
        run(&mut bench.complete(
            command(links.path(name)),
            &format!("-t9000 -mnone {flags} -o {name}"),
        ))
        .expect_success();
        assert!(Path::exists(&bench.scratch.path(name)));
    }
}

#[test]
fn each_corpus_tool_counts_what_it_skips_or_cuts_in_one_line() {
    let bench = Bench::forking();
    let (scratch, huge) = (&bench.scratch, "a".repeat(2 << 20));
    for (name, content) in [
        ("in/queue/plain", "ab"),
        ("in/queue/huge", &huge),
        ("in/queue/empty", ""),
        ("in/queue/.git/one", "c"),
        ("in/beside", "d"),
        ("in/fuzzer_stats", "not an input"),
        ("in/.synced/peer", "not an input"),
        ("in/more/one", "e"),
        ("elsewhere/one", "f"),
    ] {
        scratch.write(name, content);
    }
    symlink("nowhere", scratch.path("in/queue/dangling")).unwrap();
    symlink("../../elsewhere", scratch.path("in/queue/link")).unwrap();
    let line = "Input files: 1 empty skipped, 1 unreadable skipped, 1 oversize cut to 1 MiB, \
                1 in hidden folders skipped, 1 behind links to folders skipped, 2 beside the folder queue/";
    for tool in [
        "cmin -o kept",
        "showmap -o maps",
        "showmap -q -C -o map",
        "check-accel --mutations 0",
    ] {
        let finished = bench
            .ours(&format!("{tool} -t 20000 -i in"))
            .expect_success();
        assert_eq!(finished.stderr.matches(line).count(), 1, "{finished}");
    }
}

#[test]
fn cmin_counts_hidden_files_and_copies_and_is_silent_about_a_clean_corpus() {
    let bench = Bench::forking();
    bench.scratch.write("in/one", "ab");
    let clean = bench.ours("cmin -i in -o clean").expect_success();
    assert!(!clean.text().contains("[!]"), "{clean}");
    bench.scratch.write("in/two", "ab");
    bench.scratch.write("in/.hidden", "cd");
    (bench.ours("cmin -i in -o kept").expect_success())
        .expect_text("1 hidden skipped")
        .expect_text("1 of them repeat");
}

#[test]
fn a_single_input_that_is_cut_is_said_to_be() {
    let bench = Bench::forking();
    let huge = bench.scratch.write("huge", "a".repeat(2 << 20));
    let mut showmap = bench.command("showmap -t 20000 -o map");
    run(showmap.stdin(File::open(&huge).unwrap())).expect_text("cut to 1 MiB");

    let bench = Bench::persistent();
    let mut tmin =
        Process::spawn(&mut bench.command(&format!("tmin -i {} -o small", huge.display())));
    tmin.wait_for_text("cut to 1 MiB");
}
