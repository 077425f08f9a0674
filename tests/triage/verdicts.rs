//! What a fault is called, and what is no fault.

use super::*;

const HIDDEN: &str = "triage/hidden_signal.c";
const HUNGRY: &str = "triage/hungry.c";

#[test]
fn a_signal_that_a_handler_turns_into_an_exit_or_that_kills_a_child_is_the_bug() {
    let target = build(HIDDEN, Toolchain::Gcc);
    for (way, note) in [
        ('h', "its handler exited"),
        ('c', "in a child process"),
        ('H', "in a child process; its handler exited"),
    ] {
        let scratch = crashes(["1.", "1f", "2."].map(|rest| format!("{way}{rest}")));
        let bugs = bugs_on_stdin(&scratch, &target);
        expect_bugs(
            &bugs,
            HIDDEN,
            &[("first", "SIGSEGV", 2), ("second", "SIGABRT", 1)],
        );
        assert_eq!(bugs[1]["detail"], note);
        replay(&scratch, &bugs[0])
            .expect_code(2)
            .expect_text("SIGSEGV: null pointer");
    }
    let bugs = bugs_on_stdin(&crashes(["l2."]), &target);
    expect_bugs(&bugs, HIDDEN, &[("later", "SIGSEGV", 1)]);
}

#[test]
fn a_program_that_recovers_from_a_fault_or_ends_its_own_child_has_no_bug() {
    let scratch = crashes(["j1.", "j1f", "j2f", "p..", "p.f", "k..", "k.f"]);
    let target = build(HIDDEN, Toolchain::Gcc);
    let bugs = bugs_on_stdin(&scratch, &target);
    assert!(
        bugs.len() == 1 && bugs[0]["reproduces"] == false,
        "{bugs:#?}"
    );
    let mut trace = rfuzz();
    trace
        .current_dir(scratch.root())
        .args(["triage", "--trace", text(&bugs[0]["input"]), "--"]);
    run(trace.arg(target))
        .expect_success()
        .expect_text("did not reproduce");
}

#[test]
fn outgrowing_the_limit_of_asan_is_out_of_memory_and_no_leak() {
    let target = Build::new(HUNGRY, Toolchain::Afl404)
        .flags(["-O0"])
        .asan()
        .finish();
    let options = "hard_rss_limit_mb=80:detect_leaks=1:allocator_may_return_null=0";
    let campaign = Campaign::unseeded(target)
        .seed("fine", "..")
        .env("ASAN_OPTIONS", options);
    // The first may end before ASan looks.
    let scratch = recorded(&campaign, ["r.", "rw", "cw", "b."]);
    let bugs = recorded_bugs(&scratch);
    let kind = "out-of-memory";
    expect_bugs(
        &bugs,
        HUNGRY,
        &[("rows", kind, 2), ("columns", kind, 1), ("block", kind, 1)],
    );
    for bug in &bugs {
        assert!(text(&bug["title"]).starts_with("out of memory in main"));
        expect_replay_crashes(&scratch, bug);
    }
}

#[test]
fn using_the_null_of_a_failed_allocation_is_out_of_memory() {
    let target = Build::new(HUNGRY, Toolchain::Clang).flags(["-O0"]).asan();
    let bugs = bugs_on_stdin(&crashes(["b."]), &target.finish());
    expect_bugs(&bugs, HUNGRY, &[("fill", "out-of-memory", 1)]);
}

#[test]
fn what_a_campaign_saves_for_a_leak_its_memory_or_a_hidden_signal_is_triaged_as_that() {
    let asan = |source| {
        Build::new(source, Toolchain::Afl404)
            .flags(["-O0"])
            .asan()
            .finish()
    };
    let seeded =
        |target, fine, faulty| Campaign::unseeded(target).seed("1", fine).seed("2", faulty);
    let leak = seeded(asan(FAULTS), "..", "l0").env("ASAN_OPTIONS", "detect_leaks=1");
    let hungry = seeded(asan(HUNGRY), "..", "rw").env("ASAN_OPTIONS", "hard_rss_limit_mb=80");
    let hidden = |input| {
        seeded(build(HIDDEN, Toolchain::Afl404), "...", input).flags(["--save-hidden-faults"])
    };
    for (campaign, kind) in [
        (leak, "memory-leak"),
        (hungry, "out-of-memory"),
        (hidden("h1."), "SIGSEGV"),
        (hidden("c2."), "SIGABRT"),
    ] {
        let finished = campaign
            .clone()
            .flags(["--json", "-t", "20000"])
            .until_crash()
            .run();
        let bugs = recorded_bugs(&campaign.scratch);
        assert_eq!(bugs[0]["kind"], kind);
        let summary = serde_json::from_str(finished.stdout.lines().last().unwrap()).unwrap();
        for listing in [&bugs[0], &summary] {
            expect_replay_crashes(&campaign.scratch, listing);
        }
    }
}

#[test]
fn a_leak_explains_a_crash_only_if_the_campaign_looked_for_leaks() {
    for toolchain in [Toolchain::Afl404, Toolchain::RfuzzGcc] {
        let target = Build::new(FAULTS, toolchain).asan().finish();
        let campaign = || Campaign::unseeded(&target).seed("fine", "..");
        let bugs = recorded_bugs(&recorded(&campaign(), ["l0"]));
        assert_eq!(bugs[0]["reproduces"], false);

        let scratch = recorded(
            &campaign().env("ASAN_OPTIONS", "detect_leaks=1"),
            ["l0", "l2"],
        );
        let bugs = recorded_bugs(&scratch);
        expect_bugs(&bugs, FAULTS, &[("leak", "memory-leak", 2)]);
        let replayed = replay(&scratch, &bugs[0]).expect_text("detected memory leaks");
        assert!(!replayed.status.success());
    }
}

#[test]
fn the_reports_of_tsan_on_mutexes_are_called_what_they_are() {
    for toolchain in [Toolchain::Gcc, Toolchain::Clang] {
        let build = Build::new("triage/locks.c", toolchain);
        let target = build.flags(["-fsanitize=thread"]).finish();
        let bugs = bugs_on_stdin(&crashes(["u", "."]), &target);
        assert_eq!(bugs[0]["kind"], "unlock-of-an-unlocked-mutex");
        assert!(text(&bugs[0]["title"]).starts_with("mutex misuse in main (locks.c:"));
        assert!(text(&bugs[1]["title"]).starts_with("lock order inversion in main"));
    }
}

#[test]
fn a_debug_file_of_another_build_is_refused() {
    let (scratch, folder) = (crashes(["n0"]), Scratch::on_disk());
    let script = "objcopy --only-keep-debug \"$0\" t.debug && objcopy -S --add-gnu-debuglink=t.debug \"$0\" t \
                  && objcopy --only-keep-debug \"$1\" t.debug";
    let builds = [Toolchain::Gcc, Toolchain::Clang].map(|toolchain| build(FAULTS, toolchain));
    run(command("sh")
        .current_dir(folder.root())
        .args(["-c", script])
        .args(builds))
    .expect_success();
    triage(&scratch, &[], &[folder.path("t").as_ref()])
        .expect_text("t.debug: it is not the debug file of this build")
        .expect_text("memory error at t+0x");
}
