//! `rfuzz cc`, `rfuzz c++` and the runtime that they link, over gcc and clang.

mod common;

use std::fs::{self, File};
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::Command;

use common::*;
use nix::sys::signal::Signal;

const COMPILERS: [Toolchain; 2] = [Toolchain::RfuzzGcc, Toolchain::RfuzzClang];
const STRICT: [&str; 4] = ["-Wall", "-Wextra", "-Werror", "-pedantic"];

#[track_caller]
fn finds_a_crash(campaign: Campaign) -> Stats {
    let campaign = campaign.until_crash().flags(["-t", "5000"]);
    campaign.run().expect_success();
    campaign.expect_crashes_replay();
    campaign.instance().stats()
}

/// The `edge:count` lines of one run, as AFL++ itself sees them.
fn edges(target: &Path, args: &[&Path], input: &[u8]) -> Vec<String> {
    // afl-showmap takes any path under /dev for a device.
    let scratch = Scratch::on_disk();
    let mut showmap = Afl::V440.command("afl-showmap");
    showmap
        .args(["-q", "-r", "-t", "60000", "-o"])
        .arg(scratch.path("map"));
    showmap.stdin(File::open(scratch.write("input", input)).unwrap());
    let shown = run(showmap.arg("--").arg(target).args(args));
    if shown.text().contains("No instrumentation detected") {
        return Vec::new();
    }
    shown.expect_success();
    let map = fs::read_to_string(scratch.path("map")).unwrap();
    map.lines().map(String::from).collect()
}

/// Runs in `folder` with our compilers, named as a user would name them.
fn build_step(program: &str, folder: &Path) -> Command {
    let mut step = command(program);
    step.current_dir(folder).env_remove("MAKEFLAGS");
    step.env("CC", format!("{RFUZZ} cc"))
        .env("CXX", format!("{RFUZZ} c++"));
    step
}

#[test]
fn every_kind_of_target_is_fuzzed_to_its_crash() {
    for compiler in COMPILERS {
        let strict = |source| Campaign::new(Build::new(source, compiler).flags(STRICT).finish());
        finds_a_crash(strict("program.c").args(["@@"]));
        for source in ["persistent.c", "harness.c"] {
            let stats = finds_a_crash(strict(source));
            for mode in ["persistent", "deferred", "shmem_testcase"] {
                assert!(stats.text("target_mode").contains(mode), "{stats:?}");
            }
            assert_eq!(stats.number("stability"), 100.0, "{source} by {compiler:?}");
            assert!(stats.count("total_edges") < 1024, "{stats:?}");
        }
    }
}

#[test]
fn both_versions_of_afl_fuzz_run_what_it_builds() {
    for (compiler, peer) in COMPILERS.into_iter().zip([Afl::V404, Afl::V440]) {
        let strict = |source| Campaign::new(Build::new(source, compiler).flags(STRICT).finish());
        let near_miss = |source| strict(source).seed("near", "FOZZ").under(peer);
        finds_a_crash(near_miss("program.c"));
        let stats = finds_a_crash(near_miss("harness.c"));
        assert_eq!(
            stats.text("target_mode"),
            "persistent shmem_testcase deferred"
        );
        assert!(stats.count("total_edges") < 1024, "{stats:?}");
    }
}

#[test]
fn a_fuzzer_that_knows_no_handshake_is_served_too() {
    let scratch = Scratch::new();
    let requests = scratch.write("requests", [0; 8]);
    let mut shell = command("bash");
    shell.args(["-c", r#"exec "$0" 198<"$1" 199>"$2" <"$3""#]);
    shell.arg(build("harness.c", Toolchain::RfuzzGcc));
    shell.args([
        requests,
        scratch.path("answers"),
        scratch.write("input", FAULTY_INPUT),
    ]);
    run(&mut shell).expect_success();
    let answers = fs::read(scratch.path("answers")).unwrap();
    let words: Vec<_> = answers
        .as_chunks()
        .0
        .iter()
        .map(|it| i32::from_ne_bytes(*it))
        .collect();
    // The hello, then a process and its status twice: the second run finds stdin at its end.
    let [_, _, first, _, second] = words[..] else {
        panic!("{words:x?}")
    };
    assert_eq!((libc::WTERMSIG(first), second), (libc::SIGABRT, 0));
}

#[test]
fn a_harness_replays_files_folders_and_stdin() {
    let scratch = Scratch::new();
    let harness = build("cc/chatty.c", Toolchain::RfuzzGcc);
    let big = scratch.write("big", vec![b'x'; 3 << 20]);
    scratch.write("folder/nested/empty", "");
    run(command(&harness)
        .arg("-runs=1")
        .arg(&big)
        .arg(scratch.path("folder")))
    .expect_success()
    .expect_text("initialised with 3\ngot 3145728 xxxxxxxx\ngot 0 \n");
    let piped = File::open(scratch.write("small", "piped")).unwrap();
    run(command(&harness).stdin(piped))
        .expect_success()
        .expect_text("got 5 piped");
    run(command(&harness).arg("absent"))
        .expect_code(1)
        .expect_text("cannot read absent");
}

#[test]
fn a_rejected_input_has_no_coverage() {
    let harness = build("cc/chatty.c", Toolchain::RfuzzClang);
    assert_ne!(edges(&harness, &[], b"kept"), [""; 0]);
    assert_eq!(edges(&harness, &[], b"-rejected"), [""; 0]);
}

#[test]
fn asan_sees_a_read_just_past_the_input() {
    for compiler in COMPILERS {
        let target = Build::new("cc/past_end.c", compiler).env("AFL_USE_ASAN", "1");
        let campaign = Campaign::new(target.finish());
        finds_a_crash(campaign.clone());
        let crash = &campaign.instance().crashes()[0];
        campaign.replay(crash).expect_text("heap-buffer-overflow");
    }
}

#[test]
fn a_wild_store_ends_in_its_own_signal() {
    let scratch = Scratch::new();
    let input = scratch.write("input", b"DEMOS\x06.depth");
    for compiler in COMPILERS {
        let replay = run(command(build("demo.c", compiler)).arg(&input));
        assert_eq!(replay.status.signal(), Some(libc::SIGSEGV), "{replay}");
    }
}

#[test]
fn selective_coverage_works_in_c_and_cxx() {
    for (compiler, is_cxx) in COMPILERS.into_iter().zip([true, false]) {
        let scratch = Scratch::on_disk();
        let target = scratch.path("selective");
        let mut compile = compiler.command(is_cxx);
        run(compile
            .args(STRICT)
            .arg(testbin("cc/selective.c"))
            .arg(scratch.write("second.c", "__AFL_COVERAGE()\n"))
            .arg("-o")
            .arg(&target))
        .expect_success();
        let count = |input: &[u8]| edges(&target, &[], input).len();
        let (off, discarded) = (count(b"o\x01\xffFUZZ"), count(b"d\x01\xffFUZZ"));
        assert_eq!(off, count(b"o"));
        assert!(count(b"b\x01\xffFUZZ") > off + 5);
        assert!(discarded <= 2, "{discarded}");
        assert_eq!(count(b"s\x01\xffFUZZ"), 0);
    }
}

#[test]
fn static_and_32_bit_programs_get_a_runtime_that_suits_them() {
    for flags in [["-m32", "-no-pie"], ["-static", "-Wl,--gc-sections"]] {
        finds_a_crash(Campaign::new(
            Build::new("harness.c", Toolchain::RfuzzGcc)
                .flags(flags)
                .finish(),
        ));
    }
}

#[test]
fn a_library_loaded_during_the_run_is_covered_the_same_way_each_time() {
    for compiler in COMPILERS {
        let library = Build::new("cc/project/parser.c", compiler)
            .flags(["-shared", "-fPIC"])
            .finish();
        let loader = build("cc/loader.c", compiler);
        let map = |input: &[u8]| edges(&loader, &[&library], input);
        assert_eq!(map(b"F\x01\xff"), map(b"F\x01\xff"));
        assert!(map(b"F\x01\xff").len() > map(b"a").len() + 2);
        // A program with no runtime can load it too.
        run(command(build("cc/loader.c", Toolchain::Gcc)).arg(&library)).expect_success();
    }
}

#[test]
fn cmake_builds_a_shared_library_whose_edges_count() {
    let scratch = Scratch::on_disk();
    run(build_step("cmake", scratch.root()).arg(testbin("cc/project"))).expect_success();
    run(&mut build_step("make", scratch.root())).expect_success();
    let target = scratch.path("fuzz");
    assert!(edges(&target, &[], b"F\x01\xff").len() > edges(&target, &[], b"a").len() + 2);
    finds_a_crash(Campaign::new(target));
}

#[test]
fn configure_accepts_it_even_with_the_fuzzer_flag() {
    let scratch = Scratch::on_disk();
    let project = testbin("cc/project");
    let step = |program| build_step(program, scratch.root());
    run(step("autoconf")
        .args(["-o", "configure"])
        .arg(project.join("configure.ac")))
    .expect_success();
    let mut configure = step("sh");
    configure.args(["configure", "CFLAGS=-O2 -fsanitize=fuzzer", "--srcdir"]);
    run(configure.arg(project)).expect_success();
    run(&mut step("make")).expect_success();
    finds_a_crash(Campaign::new(scratch.path("fuzz")));
}

#[test]
fn each_kind_of_comparison_is_logged_for_afl_fuzz_to_solve() {
    for compiler in COMPILERS {
        let campaign = Campaign::unseeded(build("cc/secrets.c", compiler))
            .seed("seed", "0123456789abcdef")
            .flags(["-c", "0", "-t", "5000"])
            .under(Afl::V440);
        let secrets: [&[u8]; 6] = [
            &0x1122_3344_5566_7788_u64.to_ne_bytes(),
            &0x600d_cafe_u32.to_ne_bytes(),
            b"by-memcmp",
            b"by-strcmp\0",
            b"by-strncasecmp",
            b"by-strstr",
        ];
        let mut fuzzer = campaign.spawn();
        for secret in secrets {
            fuzzer.wait_until(&secret.escape_ascii().to_string(), || {
                let queue = campaign.instance().contents("queue");
                queue
                    .iter()
                    .any(|entry| memchr::memmem::find(entry, secret).is_some())
            });
        }
    }
}

#[test]
fn compares_are_solved_with_no_second_binary_and_no_flag() {
    for compiler in COMPILERS {
        let campaign = Campaign::unseeded(build("cc/password.cc", compiler));
        finds_a_crash(
            campaign
                .seed("seed", "0123456789abcdefghij")
                .flags(["--no-accel"]),
        );
    }
}

#[test]
fn a_harness_mutator_reaches_what_plain_mutation_cannot() {
    for compiler in COMPILERS {
        finds_a_crash(Campaign::new(build("cc/sealed.c", compiler)).seed("long", "unsealed"));
    }
}

#[test]
fn a_harness_mutator_works_under_msan() {
    let target = Build::new("cc/sealed.c", Toolchain::RfuzzClang).flags(["-fsanitize=memory"]);
    finds_a_crash(Campaign::new(target.finish()).seed("long", "unsealed"));
}

#[test]
fn a_harness_crossover_is_used_without_a_mutator() {
    let target = Build::new("cc/sealed.c", Toolchain::RfuzzGcc).flags(["-DCROSSOVER_ONLY"]);
    finds_a_crash(
        Campaign::unseeded(target.finish())
            .seed("a", "UFUFxxxx")
            .seed("b", "FUFU\x01\x01xxxx"),
    );
}

#[test]
fn a_mutator_that_keeps_crashing_still_does_its_work() {
    let campaign =
        Campaign::new(build("cc/sealed.c", Toolchain::RfuzzGcc)).seed("near", "FOZZxxxx");
    let campaign = campaign.env("SEALED_FAULT", "crash").until_crash();
    let finished = campaign.run().expect_success();
    assert_eq!(
        finished
            .text()
            .matches("mutator failed (it crashed")
            .count(),
        1
    );
    campaign.expect_crashes_replay();
}

#[test]
fn a_stalled_mutator_does_not_stall_the_campaign() {
    let campaign = Campaign::new(build("cc/sealed.c", Toolchain::RfuzzGcc));
    let mut fuzzer = campaign.clone().env("SEALED_FAULT", "stall").spawn();
    fuzzer.wait_for_text("mutator failed (it stalled)");
    fuzzer.stop(Signal::SIGTERM).expect_success();
}

#[test]
fn questions_and_errors_are_the_compilers_own() {
    let version = run(command("gcc").arg("-v")).stderr;
    let gcc = || Toolchain::RfuzzGcc.command(false);
    assert_eq!(run(gcc().arg("-v")).expect_success().stderr, version);
    run(&mut gcc()).expect_code(1).expect_text("no input files");
    run(gcc().arg("absent.c"))
        .expect_code(1)
        .expect_text("absent.c");
}

#[test]
fn a_missing_or_circular_compiler_is_explained() {
    let with = |compiler: &str| run(rfuzz().args(["cc", "a.c"]).env("RFUZZ_CC", compiler));
    with("no-such-cc")
        .expect_code(1)
        .expect_text("`no-such-cc` cannot be run")
        .expect_text("set RFUZZ_CC");
    with(&format!("{RFUZZ} cc"))
        .expect_code(1)
        .expect_text("leads back to rfuzz");
}

#[test]
fn it_links_from_stdin_with_no_home_and_leaves_nothing_behind() {
    let (scratch, temporary) = (Scratch::on_disk(), Scratch::new());
    let mut compile = Toolchain::RfuzzGcc.command(false);
    compile
        .env_remove("HOME")
        .env_remove("XDG_CACHE_HOME")
        .env("TMPDIR", temporary.root());
    compile.stdin(File::open(scratch.write("source", "int main(void) { return 7; }")).unwrap());
    run(compile
        .args(["-x", "c", "-", "-o"])
        .arg(scratch.path("seven")))
    .expect_success();
    run(&mut command(scratch.path("seven"))).expect_code(7);
    assert_eq!(temporary.root().read_dir().unwrap().count(), 0);
}

#[test]
fn it_compiles_under_a_parent_that_ignores_sigchld() {
    let scratch = Scratch::new();
    let mut compile = command("env");
    compile.args(["--ignore-signal=CHLD", RFUZZ, "cc", "-fsanitize=fuzzer"]);
    compile.arg(testbin("demo.c")).arg("-o");
    run(compile.arg(scratch.path("demo"))).expect_success();
    assert!(scratch.path("demo").exists());
}
