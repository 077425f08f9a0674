//! Each hook has its effect, in a C library and in a Python module.

use super::*;

/// Only the mutator works, and in the end it offers `word`.
fn offering(campaign: Campaign, word: &str) -> Campaign {
    let campaign = campaign.seed("seed", "seed").flags(["-E", "300"]);
    campaign.env(ONLY, "1").env("WORD", word).until_crash()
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

#[track_caller]
fn fuzz_one_entry_with_the_mutator_alone(campaign: &Campaign) {
    let campaign = campaign.clone().env(ONLY, "1").env(ONE_ENTRY, "1");
    campaign.run().expect_success();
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
        fuzz_one_entry_with_the_mutator_alone(&campaign);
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
            fuzz_one_entry_with_the_mutator_alone(&campaign);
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
        fuzz_one_entry_with_the_mutator_alone(&campaign);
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
