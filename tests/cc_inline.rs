//! The inline counters and compare probes of `rfuzz cc`, and the builds that they must survive.

mod common;

use std::collections::HashSet;
use std::fs::{self, File};
use std::path::Path;
use std::process::Command;

use common::*;

const COMPILERS: [Toolchain; 2] = [Toolchain::RfuzzGcc, Toolchain::RfuzzClang];
const NO_INLINE: &str = "RFUZZ_CC_NO_INLINE";

/// The `edge:count` lines of one run.
fn trace(target: &Path, args: &[&Path], input: &[u8]) -> String {
    let scratch = Scratch::new();
    let mut showmap = rfuzz();
    showmap.args(["showmap", "-q", "-r", "-t", "60000", "-o"]);
    showmap.arg(scratch.path("map"));
    showmap.stdin(File::open(scratch.write("input", input)).unwrap());
    run(showmap.arg("--").arg(target).args(args));
    fs::read_to_string(scratch.path("map")).unwrap()
}

fn compile(compiler: Toolchain, scratch: &Scratch, line: &str) -> Command {
    let mut command = compiler.command(false);
    command.current_dir(scratch.root()).args(line.split(' '));
    command
}

#[test]
fn no_call_to_a_hook_is_left_unless_asked_for() {
    let scratch = Scratch::new();
    for compiler in COMPILERS {
        for flags in ["-O0", "-O2 -fPIC -fno-plt", "-Os -pipe -fverbose-asm"] {
            let calls = |no_inline| {
                let mut command = compile(compiler, &scratch, &format!("{flags} -S -o -"));
                command.arg(testbin("cc/secrets.c"));
                let text = run(command.env(NO_INLINE, no_inline))
                    .expect_success()
                    .text();
                let hooks = text
                    .lines()
                    .filter(|it| it.contains("__sanitizer_cov_trace"));
                hooks
                    .filter(|it| it.contains("\tcall") && !it.contains("_init"))
                    .count()
            };
            assert_eq!(calls(""), 0, "{compiler:?} {flags}");
            assert!(calls("1") > 10, "{compiler:?} {flags}");
        }
    }
}

#[test]
fn clang_counts_inline_exactly_what_its_calls_count() {
    let build = || Build::new("cc/paths.c", Toolchain::RfuzzClang);
    let (inline, calls) = (build().finish(), build().env(NO_INLINE, "1").finish());
    for input in [&b""[..], b"ab", b"abx", &[b'a'; 256], &[b'b'; 1000]] {
        assert_eq!(trace(&inline, &[], input), trace(&calls, &[], input));
    }
}

#[test]
fn edges_that_share_their_blocks_are_told_apart_and_never_wrap_to_zero() {
    for compiler in COMPILERS {
        for level in ["-O0", "-O2"] {
            let target = Build::new("cc/paths.c", compiler).flags([level]).finish();
            let edges = |input: &[u8]| trace(&target, &[], input).lines().count();
            assert!(edges(b"aab") > edges(b"aaa"), "{compiler:?} {level}");
            assert!(edges(b"bbx") > edges(b"x"), "{compiler:?} {level}");
            for len in 255..=258 {
                assert_eq!(edges(&vec![b'a'; len]), edges(b"aaa"));
            }
        }
    }
}

#[test]
fn probes_log_their_operands_and_disturb_nothing() {
    for compiler in COMPILERS {
        for flags in [
            ["-O0", "-g"],
            // Here clang generates code from IR that an earlier job wrote.
            ["-O0", "-save-temps=obj"],
            ["-O2", "-march=native"],
            ["-O2", "-static"],
        ] {
            let target = Build::new("cc/logged.c", compiler).flags(flags).finish();
            let idle = run(&mut command(&target)).expect_success().text();
            assert!(idle.contains("code intact"), "{idle}");
            let logged = run(command(&target).arg("log")).expect_success().text();
            assert_eq!(logged.lines().next(), idle.lines().next());
            for operands in [
                "fffd",
                "4 bytes: fffffffd bbbbbbbc",
                "8 bytes: 7000000000000005 888888888888888",
                "8 bytes: 1234 7000000000000005",
            ] {
                assert!(logged.contains(operands), "{compiler:?} {flags:?} {logged}");
            }
        }
    }
}

#[test]
fn a_library_has_its_probes_turned_on_whenever_it_is_loaded() {
    let scratch = Scratch::on_disk();
    for compiler in COMPILERS {
        let mut link = compile(compiler, &scratch, "-O2 -shared -fPIC -o magic.so");
        run(link.arg(testbin("cc/magic.c"))).expect_success();
        let library = scratch.path("magic.so").display().to_string();
        let mut link = compile(compiler, &scratch, "-O2 -fsanitize=fuzzer -o linked");
        run(link.arg(testbin("cc/project/fuzz.c")).arg(&library)).expect_success();
        for campaign in [
            Campaign::unseeded(scratch.path("linked")),
            Campaign::unseeded(build("cc/loader.c", compiler)).args([&library]),
        ] {
            let campaign = campaign.seed("seed", "0123456789").flags(["-t", "5000"]);
            let campaign = campaign.until_crash();
            campaign.run().expect_success();
            campaign.expect_crashes_replay();
        }
    }
}

#[test]
fn exceptions_threads_and_computed_jumps_work_and_are_seen() {
    let scratch = Scratch::new();
    let input = scratch.write("input", "abceghjggab");
    let output = |target: &Path| {
        let mut program = command(target);
        program.stdin(File::open(&input).unwrap());
        run(&mut program).expect_success().text()
    };
    let expected = output(&build("cc/jumps.cc", Toolchain::Gcc));
    for compiler in COMPILERS {
        for level in ["-O0", "-O3"] {
            let target = Build::new("cc/jumps.cc", compiler).flags([level]).finish();
            assert_eq!(output(&target), expected, "{compiler:?} {level}");
            let inputs = ["z", "a", "b", "c", "e", "g", "h", "j", "ag", "az"];
            let traces = inputs.map(|input| trace(&target, &[], input.as_bytes()));
            let distinct = HashSet::from(traces).len();
            assert_eq!(distinct, inputs.len(), "{compiler:?} {level}");
        }
    }
}

#[test]
fn objects_that_call_the_hooks_mix_with_inline_ones_of_either_compiler() {
    let scratch = Scratch::on_disk();
    for (first, second) in [(0, 0), (0, 1), (1, 0), (1, 1)] {
        let mut library = compile(COMPILERS[first], &scratch, "-O2 -c");
        library.arg(testbin("cc/project/parser.c"));
        run(library.env(NO_INLINE, "1")).expect_success();
        let line = "-O2 -fsanitize=fuzzer parser.o -o mixed";
        run(compile(COMPILERS[second], &scratch, line).arg(testbin("cc/project/fuzz.c")))
            .expect_success();
        let edges = |input| trace(&scratch.path("mixed"), &[], input).lines().count();
        assert!(edges(b"F\x01\xff") > edges(b"a") + 2);
    }
}

#[test]
fn unusual_builds_are_covered_too() {
    for compiler in COMPILERS {
        for flags in [
            "-flto",
            "-pipe -g0",
            "-fno-pie -no-pie",
            "-masm=intel",
            "-mcmodel=large",
            "-fcf-protection -fuse-ld=gold",
            "-fsanitize=thread",
            "-v",
        ] {
            let target = Build::new("cc/paths.c", compiler).flags(flags.split(' '));
            let target = target.finish();
            let edges = |input| trace(&target, &[], input).lines().count();
            assert!(edges(b"aab") > edges(b"aaa"), "{compiler:?} {flags}");
        }
    }
}

#[test]
fn the_linker_still_drops_a_function_that_nothing_calls() {
    let scratch = Scratch::on_disk();
    let source = "int absent(void); void unused(int n) { if (n == 999) absent(); }\n\
                  int main(int n, char **words) { return n == 999; }";
    scratch.write("a.c", source);
    // GNU ld keeps each function that clang gives guards, inline or not.
    for (compiler, linker) in COMPILERS.into_iter().zip(["bfd", "lld-14"]) {
        let line = format!("-O1 -ffunction-sections -fuse-ld={linker} -Wl,--gc-sections a.c");
        run(&mut compile(compiler, &scratch, &line)).expect_success();
    }
}

#[test]
fn a_library_with_much_thread_local_data_can_be_loaded_late() {
    let scratch = Scratch::on_disk();
    scratch.write("big.c", "__thread char big[1 << 20];");
    for compiler in COMPILERS {
        let mut link = compile(compiler, &scratch, "-O2 -shared -fPIC big.c -o big.so");
        run(link.arg(testbin("cc/project/parser.c"))).expect_success();
        let (loader, library) = (build("cc/loader.c", compiler), scratch.path("big.so"));
        let edges = |input| trace(&loader, &[&library], input).lines().count();
        assert!(edges(b"F\x01\xff") > edges(b"a") + 2);
    }
}

#[test]
fn ccache_never_supplies_the_jobs_of_another_build() {
    for name in ["ccache gcc", "ccache clang"] {
        let scratch = Scratch::on_disk();
        let objects = ["first.o", "second.o"].map(|object| {
            scratch.write(object, "from an earlier build");
            let line = format!("-O2 -c -o {object}");
            let mut build = compile(Toolchain::RfuzzGcc, &scratch, &line);
            build.arg(testbin("cc/magic.c")).env("RFUZZ_CC", name);
            run(build.env("CCACHE_DIR", scratch.path("cache"))).expect_success();
            fs::read(scratch.path(object)).unwrap()
        });
        assert!(objects[0].starts_with(b"\x7fELF"), "{name}");
        assert!(objects[0] == objects[1], "{name}");
    }
}

#[test]
fn side_outputs_warnings_and_failures_are_the_compilers_own() {
    for compiler in COMPILERS {
        let scratch = Scratch::new();
        scratch.write(
            "a.h",
            "#warning once\n#ifdef QUOTED\n_Static_assert(sizeof QUOTED == 2, \"\");\n#endif\n",
        );
        let source = b"#include \"a.h\"\nint f(int n) { __asm__(\"# \xe9\"); return n == 999; }";
        scratch.write("a$.c", source);
        let line = "-w -MD -MF a.d -save-temps -c a$.c -o kept.o";
        run(&mut compile(compiler, &scratch, line)).expect_success();
        let line = "-MD -DQUOTED=\"\\n\" -c a$.c -o b.o";
        let built = run(&mut compile(compiler, &scratch, line)).expect_success();
        assert_eq!(built.text().matches("a.h:1:").count(), 1, "{built}");
        let rules = fs::read_to_string(scratch.path("b.d")).unwrap();
        assert!(
            rules.starts_with("b.o:") && rules.contains("a.h"),
            "{rules}"
        );

        scratch.write("bad.c", "not C");
        scratch.write("good.c", "int n;");
        run(&mut compile(compiler, &scratch, "-c bad.c good.c"))
            .expect_code(1)
            .expect_text("bad.c:1");
        assert!(scratch.path("good.o").exists() && !scratch.path("bad.o").exists());
    }
}
