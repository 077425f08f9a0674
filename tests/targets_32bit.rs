//! 32-bit targets, which run without the accelerator.

mod common;

use std::env;
use std::fs;

use common::accel::expect_fallback;
use common::*;

const COMPILERS: [Toolchain; 2] = [Toolchain::RfuzzGcc, Toolchain::RfuzzClang];

fn narrow(source: &str, toolchain: Toolchain) -> Build {
    let build = Build::new(source, toolchain).own_libc().flags(["-m32"]);
    match toolchain {
        Toolchain::Afl404 | Toolchain::CmpLog404 => {
            let runtime = env::var("RFUZZ_TEST_AFL_I386").expect("run `make test-32bit`");
            build.env("AFL_PATH", &runtime)
        }
        _ => build,
    }
}

#[track_caller]
fn expect_crash(build: Build, prepare: impl FnOnce(Campaign) -> Campaign) -> Campaign {
    const ELF_32_BIT: &[u8] = b"\x7fELF\x01";
    let target = build.finish();
    assert!(fs::read(&target).unwrap().starts_with(ELF_32_BIT));
    let campaign = prepare(Campaign::new(target).until_crash());
    campaign.run().expect_success();
    expect_fallback(&campaign, "32-bit");
    campaign.expect_crashes_replay();
    campaign
}

#[test]
fn programs_are_fuzzed_through_a_file_and_through_stdin() {
    for toolchain in [
        Toolchain::AflGcc,
        Toolchain::RfuzzGcc,
        Toolchain::RfuzzClang,
    ] {
        expect_crash(narrow("program.c", toolchain), |it| it.args(["@@"]));
        expect_crash(narrow("program.c", toolchain), |it| it);
    }
}

#[test]
fn persistent_loops_are_fuzzed_through_shared_memory() {
    for toolchain in COMPILERS {
        let campaign = expect_crash(narrow("persistent.c", toolchain), |it| it);
        let stats = campaign.instance().stats();
        assert!(stats.text("target_mode").contains("shmem_testcase"));
    }
}

#[test]
fn asan_finds_an_overflow() {
    for toolchain in COMPILERS {
        expect_crash(narrow("overflow.c", toolchain).asan(), |it| it);
    }
}

#[test]
fn logged_compares_solve_a_64_bit_constant() {
    for toolchain in COMPILERS {
        let seeded = |it: Campaign| it.seed("long", "0123456789abcdefghijklmnopqrstuv");
        expect_crash(narrow("puzzles/magic64.c", toolchain), seeded);
    }
}

#[test]
fn a_hang_is_saved() {
    let campaign = Campaign::new(narrow("hang.c", Toolchain::RfuzzGcc).finish());
    let campaign = campaign.flags(["-t", "100"]).env("AFL_HANG_TMOUT", "200");
    let mut fuzzer = campaign.spawn();
    fuzzer.wait_until("a hang", || !campaign.instance().hangs().is_empty());
    assert!(is_faulty(&campaign.instance().contents("hangs")[0]));
}

#[test]
fn tmin_shortens_a_crash() {
    let campaign = Campaign::new(narrow("program.c", Toolchain::RfuzzGcc).finish());
    let long = campaign.scratch.write("long", "FUZZ and much more");
    let short = campaign.scratch.path("short");
    let mut tmin = rfuzz();
    tmin.args(["tmin", "-i"]).arg(long).arg("-o").arg(&short);
    run(campaign.with_target(&mut tmin)).expect_success();
    let short = fs::read(short).unwrap();
    assert!(short.len() == 2 && is_faulty(&short), "{short:?}");
}

#[test]
#[ignore = "needs AFL++'s runtime for i386, which `make test-32bit` fetches"]
fn afl_clang_fast_builds_are_fuzzed_in_every_mode() {
    for source in ["program.c", "persistent.c", "harness.c"] {
        expect_crash(narrow(source, Toolchain::Afl404), |it| it);
    }
    expect_crash(narrow("overflow.c", Toolchain::Afl404).asan(), |it| it);
    let logging = narrow("puzzles/magic64.c", Toolchain::CmpLog404).finish();
    expect_crash(narrow("puzzles/magic64.c", Toolchain::Afl404), |it| {
        let seeded = it.seed("long", "0123456789abcdefghijklmnopqrstuv");
        seeded.flags(["-c"]).flags([logging])
    });
}
