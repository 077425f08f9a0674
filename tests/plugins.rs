//! Custom mutators, end to end. Each hook is proved on a C library and on a Python module.

mod common;

use std::path::{Path, PathBuf};
use std::{env, fs, thread};

use common::*;
use nix::sys::signal::Signal;
use nix::sys::stat::Mode;

const PASSWORD: &str = "OPEN SESAME";
const ONLY: &str = "AFL_CUSTOM_MUTATOR_ONLY";
const ONE_ENTRY: &str = "AFL_BENCH_JUST_ONE";

fn gate() -> Campaign {
    Campaign::unseeded(build("plugins/gate.c", Toolchain::Afl440))
        .flags(["-t", "10000"])
        .env("PYTHONDONTWRITEBYTECODE", "1")
}

fn library(source: &str, hooks: &[&str]) -> PathBuf {
    let switches = hooks
        .iter()
        .map(|hook| format!("-DWITH_{}", hook.to_uppercase()));
    let build = Build::new(source, Toolchain::Gcc).flags(["-shared", "-fPIC"]);
    build.flags(switches).finish()
}

fn with_library(campaign: Campaign, hooks: &[&str]) -> Campaign {
    campaign.env(
        "AFL_CUSTOM_MUTATOR_LIBRARY",
        library("plugins/journal.c", hooks),
    )
}

/// The user's own `python3` may be a version manager's script, which is slow to start.
fn with_python(campaign: Campaign) -> Campaign {
    let folder = python_tool("python3").parent().unwrap().to_owned();
    let inherited = env::var_os("PATH").unwrap_or_default();
    let folders = [folder].into_iter().chain(env::split_paths(&inherited));
    campaign.env("PATH", env::join_paths(folders).unwrap())
}

fn with_module(campaign: Campaign, hooks: &[&str]) -> Campaign {
    with_python(campaign)
        .env("AFL_PYTHON_MODULE", "journal")
        .env("PYTHONPATH", testbin("plugins"))
        .env("HOOKS", hooks.join(" "))
}

/// An unseeded campaign for each language.
fn in_both_languages(hooks: &[&str]) -> [Campaign; 2] {
    [with_library(gate(), hooks), with_module(gate(), hooks)]
}

/// Only the mutator works, and in the end it offers `word`.
fn offering(campaign: Campaign, word: &str) -> Campaign {
    let campaign = campaign.seed("seed", "seed").flags(["-E", "300"]);
    campaign.env(ONLY, "1").env("WORD", word).until_crash()
}

fn with_script(source: &str) -> Campaign {
    let campaign = gate().seed("seed", "seed");
    let script = campaign.scratch.write("script.py", source);
    with_python(campaign).env("AFL_PYTHON_MODULE", script)
}

fn journal(campaign: &Campaign) -> String {
    String::from_utf8_lossy(&fs::read(campaign.scratch.path("journal")).unwrap()).into_owned()
}

/// What the journal says of each call of a hook.
fn calls(campaign: &Campaign, hook: &str) -> Vec<String> {
    let journal = journal(campaign);
    let lines = journal
        .lines()
        .map(|line| line.split_once(' ').unwrap_or((line, "")));
    lines
        .filter(|&(name, _)| name == hook)
        .map(|(_, rest)| rest.to_owned())
        .collect()
}

fn crashes(campaign: &Campaign) -> Vec<String> {
    let contents = campaign.instance().contents("crashes");
    contents
        .iter()
        .map(|crash| String::from_utf8_lossy(crash).into_owned())
        .collect()
}

#[test]
fn what_fuzz_makes_is_run_and_named_after_the_mutator() {
    for campaign in in_both_languages(&["fuzz"]) {
        let campaign = offering(campaign, PASSWORD);
        campaign.run().expect_success();
        assert_eq!(crashes(&campaign), [PASSWORD]);
        let instance = campaign.instance();
        let mut finds = instance
            .queue()
            .into_iter()
            .skip(1)
            .chain(instance.crashes());
        assert!(instance.queue().len() > 1);
        assert!(finds.all(|find| name_of(find).contains("journal")));
    }
}

#[test]
fn init_gets_a_repeatable_seed_and_the_set_up_and_deinit_comes_last() {
    let seeds = in_both_languages(&[]).map(|campaign| {
        let campaign = campaign.seed("seed", "seed").args(["@@", "two words"]);
        let input = campaign.scratch.path("input");
        let campaign = campaign
            .flags(["-s", "5", "-E", "10", "-f"])
            .flags([&input]);
        campaign.run().expect_success();
        let program = build("plugins/gate.c", Toolchain::Afl440);
        let parts = [
            &program,
            Path::new("@@ 'two words'"),
            &input,
            &campaign.instance().0,
        ];
        assert_eq!(
            calls(&campaign, "info"),
            [parts.map(|part| part.to_str().unwrap()).join("|")]
        );
        assert!(journal(&campaign).ends_with("deinit\n"));
        calls(&campaign, "init")
    });
    assert_eq!(seeds[0].len(), 1);
    assert_eq!(seeds[0], seeds[1]);
}

#[test]
fn fuzz_is_called_as_often_as_fuzz_count_says_on_a_fresh_copy_each_time() {
    for campaign in in_both_languages(&["fuzz", "fuzz_count", "splice_optout"]) {
        let campaign = campaign.seed("seed", "seed").flags(["-G", "99"]);
        campaign
            .clone()
            .env(ONLY, "1")
            .env(ONE_ENTRY, "1")
            .run()
            .expect_success();
        assert_eq!(calls(&campaign, "fuzz_count"), ["seed"]);
        assert_eq!(calls(&campaign, "fuzz"), ["seed||99"; 7]);
        assert!(calls(&campaign, "splice_optout").is_empty());
    }
}

#[test]
fn fuzz_gets_another_entry_unless_the_mutator_opts_out() {
    for (hooks, expected) in [(&["fuzz"][..], true), (&["fuzz", "splice_optout"], false)] {
        for campaign in in_both_languages(hooks) {
            let campaign = campaign.seed("a", "aaaa").seed("b", "bbbb");
            campaign
                .clone()
                .env(ONLY, "1")
                .env(ONE_ENTRY, "1")
                .run()
                .expect_success();
            let first = &calls(&campaign, "fuzz")[0];
            let is_paired = first.starts_with("aaaa|bbbb|") || first.starts_with("bbbb|aaaa|");
            assert_eq!(is_paired, expected, "{first}");
        }
    }
}

#[test]
fn describe_and_introspection_speak_of_the_very_call_that_crashed() {
    for campaign in in_both_languages(&["fuzz", "describe"]) {
        let campaign = offering(campaign, PASSWORD).env("AFL_DEBUG", "1");
        campaign
            .run()
            .expect_success()
            .expect_text("after 21 calls");
        let name = name_of(&campaign.instance().crashes()[0]);
        assert!(name.contains(",op:call_21,"), "{name}");
    }
}

#[test]
fn the_output_of_post_process_is_run_and_saved() {
    for campaign in in_both_languages(&["fuzz", "post_process"]) {
        let campaign = offering(campaign, "open sesame");
        campaign.run().expect_success();
        assert_eq!(crashes(&campaign), [PASSWORD]);
    }
}

#[test]
fn keep_original_saves_the_input_of_post_process() {
    for campaign in in_both_languages(&["fuzz", "post_process"]) {
        let campaign = offering(campaign, "open sesame").env("AFL_POST_PROCESS_KEEP_ORIGINAL", "1");
        campaign.run().expect_success();
        assert_eq!(crashes(&campaign), ["open sesame"]);
    }
}

#[test]
fn post_process_can_refuse_a_mutant_but_not_a_seed() {
    for campaign in in_both_languages(&["fuzz", "post_process"]) {
        let campaign = offering(campaign, "!OPEN SESAME").seed("refused", "!OPEN SESAME, seed");
        let campaign = campaign.env("AFL_BENCH_UNTIL_CRASH", "");
        campaign.run().expect_success();
        assert!(calls(&campaign, "fuzz").len() > 21);
        assert_eq!(crashes(&campaign), ["!OPEN SESAME, seed"]);
    }
}

#[test]
fn post_process_is_chained_through_every_library_and_the_module() {
    let libraries = [&["fuzz", "post_process"][..], &["post_process"]]
        .map(|hooks| library("plugins/journal.c", hooks).into_os_string());
    let campaign = offering(with_module(gate(), &["post_process"]), ">>>open sesame")
        .env("AFL_CUSTOM_MUTATOR_LIBRARY", libraries.join(";".as_ref()));
    campaign.run().expect_success();
    assert_eq!(crashes(&campaign), [PASSWORD]);
}

#[test]
fn a_post_library_made_for_afl_2_still_works() {
    let campaign = offering(with_module(gate(), &["fuzz"]), "open sesame").env(
        "AFL_CUSTOM_MUTATOR_LIBRARY",
        library("plugins/old_post_library.c", &[]),
    );
    campaign.run().expect_success();
    assert_eq!(crashes(&campaign), [PASSWORD]);
}

#[test]
fn custom_trimming_replaces_ours_and_hears_which_steps_kept_the_trace() {
    for campaign in in_both_languages(&["trim", "post_process"]) {
        let campaign = campaign
            .seed("seed", "abcdefghijklmnop")
            .env(ONE_ENTRY, "1");
        campaign.run().expect_success();
        assert_eq!(calls(&campaign, "init_trim"), ["abcdefghijklmnop"]);
        assert_eq!(calls(&campaign, "post_trim"), ["0", "1", "0"]);
        assert_eq!(campaign.instance().contents("queue")[0], b"abcde");
    }
}

#[test]
fn havoc_mutation_joins_havoc_as_often_as_the_mutator_asks() {
    let word = format!("{PASSWORD}{}", ".".repeat(500));
    for (style, percent) in [("-d", "100"), ("--classic", "100"), ("-d", "0")] {
        for campaign in in_both_languages(&["havoc_mutation"]) {
            let campaign = campaign
                .seed("seed", "seed")
                .flags([style, "-d", "-G", "999"]);
            let campaign = campaign
                .env("WORD", &word)
                .env("PERCENT", percent)
                .until_crash();
            campaign.clone().flags(["-E", "500"]).run().expect_success();
            let is_on = percent == "100";
            assert_eq!(
                calls(&campaign, "havoc_mutation").contains(&"999".into()),
                is_on
            );
            assert_eq!(!crashes(&campaign).is_empty(), is_on);
        }
    }
}

#[test]
fn queue_new_entry_hears_of_every_entry_and_may_rewrite_it() {
    for campaign in in_both_languages(&["fuzz", "queue"]) {
        let campaign = campaign.seed("draft", "acorn").env("AFL_DISABLE_TRIM", "1");
        campaign
            .clone()
            .env(ONLY, "1")
            .env(ONE_ENTRY, "1")
            .run()
            .expect_success();
        let queue = campaign.instance().queue();
        let mut expected = vec![format!("{}|", queue[0].display())];
        let with_parent = |entry: &PathBuf| format!("{}|{}", entry.display(), queue[0].display());
        expected.extend(queue[1..].iter().map(with_parent));
        assert!(queue.len() > 1);
        assert_eq!(calls(&campaign, "queue_new_entry"), expected);
        assert!(calls(&campaign, "fuzz")[0].starts_with("amended|"));
        assert_eq!(fs::read(campaign.seeds().join("draft")).unwrap(), b"acorn");
    }
}

#[test]
fn an_entry_that_queue_get_refuses_is_not_fuzzed() {
    for campaign in in_both_languages(&["fuzz", "fuzz_count", "queue"]) {
        let campaign = campaign.seed("unwanted", "aaaa").seed("wanted", "bbbb");
        campaign
            .clone()
            .env(ONLY, "1")
            .flags(["-Z", "-E", "200"])
            .run()
            .expect_success();
        assert!(
            calls(&campaign, "queue_get")
                .iter()
                .any(|path| path.contains("unwanted"))
        );
        let fuzzed = calls(&campaign, "fuzz_count");
        assert!(fuzzed.contains(&"bbbb".into()) && !fuzzed.contains(&"aaaa".into()));
    }
}

#[test]
fn fuzz_send_delivers_the_input() {
    for campaign in in_both_languages(&["fuzz", "fuzz_send"]) {
        let campaign = offering(campaign, PASSWORD).args(["mailbox"]);
        campaign.run().expect_success();
        assert_eq!(crashes(&campaign), [PASSWORD]);
    }
}

#[test]
fn a_late_send_reaches_a_target_that_is_already_waiting() {
    for campaign in in_both_languages(&["fuzz", "fuzz_send"]) {
        // Opening a FIFO waits for the other end, so a send before the start would never return.
        nix::unistd::mkfifo(&campaign.scratch.path("mailbox"), Mode::S_IRWXU).unwrap();
        let campaign = offering(campaign, PASSWORD).args(["mailbox"]);
        campaign
            .clone()
            .env("AFL_CUSTOM_MUTATOR_LATE_SEND", "1")
            .run()
            .expect_success();
        assert_eq!(crashes(&campaign), [PASSWORD]);
    }
}

#[test]
fn post_run_follows_every_run() {
    for campaign in in_both_languages(&["post_run"]) {
        let campaign = campaign
            .seed("seed", "seed")
            .flags(["--no-accel", "-E", "200"]);
        campaign.run().expect_success();
        let runs = campaign.instance().stats().count("execs_done");
        assert_eq!(calls(&campaign, "post_run").len() as u64, runs);
    }
}

#[test]
fn a_number_out_of_range_is_an_error_that_names_the_hook() {
    for campaign in in_both_languages(&["trim"]) {
        let finished = campaign.seed("seed", "a seed").env("BAD_COUNT", "1").run();
        finished
            .expect_code(1)
            .expect_text("init_trim of the custom mutator");
    }
    for campaign in in_both_languages(&["havoc_mutation"]) {
        let finished = campaign.seed("seed", "seed").env("PERCENT", "101").run();
        finished.expect_code(1).expect_text("returned 101");
    }
}

#[test]
fn a_library_that_is_no_mutator_is_refused_with_the_reason() {
    let without_init = library("plugins/gate.c", &[]);
    let cases = [
        (Path::new("missing.so"), "No such file"),
        (&without_init, "has no afl_custom_init"),
    ];
    for (path, reason) in cases {
        let campaign = gate()
            .seed("seed", "seed")
            .env("AFL_CUSTOM_MUTATOR_LIBRARY", path);
        campaign.run().expect_code(1).expect_text(reason);
    }
}

#[test]
fn mutator_only_with_nothing_to_mutate_is_refused() {
    let campaign = with_library(gate(), &["post_run"])
        .seed("seed", "seed")
        .env(ONLY, "1");
    campaign
        .run()
        .expect_code(1)
        .expect_text("no custom mutator has a fuzz function");
}

#[test]
fn a_library_that_crashes_on_afl_state_is_named() {
    let finished = with_library(gate(), &[])
        .seed("seed", "seed")
        .env("READS_STATE", "1")
        .run();
    assert!(!finished.status.success());
    finished
        .expect_text("crashed in init")
        .expect_text("afl_state_t");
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
    fuzzer.wait_for_text("ready to roll");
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

/// A campaign with one crash to keep, whose mutator commits `fault` in `hook`.
fn with_fault(hook: &str, fault: &str) -> Campaign {
    let campaign = gate()
        .seed("seed", "a seed to trim")
        .seed("crash", PASSWORD);
    let inputs = campaign.scratch.path("inputs");
    fs::create_dir(&inputs).unwrap();
    campaign
        .env(
            "AFL_CUSTOM_MUTATOR_LIBRARY",
            library("plugins/faulty.c", &[]),
        )
        .env("AFL_TMPDIR", inputs)
        .env("FAULTY_HOOK", hook)
        .env("FAULT", fault)
}

fn expect_error(campaign: &Campaign, message: &str) {
    let library = library("plugins/faulty.c", &[]);
    let message = format!("error: the custom mutator {} {message}", library.display());
    campaign.run().expect_code(1).expect_text(&message);
    wait_until("the target's files to go", || {
        files_in(campaign.scratch.path("inputs")).is_empty()
    });
}

fn expect_resume(campaign: &Campaign) {
    let queue = campaign.instance().queue();
    let resumed = campaign
        .clone()
        .input("-")
        .env("AFL_CUSTOM_MUTATOR_LIBRARY", "");
    resumed.flags(["-E", "50"]).run().expect_success();
    assert!(queue.iter().all(|entry| entry.exists()));
    assert_eq!(crashes(campaign), [PASSWORD]);
}

/// The run fails with `message`, writes its last figures, and can be resumed.
fn expect_saved(campaign: Campaign, message: &str) {
    expect_error(&campaign, message);
    let status = fs::read(campaign.instance().path("rfuzz_status.json")).unwrap();
    let status: serde_json::Value = serde_json::from_slice(&status).unwrap();
    assert_eq!(status["phase"], "stopped", "{message}");
    let (instance, stats) = (campaign.instance(), campaign.instance().stats());
    assert_eq!(stats.count("corpus_count"), instance.queue().len() as u64);
    assert_eq!(stats.count("saved_crashes"), 1);
    expect_resume(&campaign);
}

const HOOKS_AT_START: [&str; 5] = [
    "its constructors",
    "init",
    "queue_new_entry",
    "post_process",
    "post_run",
];
const LATER_HOOKS: [&str; 11] = [
    "queue_get",
    "init_trim",
    "trim",
    "post_trim",
    "fuzz_count",
    "fuzz",
    "havoc_mutation",
    "havoc_mutation_probability",
    "describe",
    "introspection",
    "deinit",
];

fn expect_each_hook_named(fault: &str, verb: &str) {
    let campaign = |hook| {
        let campaign = with_fault(hook, fault).env("RFUZZ_MUTATOR_TIMEOUT", "300");
        campaign.flags(["-d", "-E", "2000"])
    };
    let campaign = &campaign;
    thread::scope(|scope| {
        scope.spawn(|| {
            for hook in HOOKS_AT_START {
                let campaign = campaign(hook);
                expect_error(&campaign, &format!("{verb} in {hook}"));
                expect_resume(&campaign);
            }
        });
        // A few at a time: on a crowded core, a sound call could pass for a hang.
        for hooks in LATER_HOOKS.chunks(4) {
            scope.spawn(move || {
                for &hook in hooks {
                    expect_saved(campaign(hook), &format!("{verb} in {hook}"));
                }
            });
        }
    });
}

#[test]
fn a_crash_in_any_hook_is_named_and_the_campaign_resumes() {
    expect_each_hook_named("segv", "crashed");
}

#[test]
fn a_hang_in_any_hook_is_named_and_the_campaign_resumes() {
    expect_each_hook_named("sleep", "hung");
}

#[test]
fn the_campaign_is_saved_whichever_way_a_library_fails() {
    let cases = [
        ("abort", "crashed in fuzz (SIGABRT)"),
        ("recursion", "crashed in fuzz (SIGSEGV)"),
        ("bad_result", "crashed in fuzz (SIGSEGV)"),
        ("double_free", "crashed in fuzz (SIGABRT)"),
        ("exit", "called exit in fuzz"),
        ("allocate", "hung in fuzz"),
        ("thread", "seems to have crashed outside its hooks"),
    ];
    for (fault, message) in cases {
        let campaign = with_fault("fuzz", fault).env("RFUZZ_MUTATOR_TIMEOUT", "1000");
        expect_saved(campaign, message);
    }
}

#[test]
fn a_hang_that_no_signal_interrupts_still_ends_in_its_message() {
    let campaign = with_fault("fuzz", "deaf").env("RFUZZ_MUTATOR_TIMEOUT", "300");
    expect_error(&campaign, "hung in fuzz");
    expect_resume(&campaign);
}

#[test]
fn a_stop_does_not_hide_a_hang() {
    let campaign = with_fault("fuzz", "sleep");
    let mut fuzzer = campaign.spawn();
    fuzzer.wait_for_text("committing");
    fuzzer
        .stop(Signal::SIGTERM)
        .expect_code(1)
        .expect_text("hung in fuzz");
}

#[test]
fn a_child_of_the_library_may_crash_and_exit() {
    let campaign = with_fault("fuzz", "children").flags(["-E", "200"]);
    campaign.run().expect_success().expect_text("committing");
}

#[test]
fn a_crash_of_the_target_is_saved_although_post_run_then_fails() {
    let campaign = with_fault("post_run", "segv");
    campaign.run().expect_code(1).expect_text("in post_run");
    assert_eq!(crashes(&campaign), [PASSWORD]);
    assert_eq!(campaign.instance().stats().count("saved_crashes"), 1);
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
fn workers_whose_library_keeps_failing_are_restarted_and_then_given_up() {
    let check = |fault, message| {
        let campaign = with_fault("fuzz", fault).env("RFUZZ_MUTATOR_TIMEOUT", "300");
        let finished = campaign.flags(["-j", "2"]).run().expect_code(1);
        assert!(finished.stderr.contains(message), "{finished}");
        finished.expect_text("restarts in 500ms: the custom mutator");
    };
    thread::scope(|scope| {
        scope.spawn(|| check("segv", "crashed in fuzz"));
        check("sleep", "hung in fuzz");
    });
}

#[test]
fn a_python_module_is_held_to_the_users_time_limit() {
    let campaign = with_script("import time\ndef fuzz(*_):\n    time.sleep(999)");
    let finished = campaign.env("RFUZZ_MUTATOR_TIMEOUT", "1000").run();
    finished.expect_code(1).expect_text("it stalled");
}

#[test]
fn an_exception_that_leaves_a_hook_counts_as_its_crash() {
    let library = Build::new("plugins/throws.cc", Toolchain::Gcc);
    let library = library.flags(["-shared", "-fPIC"]).finish();
    let campaign = with_fault("", "").env("AFL_CUSTOM_MUTATOR_LIBRARY", library);
    let finished = campaign.run().expect_code(1);
    finished
        .expect_text("no rule fits")
        .expect_text("crashed in queue_get");
}

#[test]
fn a_send_that_never_returns_is_named_even_during_a_run() {
    for late in ["", "1"] {
        let campaign = with_fault("fuzz_send", "sleep")
            .env(
                "AFL_CUSTOM_MUTATOR_LIBRARY",
                library("plugins/faulty.c", &["fuzz_send"]),
            )
            .env("AFL_CUSTOM_MUTATOR_LATE_SEND", late)
            .env("RFUZZ_MUTATOR_TIMEOUT", "300");
        campaign
            .run()
            .expect_code(1)
            .expect_text("hung in fuzz_send");
    }
}
