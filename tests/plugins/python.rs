//! The Python interpreter: its errors, its output and its end.

use super::*;

fn with_script(source: &str) -> Campaign {
    let campaign = gate().seed("seed", "seed");
    let script = campaign.scratch.write("script.py", source);
    with_python(campaign).env("AFL_PYTHON_MODULE", script)
}

#[test]
fn a_faulty_python_module_is_reported_with_its_own_error() {
    let cases = [
        (
            "import no_such_package",
            "No module named 'no_such_package'",
        ),
        ("def fuzz(", "SyntaxError"),
        ("answer = 42", "has no mutator functions"),
        ("def fuzz(*_):\n    return 1 / 0", "line 2, in fuzz"),
        (
            "def mutate(*_):\n    return 7",
            "fuzz must return bytes, not int",
        ),
        (
            "import os\ndef fuzz(*_):\n    os._exit(3)",
            "exit status: 3",
        ),
    ];
    for (source, reason) in cases {
        with_script(source).run().expect_code(1).expect_text(reason);
    }
}

#[test]
fn a_stop_leaves_a_python_module_time_to_save_its_work() {
    let source = "import pathlib, time\n\
                  def deinit():\n    time.sleep(0.6)\n    pathlib.Path('saved').touch()";
    let campaign = with_script(source);
    let mut fuzzer = campaign.spawn();
    fuzzer.wait_for_text(READY);
    fuzzer.stop(Signal::SIGTERM).expect_success();
    assert!(campaign.scratch.path("saved").exists());
}

#[test]
fn what_a_mutator_prints_stays_out_of_the_json_lines() {
    let campaign = with_script("def init(seed):\n    print('chatter', flush=True)");
    let finished = campaign.flags(["--json", "-E", "10"]).run();
    let finished = finished.expect_success().expect_text("chatter");
    assert!(finished.stdout.contains("execs_done"));
    assert!(finished.stdout.lines().all(|line| line.starts_with('{')));
}

#[test]
fn a_missing_interpreter_is_named() {
    let finished = with_script("").env("PATH", "/nonexistent").run();
    finished.expect_code(1).expect_text("cannot start python3");
}

#[test]
fn a_stuck_python_module_neither_holds_up_nor_outlives_rfuzz() {
    let source = "import os, time\n\
                  def fuzz(*_):\n    print('stuck in', os.getpid(), 'now', flush=True)\n    time.sleep(999)";
    for signal in [Signal::SIGTERM, Signal::SIGKILL] {
        let campaign = with_script(source);
        let mut fuzzer = campaign.spawn();
        fuzzer.wait_for_text(" now\n");
        let text = fuzzer.text();
        let pid = text
            .split("stuck in ")
            .nth(1)
            .unwrap()
            .split(' ')
            .next()
            .unwrap();
        assert_eq!(
            fuzzer.stop(signal).status.success(),
            signal == Signal::SIGTERM
        );
        // A zombie has no command line.
        let is_gone = || {
            fs::read(format!("/proc/{pid}/cmdline"))
                .unwrap_or_default()
                .is_empty()
        };
        wait_until("the interpreter to end", is_gone);
    }
}

#[test]
fn a_crash_of_the_target_is_saved_although_a_python_post_run_then_raises() {
    let campaign = with_script("def post_run():\n    raise OSError('the server has gone')");
    let campaign = campaign.seed("crash", PASSWORD);
    let finished = campaign.run().expect_code(1);
    finished.expect_text("the server has gone");
    assert_eq!(crashes(&campaign), [PASSWORD]);
}

#[test]
fn a_python_module_is_held_to_the_users_time_limit() {
    let campaign = with_script("import time\ndef fuzz(*_):\n    time.sleep(999)");
    let finished = campaign.env("RFUZZ_MUTATOR_TIMEOUT", "1000").run();
    finished.expect_code(1).expect_text("it stalled");
}
