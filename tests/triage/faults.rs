//! Each kind of fault, on each kind of build, and what the listing says of it.

use super::*;

#[test]
fn a_plain_binary_gives_one_bug_for_each_fault_however_it_is_reached() {
    let mut inputs = along_paths("nNaAcifdjkKth");
    inputs.push("x0".into());
    let scratch = crashes(inputs);
    let expected = [
        ("write_null", "SIGSEGV", 7),
        ("read_null", "SIGSEGV", 3),
        ("give_up", "SIGABRT", 3),
        ("give_in", "SIGABRT", 3),
        ("copy_from_null", "SIGSEGV", 3),
        ("insist", "assertion-failure", 3),
        ("free_twice", "double-free", 3),
        ("divide", "SIGFPE", 3),
        ("call_null", "SIGSEGV", 3),
        ("check_size", "SIGABRT", 3),
        ("check_type", "SIGABRT", 3),
        ("in_thread", "SIGSEGV", 3),
    ];
    for (toolchain, flag) in [
        (Toolchain::Gcc, "-O2"),
        (Toolchain::Gcc, "-static"),
        (Toolchain::Gcc, "-m32"),
        (Toolchain::Afl404, "-O0"),
    ] {
        let target = Build::new(FAULTS, toolchain).flags([flag]).finish();
        expect_bugs(&bugs_on(&scratch, &target), FAULTS, &expected);
    }
}

#[test]
fn the_listing_names_the_smallest_input_the_stack_and_a_command_that_crashes() {
    let scratch = crashes(["n1 and more", "n1", "n0 more"]);
    let target = build(FAULTS, Toolchain::Gcc);
    let line = line_of(FAULTS, "write_null");
    triage(&scratch, &[], &[target.as_ref()])
        .expect_success()
        .expect_text(&format!(
            "Bug 1: memory error in write_null (faults.c:{line})"
        ))
        .expect_text("SIGSEGV: null pointer")
        .expect_text("#1 by_detour at ")
        .expect_text("id:000001,sig:06,src:000000 (2 bytes)")
        .expect_text("1 bug in 3 crashes.");
    for command in [&[target.as_ref()][..], &[target.as_ref(), "@@".as_ref()]] {
        let bugs = parse(triage(&scratch, &["--json"], command));
        replay(&scratch, &bugs[0]).expect_code(128 + libc::SIGSEGV);
    }
    let deeper = triage(&scratch, &["--json", "--depth=2"], &[target.as_ref()]);
    assert_eq!(parse(deeper).len(), 2);
}

#[test]
fn stripped_binaries_are_grouped_by_address() {
    let scratch = crashes(along_paths("nNaA"));
    let target = Build::new(FAULTS, Toolchain::Gcc).flags(["-s"]).finish();
    let bugs = bugs_on(&scratch, &target);
    assert_eq!(bugs.len(), 4, "{bugs:#?}");
    assert!(
        bugs.iter()
            .all(|bug| text(&bug["title"]).contains(" at faults+0x"))
    );

    let target = Build::new(FAULTS, Toolchain::Gcc)
        .flags(["-s", "-static"])
        .finish();
    assert_eq!(
        bugs_on(&crashes(["a0", "A0", "a0 again"]), &target).len(),
        2
    );
}

#[test]
fn a_c_library_with_no_unwinding_tables_is_seen_through() {
    let folder = Scratch::on_disk();
    let mut musl = command("musl-gcc");
    musl.args(["-static", "-g", "-O1", "-o"])
        .arg(folder.path("musl"));
    run(musl.args([FAULTS, "file_main.c"].map(testbin))).expect_success();
    let expected = [
        ("give_up", "SIGABRT", 3),
        ("give_in", "SIGABRT", 3),
        ("insist", "assertion-failure", 3),
        ("check_size", "SIGABRT", 3),
    ];
    expect_bugs(
        &bugs_on(&crashes(along_paths("aAik")), &folder.path("musl")),
        FAULTS,
        &expected,
    );
}

#[test]
fn debug_information_is_followed_to_a_separate_file() {
    let (scratch, folder) = (crashes(["n0"]), Scratch::on_disk());
    let script = "objcopy --only-keep-debug \"$0\" t.debug && objcopy -S --add-gnu-debuglink=t.debug \"$0\" t";
    let mut split = command("sh");
    run(split
        .current_dir(folder.root())
        .args(["-c", script])
        .arg(build(FAULTS, Toolchain::Gcc)))
    .expect_success();
    expect_bugs(
        &bugs_on(&scratch, &folder.path("t")),
        FAULTS,
        &[("write_null", "SIGSEGV", 1)],
    );
}

#[test]
fn one_runaway_recursion_is_one_bug_by_either_route() {
    for toolchain in [Toolchain::Gcc, Toolchain::AflGcc] {
        let bugs = bugs_on(&crashes(along_paths("r")), &build(FAULTS, toolchain));
        assert_eq!(bugs.len(), 1, "{bugs:#?}");
        assert_eq!(bugs[0]["kind"], "stack-overflow");
        assert!(text(&bugs[0]["title"]).starts_with("stack overflow in parse_"));
    }
}

#[test]
fn one_smashed_stack_is_one_bug_wherever_it_returns_to() {
    let fill = |word: &[u8; 8], words| [b"S0......".to_vec(), word.repeat(words)].concat();
    let inputs = [
        fill(b"ABCDE\0\0\0", 8),
        fill(b"AAAAAAAA", 8),
        fill(&[0; 8], 9),
        fill(b"AAAAAAAA", 5000),
    ];
    for flags in [
        ["-O0", "-fno-stack-protector"],
        ["-O2", "-fno-stack-protector"],
        ["-O2", "-fstack-protector-all"],
    ] {
        let target = Build::new(FAULTS, Toolchain::Gcc).flags(flags).finish();
        let bugs = bugs_on(&crashes(&inputs), &target);
        assert_eq!(bugs.len(), 1, "{flags:?}: {bugs:#?}");
        assert_eq!(bugs[0]["title"], "stack smash in smash");
        // Even the return to a valid-looking address names the culprit.
        assert_eq!(
            bugs_on(&crashes(&inputs[..1]), &target)[0]["title"],
            "stack smash in smash"
        );
    }
}

#[test]
fn sanitizer_reports_give_the_kind_and_the_line() {
    let scratch = crashes(["o0", "o1", "u0", "u2", "f0", "l0", "v0", "v1", "n0"]);
    let expected = [
        ("overrun_heap", "heap-buffer-overflow", 2),
        ("use_freed", "heap-use-after-free", 2),
        ("free_twice", "double-free", 1),
        ("leak", "memory-leak", 1),
        ("overflow_integer", "signed-integer-overflow", 2),
        ("write_null", "SIGSEGV", 1),
    ];
    for toolchain in [Toolchain::Gcc, Toolchain::Afl404] {
        let flags = ["-O0", "-fsanitize=address,signed-integer-overflow"];
        let target = Build::new(FAULTS, toolchain).flags(flags).finish();
        expect_bugs(&bugs_on(&scratch, &target), FAULTS, &expected);
    }
}

#[test]
fn an_uncaught_exception_is_blamed_on_the_code_that_let_it_be_thrown() {
    let source = "triage/throws.cc";
    let bugs = bugs_on(&crashes(["a", "b"]), &build(source, Toolchain::Afl404));
    expect_bugs(&bugs, source, &[("look_up", "uncaught-exception", 2)]);
    assert!(text(&bugs[0]["detail"]).contains("std::out_of_range"));
    assert!(text(&bugs[0]["title"]).contains("table::look_up"));
}

#[test]
fn rust_panics_are_grouped_by_place_and_their_messages_made_harmless() {
    let source = "triage/two_panics.rs";
    let scratch = crashes(["<\x1b[2J", "<other>", "long", "longer"]);
    for strategy in ["-Cpanic=unwind", "-Cpanic=abort"] {
        let target = Build::new(source, Toolchain::Rustc)
            .flags([strategy])
            .finish();
        let expected = [("bad_tag", "panic", 2), ("bad_index", "panic", 2)];
        let bugs = parse(triage(&scratch, &["--json"], &[target.as_ref()]));
        expect_bugs(&bugs, source, &expected);
        triage(&scratch, &[], &[target.as_ref()]).expect_text(r"panic: bad tag <\u{1b}[2J");
    }
}

#[test]
fn python_exceptions_are_grouped_by_the_line_that_raised_them() {
    let scratch = crashes(["0", "00", "x"]);
    scratch.write(
        "target.py",
        "def parse(text):\n    number = int(text)\n    return 1 / number\nparse(input())\n",
    );
    let python = python_tool("python");
    let bugs = parse(triage(
        &scratch,
        &["--json"],
        &[python.as_ref(), "target.py".as_ref()],
    ));
    let titles: Vec<&str> = bugs.iter().map(|bug| text(&bug["title"])).collect();
    assert_eq!(
        titles,
        [3, 2].map(|line| format!("uncaught exception in parse (target.py:{line})"))
    );
    assert!(text(&bugs[0]["detail"]).starts_with("ZeroDivisionError"));
}

#[test]
fn harnesses_and_persistent_targets_of_every_toolchain_replay() {
    use Toolchain::{Afl404, Afl440, CargoAfl, Clang, RfuzzGcc};
    let scratch = crashes([FAULTY_INPUT]);
    let mut targets = vec![build("panics.rs", CargoAfl)];
    for toolchain in [Afl404, Afl440, RfuzzGcc] {
        targets.extend(["harness.c", "persistent.c"].map(|source| build(source, toolchain)));
    }
    let folder = Scratch::on_disk();
    let mut libfuzzer = Clang.command(false);
    libfuzzer
        .args(["-g", "-fsanitize=fuzzer", "-o"])
        .arg(folder.path("libfuzzer"));
    run(libfuzzer.arg(testbin("harness.c"))).expect_success();
    targets.push(folder.path("libfuzzer"));
    for target in targets {
        // The number is the loop count that ClusterFuzz and FuzzBench pass.
        let bugs = parse(triage(
            &scratch,
            &["--json"],
            &[target.as_ref(), "2147483647".as_ref()],
        ));
        let file = text(&bugs[0]["frames"][0]["file"]);
        assert!(file.contains("testbins/"), "{target:?}: {bugs:#?}");
        expect_replay_crashes(&scratch, &bugs[0]);
    }
}

#[test]
fn a_crash_behind_a_wrapper_script_is_found() {
    let target = build(FAULTS, Toolchain::Gcc);
    // In the second, another child has died of a signal first.
    for script in [r#""$0" "$1"; exit 3"#, r#"sh -c 'kill $$'; exec "$0" "$1""#] {
        let command = ["sh", "-c", script, target.to_str().unwrap(), "@@"].map(OsStr::new);
        let bugs = parse(triage(&crashes(["n0"]), &["--json"], &command));
        expect_bugs(&bugs, FAULTS, &[("write_null", "SIGSEGV", 1)]);
    }
}

#[test]
fn inputs_that_run_well_or_hang_are_listed_last_as_not_reproducing() {
    let target = build(FAULTS, Toolchain::Gcc);
    let bugs = bugs_on(&crashes(["..", "--", "a0"]), &target);
    assert_eq!((bugs.len(), &bugs[1]["count"]), (2, &2.into()));
    assert!(bugs[0]["reproduces"] == true && bugs[1]["reproduces"] == false);
    triage(&crashes(["z0"]), &["-t", "50"], &[target.as_ref()])
        .expect_success()
        .expect_text("the replay timed out")
        .expect_text("1 crash did not reproduce");
}

#[test]
fn minimizing_keeps_the_bug_and_leaves_the_crashes_alone() {
    // Cutting from the front would leave `a0`, which is another bug.
    let input = "n1a0 and a long tail";
    let (scratch, target) = (crashes([input]), build(FAULTS, Toolchain::Gcc));
    let bugs = parse(triage(
        &scratch,
        &["--json", "--minimize"],
        &[target.as_ref()],
    ));
    let small = scratch.path(text(&bugs[0]["input"]));
    assert!(small.starts_with(scratch.path("out/default/minimized")));
    assert_eq!(
        (fs::read(small).unwrap().len(), &bugs[0]["size"]),
        (2, &2.into())
    );
    replay(&scratch, &bugs[0]).expect_code(128 + libc::SIGSEGV);
    assert_eq!(
        Instance(scratch.path("out/default")).contents("crashes"),
        [input.as_bytes()]
    );
}

#[test]
fn what_cannot_be_triaged_is_explained() {
    let scratch = crashes(["n0"]);
    triage(&scratch, &[], &[])
        .expect_code(1)
        .expect_text("name it after --");
    triage(&scratch, &[], &["./absent".as_ref()])
        .expect_code(1)
        .expect_text("was not found");
    triage(&Scratch::new(), &[], &[])
        .expect_code(1)
        .expect_text("cannot read the output directory");
    fs::remove_file(&Instance(scratch.path("out/default")).crashes()[0]).unwrap();
    assert_eq!(
        triage(&scratch, &["--json"], &[]).expect_success().stdout,
        "{\"bugs\":[]}\n"
    );
}

#[test]
fn crash_files_that_are_skipped_or_cut_are_counted() {
    let (scratch, target) = (crashes(["n0"]), build(FAULTS, Toolchain::Gcc));
    scratch.write("out/default/crashes/sorted/one", "n0");
    scratch.write("out/default/crashes/long", "n0".repeat(1 << 20));
    triage(&scratch, &[], &[target.as_ref()])
        .expect_success()
        .expect_text("1 in subfolders skipped")
        .expect_text("1 oversize cut to 1 MiB");
}
