//! A library that crashes, hangs or exits is named, and the campaign is saved.

use super::*;

/// A campaign with one crash to keep, whose mutator commits `fault` in `hook`.
fn with_fault(hook: &str, fault: &str) -> Campaign {
    let campaign = gate()
        .seed("seed", "a seed to trim")
        .seed("crash", PASSWORD);
    let inputs = campaign.scratch.path("inputs");
    fs::create_dir(&inputs).unwrap();
    let campaign = match fault {
        "sleep" => campaign.env("RFUZZ_MUTATOR_TIMEOUT", "1000"),
        _ => campaign,
    };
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
    assert_eq!(
        campaign.instance().status()["phase"],
        "stopped",
        "{message}"
    );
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
    let campaign = |hook| with_fault(hook, fault).flags(["-d", "-E", "2000"]);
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
fn a_crash_of_the_target_is_saved_although_the_late_send_fails() {
    let campaign = with_fault("fuzz_send", "segv");
    let always_crashes = campaign.scratch.write("password", PASSWORD);
    let campaign = campaign
        .args([always_crashes])
        .env(
            "AFL_CUSTOM_MUTATOR_LIBRARY",
            library("plugins/faulty.c", &["fuzz_send"]),
        )
        .env("AFL_CUSTOM_MUTATOR_LATE_SEND", "1");
    campaign.run().expect_code(1).expect_text("in fuzz_send");
    assert_eq!(crashes(&campaign).len(), 1);
}

#[test]
fn workers_whose_library_keeps_failing_are_restarted_and_then_given_up() {
    let check = |fault, message| {
        let campaign = with_fault("fuzz", fault);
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
            .env("AFL_CUSTOM_MUTATOR_LATE_SEND", late);
        campaign
            .run()
            .expect_code(1)
            .expect_text("hung in fuzz_send");
    }
}
