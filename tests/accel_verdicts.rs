//! The accelerator must change no verdict and no trace, and audits must notice when it does.

mod common;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use common::accel::*;
use common::*;

fn hazard(name: &str, runs: u64) -> Campaign {
    let target = Build::new("accel/hazards.c", Toolchain::Afl440).flags(["-pthread"]);
    short(target.finish(), runs).args([name, "@@"])
}

/// `hazards.c` aborts if it can tell that it was rewound.
#[track_caller]
fn expect_no_crash(name: &str) -> Campaign {
    let campaign = hazard(name, 1000);
    campaign.run().expect_success();
    assert_eq!(campaign.instance().crashes(), Vec::<PathBuf>::new());
    assert_eq!(campaign.instance().stats().count("unconfirmed"), 0);
    campaign
}

#[track_caller]
fn expect_harmless(name: &str) {
    expect_rewinding(&expect_no_crash(name));
}

#[test]
fn a_helper_process_reads_the_current_input() {
    expect_harmless("helper");
}

#[test]
fn the_input_file_does_not_seem_to_change_during_a_run() {
    expect_harmless("status");
}

#[test]
fn an_input_file_that_a_run_removes_or_locks_is_back_for_the_next() {
    expect_harmless("replace");
}

#[test]
fn a_bad_pointer_gets_the_kernels_answer() {
    expect_harmless("bad_pointers");
}

#[test]
fn waiting_for_the_input_is_rewound() {
    expect_harmless("select");
}

#[test]
fn the_cpu_clock_shows_no_earlier_run() {
    expect_harmless("cpu_time");
}

#[test]
fn a_robust_mutex_is_freed_as_by_an_exit() {
    expect_fallback(&expect_no_crash("robust_mutex"), "robust mutex");
}

#[test]
fn an_ignored_signal_interrupts_no_call() {
    expect_fallback(&expect_no_crash("ignored_signal"), "get a signal");
}

#[test]
fn large_blocks_move_and_are_refused_as_in_a_fork() {
    expect_harmless("regrow");
}

#[test]
fn a_timeout_that_only_rewinding_causes_hides_no_crash() {
    let campaign = Campaign::new(build("accel/awkward.c", Toolchain::Afl440));
    let flags = ["-t", "200", "-E", "300", "-s", "7"];
    let campaign = campaign.args(["crash_if_not_slowed"]).flags(flags);
    campaign.run().expect_success();
    let stats = campaign.instance().stats();
    // A quarter of the runs crash in a fork. None hangs, though the machine may stall a few.
    assert!(stats.count("total_crashes") > 10, "{stats:?}");
    assert!(stats.count("total_tmout") < 10, "{stats:?}");
}

#[test]
fn a_reason_names_the_system_call() {
    let campaign = hazard("rename_process", 1000);
    campaign.run().expect_success();
    expect_fallback(&campaign, "call prctl");
}

#[test]
fn a_read_before_a_large_block_crashes_as_without_the_accelerator() {
    let summary = expect_agreement(&hazard("underrun", 0), 500);
    assert!(summary["crashes"].as_u64().unwrap() > 20, "{summary}");
}

#[test]
fn any_series_of_memory_calls_has_the_results_of_a_fork() {
    expect_memory_calls_agree("-DSCALE=1");
}

#[test]
fn memory_calls_on_large_mappings_have_the_results_of_a_fork() {
    expect_memory_calls_agree("-DSCALE=128");
}

fn expect_memory_calls_agree(scale: &'static str) {
    let target = Build::new("accel/remapper.c", Toolchain::Afl440).flags([scale]);
    let campaign = Campaign::unseeded(target.finish())
        .seed(
            "unmapped",
            b"\x0c\x11\x0c\x1e\xb0\x10\x08\x1e\x12\x92\x08\x12",
        )
        .seed(
            "data",
            b"\x0c\x01\x30\x00\x32\x80\x08\x01\x0c\x11\x05\x11\x08\x11",
        )
        .seed(
            "reserved",
            b"\x31\xa8\x0c\x29\x08\x29\x02\xa1\x08\x21\x07\x64\x08\x24",
        )
        .seed("new", b"\x0c\x31\x10\x32\x26\x31\x08\x32\x04\xb3\x08\x31");
    let summary = expect_agreement(&campaign, 10_000);
    assert_eq!(summary["unstable"], 0);
    assert!(
        (500..9000).contains(&summary["crashes"].as_u64().unwrap()),
        "{summary}"
    );
}

#[test]
fn ordinary_programs_run_alike_with_every_runtime() {
    use Toolchain::*;
    for toolchain in [Afl404, Afl440, AflLto, AflGcc, RfuzzGcc, RfuzzClang] {
        for args in [&["@@"][..], &[]] {
            let campaign = Campaign::new(build("program.c", toolchain)).args(args);
            let summary = expect_agreement(&campaign.seed("crash", FAULTY_INPUT), 500);
            assert!(summary["crashes"].as_u64().unwrap() > 0);
            assert_eq!(summary["unstable"], 0);
        }
    }
}

#[test]
fn a_limit_on_file_size_does_not_stop_the_next_input() {
    for args in [&["@@"][..], &[]] {
        let target = Build::new("accel/scripted.c", Toolchain::Afl440).flags(["-DLOOP=1000"]);
        let campaign = short(target.finish(), 2000).args(args).env("NO_FILES", "1");
        campaign.run().expect_success();
        let stats = campaign.instance().stats();
        assert_eq!(
            [stats.count("saved_crashes"), stats.count("unconfirmed")],
            [0, 0]
        );
    }
}

#[test]
fn a_crash_is_confirmed_although_the_fork_takes_longer_than_the_timeout() {
    let campaign = Campaign::new(build("accel/awkward.c", Toolchain::Afl440));
    let campaign = campaign
        .args(["crash_late_in_forks"])
        .flags(["-t", "100"])
        .until_crash();
    campaign.run().expect_success();
    expect_rewinding(&campaign);
}

fn library_sources() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("afl-rt/accel")
}

fn library_compiler() -> Command {
    let flags = fs::read_to_string(library_sources().join("compile_flags.txt")).unwrap();
    let mut compiler = Toolchain::Gcc.command(false);
    compiler.args(["-O1", "-w", "-fPIC", "-fvisibility=hidden", "-I"]);
    compiler.arg(library_sources()).args(flags.lines());
    compiler
}

/// Each source of the library with its object's bytes, compiled once for all tests.
static LIBRARY_OBJECTS: LazyLock<Vec<(PathBuf, Vec<u8>)>> = LazyLock::new(|| {
    let (scratch, sources) = (Scratch::new(), library_sources());
    let mut parts = [files_in(&sources), files_in(sources.join("x86_64"))].concat();
    parts.retain(|it| it.extension().is_some_and(|it| it == "c"));
    let object = scratch.path("part.o");
    let compile = |part: PathBuf| {
        run(library_compiler()
            .arg("-c")
            .arg(&part)
            .arg("-o")
            .arg(&object))
        .expect_success();
        (part, fs::read(&object).unwrap())
    };
    parts.into_iter().map(compile).collect()
});

/// Builds the library with one piece of its source replaced.
fn broken_library(scratch: &Scratch, file: &str, from: &str, to: &str) -> PathBuf {
    let source = library_sources().join(file);
    let text = fs::read_to_string(&source).unwrap();
    assert_eq!(text.matches(from).count(), 1, "{from} in {file}");
    let mut compiler = library_compiler();
    for (index, (part, object)) in LIBRARY_OBJECTS.iter().enumerate() {
        compiler.arg(match *part == source {
            true => scratch.write(file, text.replace(from, to)),
            false => scratch.write(format!("{index}.o"), object),
        });
    }
    run(compiler
        .args(["-shared", "-o"])
        .arg(scratch.path("broken.so")))
    .expect_success();
    scratch.path("broken.so")
}

fn sensitive(runs: u64) -> Campaign {
    short(build("accel/sensitive.c", Toolchain::Afl440), runs).args(["@@"])
}

/// Both a campaign's audits and `check-accel` must notice.
#[track_caller]
fn expect_caught(file: &str, from: &str, to: &str) {
    let campaign = sensitive(5000);
    let library = broken_library(&campaign.scratch, file, from, to);
    let campaign = campaign.env("__RFUZZ_ACCEL_LIBRARY", library);
    campaign.run().expect_success();
    expect_fallback(&campaign, "disagreed");
    check_accel(&campaign, 500)
        .expect_code(2)
        .expect_text("with the accelerator");
}

#[test]
fn a_whole_library_passes_where_broken_ones_are_caught() {
    let campaign = sensitive(5000);
    campaign.run().expect_success();
    expect_rewinding(&campaign);
    expect_agreement(&campaign, 500);
}

#[test]
fn memory_that_is_not_put_back_is_caught() {
    let restores =
        "if (!area_may_be_dirty(area)) continue;\n    if (area->span.start != pending.end)";
    let skips_data = restores.replace(") continue", " || is_file(area)) continue");
    expect_caught("memory.c", restores, &skips_data);
}

#[test]
fn process_state_that_is_not_put_back_is_caught() {
    expect_caught("rewind.c", "attributes_restore();", "");
}

#[test]
fn a_stale_input_file_in_the_middle_of_a_batch_is_caught() {
    expect_caught("batch.c", "if (cursor == 0) return true;", "return true;");
}

#[test]
fn a_wrong_input_in_the_middle_of_a_batch_is_caught() {
    expect_caught("batch.c", "ring->inputs + start,", "ring->inputs,");
}

#[test]
fn a_hidden_crash_is_caught() {
    expect_caught("faults.c", "rewind_exit(signal)", "rewind_exit(0)");
}

#[test]
fn a_library_that_changes_its_servers_forks_too_is_caught() {
    expect_caught(
        "ring.c",
        "SYS(close, RING_FD);",
        "SYS(close, RING_FD), SYS(umask, 0707);",
    );
}

#[test]
fn a_target_that_cannot_run_twice_falls_back() {
    let target = Build::new("accel/awkward.c", Toolchain::Afl440).flags(["-DONE_COPY"]);
    let campaign = short(target.finish(), 50);
    campaign.run().expect_success();
    expect_fallback(&campaign, "a second copy");
}

#[test]
fn a_second_copy_may_start_far_more_slowly_than_the_first() {
    let target = Build::new("accel/awkward.c", Toolchain::Afl440).flags(["-DSLOW_SECOND_COPY"]);
    let campaign = short(target.finish(), 300);
    campaign.run().expect_success();
    expect_rewinding(&campaign);
}

#[test]
fn a_target_that_depends_on_its_addresses_is_still_rewound() {
    let target = build("accel/awkward.c", Toolchain::Afl440);
    let campaign = short(target, 1000).args(["branch_on_addresses"]);
    campaign.run().expect_success();
    expect_rewinding(&campaign);
    expect_agreement(&campaign, 200);
}

#[test]
fn check_accel_explains_what_it_cannot_do() {
    let campaign = Campaign::unseeded(build("program.c", Toolchain::Afl440));
    check_accel(&campaign, 1)
        .expect_code(1)
        .expect_text("no inputs");
    let campaign = campaign.seed("seed", "seed").env("RFUZZ_NO_ACCEL", "1");
    check_accel(&campaign, 1)
        .expect_code(1)
        .expect_text("nothing to check");
}
