//! Options that steer the search.

use super::*;

#[test]
fn g_and_capital_g_bound_every_generated_input() {
    for flags in ["", "-D", "--classic", "--classic -d"] {
        let campaign = witness(&format!("-g 3 -G 6 -E 1200 -x dict {flags}"));
        campaign.scratch.write("dict", "\"token\"\n");
        let inputs = inputs(&campaign);
        let stray = inputs.iter().find(|input| !(3..=6).contains(&input.len()));
        assert_eq!(stray, None, "{flags}");
        assert!(inputs.len() > 1000);
    }
}

#[test]
fn a_seed_longer_than_capital_g_gets_no_deterministic_steps() {
    let campaign = witness("-G 3 -D -E 100 --without trim");
    let inputs = inputs(&campaign);
    let stray = |input: &&Vec<u8>| input.len() > 3 && *input != b"seed";
    assert_eq!(inputs.iter().find(stray), None);
}

#[test]
fn only_ascii_lets_no_other_byte_reach_the_target() {
    let is_text = |input: &Vec<u8>| {
        input
            .iter()
            .all(|byte| matches!(byte, b' '..=b'~' | b'\t'..=b'\r'))
    };
    for flags in ["", "-D"] {
        let inputs = inputs(&witness(&format!("--only-ascii -E 1200 {flags}")));
        assert_eq!(inputs.iter().find(|input| !is_text(input)), None, "{flags}");
    }
    // A tab could be a length, which the search for size fields would raise.
    let binary = witness("--only-ascii -a binary -E 100 --without trim");
    let binary = inputs(&binary.seed("seed", "\tsome longer text"));
    assert!(binary.iter().all(is_text));
    assert!(!inputs(&witness("-E 300")).iter().all(is_text));
}

#[test]
fn capital_c_queues_only_crashes_and_needs_one_to_start() {
    let target = build("program.c", Toolchain::Afl440);
    let campaign = Campaign::unseeded(&target)
        .seed("crash", FAULTY_INPUT)
        .flags(["-C", "-E", "400"]);
    let queue = finish(&campaign).queue();
    assert!(queue.len() > 1);
    assert!(queue.iter().all(|entry| campaign.replay(entry).crashed()));
    Campaign::new(target)
        .flags(["-C"])
        .run()
        .expect_code(1)
        .expect_text("crash");
}

#[test]
fn capital_b_hides_the_coverage_in_a_saved_bitmap() {
    let earlier = campaign("sound.c", "-s 1 -E 500");
    let found = finish(&earlier).queue().len();
    let later =
        campaign("sound.c", "-s 1 -E 200 -B").flags([earlier.instance().path("fuzz_bitmap")]);
    let without = finish(&campaign("sound.c", "-s 1 -E 200")).queue().len();
    assert!(found > 5 && finish(&later).queue().len() < without / 2);
    campaign("sound.c", "-B missing")
        .run()
        .expect_code(1)
        .expect_text("missing");
}

#[test]
fn a_stop_in_the_dry_run_leaves_a_bitmap_of_the_seeds_that_ran() {
    let instance = finish(&campaign("sound.c", "-E 1").seed("second", "another"));
    let bitmap = fs::read(instance.path("fuzz_bitmap")).unwrap();
    assert!(bitmap.iter().any(|&byte| byte != 0xff));
}

#[test]
fn l_r_colours_letters_with_any_byte() {
    const SEED: &[u8] = b"lettersandletters";
    let keeps_letters = |level| {
        let flags = format!("-c0 {level} -s1 -E 30 --no-accel --without trim,checksums");
        let campaign = Campaign::unseeded(build("options/witness.c", Toolchain::CmpLog440))
            .seed("seed", SEED)
            .flags(flags.split(' '));
        let inputs = inputs(&campaign);
        let is_coloured = |input: &&Vec<u8>| input.len() == SEED.len() && *input != SEED;
        let coloured = inputs.iter().find(is_coloured).unwrap();
        coloured.iter().all(u8::is_ascii_lowercase)
    };
    assert_eq!(["-l2", "-l2R"].map(keeps_letters), [true, false]);
}

#[test]
fn d_and_capital_d_and_no_arith_choose_the_deterministic_stages() {
    let all = stage_runs(campaign("sound.c", "-D -E 600"));
    assert!(all("flip1") > 0 && all("arith8") > 0);
    let no_arithmetic = stage_runs(campaign("sound.c", "-D -E 600").env("AFL_NO_ARITH", "1"));
    assert!(no_arithmetic("arith8") == 0 && no_arithmetic("int8") > 0);
    for flags in ["-d", "-z", "--classic -d"] {
        let none = stage_runs(campaign("sound.c", "-E 300").flags(flags.split(' ')));
        assert!(none("flip1") == 0 && none("havoc") > 0, "{flags}");
    }
}

#[test]
fn u_starts_the_splice_stage_at_once() {
    let campaign = campaign("options/straight.c", "-u -d").env("AFL_BENCH_JUST_ONE", "1");
    assert!(stage_runs(campaign.seed("a", "one input").seed("b", "and another"))("splice") > 0);
}

#[test]
fn p_and_capital_p_set_the_schedule_and_the_focus() {
    let progress = &last_status(campaign("sound.c", "-p rare -P exploit -E 200"))["progress"];
    assert_eq!(
        (&progress["schedule"], &progress["focus"]),
        (&"rare".into(), &"exploit".into())
    );
}

#[test]
fn capital_p_with_seconds_exploits_after_that_long_without_a_find() {
    // Under -s and -E a run counts as 20 µs.
    let focus = |runs| {
        let target = build("puzzles/magic64.c", Toolchain::Afl440);
        let campaign = Campaign::new(target).flags(["-P1", "-s1", runs]);
        last_status(campaign)["progress"]["focus"].clone()
    };
    assert_eq!(["-E1000", "-E70000"].map(focus), ["explore", "exploit"]);
}

#[test]
fn cycle_schedules_moves_on_from_the_chosen_one() {
    let campaign = campaign("options/straight.c", "-p fast").env("AFL_CYCLE_SCHEDULES", "1");
    let has_moved = || {
        let status = campaign.instance().try_status().unwrap_or_default();
        ["coe", "lin", "quad", "rare"]
            .iter()
            .any(|name| status["progress"]["schedule"] == *name)
    };
    campaign.spawn().wait_until("another schedule", has_moved);
}

#[test]
fn capital_z_begins_with_the_first_entry() {
    for seed in ["1", "2", "3", "4"] {
        let campaign = campaign("sound.c", "-Z -s")
            .flags([seed])
            .env("AFL_BENCH_JUST_ONE", "1");
        // Each of these has an edge of its own, so all are favoured.
        let campaign = campaign
            .seed("a", "\0")
            .seed("b", [0xff])
            .seed("c", "Fa")
            .seed("d", "FU");
        assert_eq!(finish(&campaign).stats().count("cur_item"), 0);
    }
}

#[test]
fn a_changes_the_mutations() {
    let inputs = |kind| inputs(&witness("--no-accel -s 1 -E 200 -t 60000 -a").flags([kind]));
    assert_ne!(inputs("text"), inputs("binary"));
}

#[test]
fn the_shares_of_capital_m_divide_the_deterministic_stages() {
    let flips = ["default:1/2", "default:2/2"].map(|role| {
        stage_runs(campaign("options/straight.c", "-D -E 100 -M").flags([role]))("flip1")
    });
    assert!((flips[0] > 0) != (flips[1] > 0), "{flips:?}");
}

#[test]
fn max_det_extras_thins_out_a_long_dictionary() {
    let overwrites = |most| {
        let campaign =
            campaign("options/straight.c", "-D -x dict -E 1500").env("AFL_NO_ARITH", "1");
        campaign.scratch.write(
            "dict",
            (100..160).map(|n| format!("\"{n}\"\n")).collect::<String>(),
        );
        stage_runs(campaign.env("AFL_MAX_DET_EXTRAS", most))("ext_UO")
    };
    assert!(overwrites("5") * 2 < overwrites(""));
}

#[test]
fn no_autodict_declines_the_targets_tokens() {
    let tries_a_token = |declines| {
        let mut campaign = Campaign::new(build("options/keyword.c", Toolchain::AflLto));
        if declines {
            campaign = campaign.env("AFL_NO_AUTODICT", "1");
        }
        let flags = "-D -E 500 --without binary-tokens".split(' ');
        stage_runs(campaign.flags(flags).env("AFL_NO_ARITH", "1"))("ext_UI") > 0
    };
    assert_eq!([false, true].map(tries_a_token), [true, false]);
}

#[test]
fn c_minus_and_cmplog_only_new_leave_a_seeds_compares_alone() {
    let solves = |flags: [&str; 2], only_new| {
        let campaign = Campaign::new(build("options/keyword.c", Toolchain::CmpLog440)).flags(flags);
        let campaign = campaign.flags(["--without", "library-compares"]);
        let runs = stage_runs(
            campaign
                .env("AFL_BENCH_JUST_ONE", "1")
                .env("AFL_CMPLOG_ONLY_NEW", only_new),
        );
        runs("colorization") + runs("its") > 0
    };
    assert!(solves(["-c", "0"], ""));
    assert!(!solves(["-c", "0"], "1") && !solves(["-c0", "-c-"], ""));
}

#[test]
fn shuffle_queue_reorders_the_seeds() {
    let in_order = |variable| {
        let campaign = campaign("sound.c", "-E 1").env("AFL_SHUFFLE_QUEUE", variable);
        let campaign = (10..40).fold(campaign, |all, n| all.seed(n.to_string(), n.to_string()));
        finish(&campaign).contents("queue").is_sorted()
    };
    assert_eq!([in_order(""), in_order("1")], [true, false]);
}

#[test]
fn disable_trim_keeps_a_seed_whole() {
    let seed_len = |variable| {
        let target = build("options/straight.c", Toolchain::Afl440);
        let campaign = Campaign::unseeded(target)
            .seed("long", [b'x'; 500])
            // With a seed, runs and not time decide when trimming is due.
            .flags(["-E", "300", "-s", "1"]);
        finish(&campaign.env("AFL_DISABLE_TRIM", variable)).contents("queue")[0].len()
    };
    assert_eq!(seed_len("1"), 500);
    assert!(seed_len("") < 500);
}

#[test]
fn fast_cal_and_no_startup_calibration_run_a_seed_less_often() {
    let runs = |(variable, value)| {
        let inputs = inputs(&witness("-E 30 --no-accel --classic").env(variable, value));
        inputs.iter().take_while(|input| *input == b"seed").count()
    };
    let counts = [
        ("AFL_NO_STARTUP_CALIBRATION", "1"),
        ("AFL_FAST_CAL", "1"),
        ("AFL_FAST_CAL", ""),
    ]
    .map(runs);
    assert!(counts[0] < counts[1] && counts[1] < counts[2], "{counts:?}");
}

#[test]
fn injection_markers_join_the_dictionary() {
    let inputs = inputs(
        &witness("-D -E 1200")
            .env("AFL_NO_ARITH", "1")
            .env("AFL_LLVM_INJECTIONS_LDAP", "1"),
    );
    assert!(
        inputs
            .iter()
            .any(|input| memchr::memmem::find(input, b"*)(1=*))(|").is_some())
    );
}

#[test]
fn no_warn_instability_silences_only_the_warning() {
    let warnings = |variable| {
        let campaign = witness("-E 200")
            .env("WITNESS_NOISY", "1")
            .env("AFL_NO_WARN_INSTABILITY", variable);
        let campaign = (0..8).fold(campaign, |all, len| {
            all.seed(len.to_string(), vec![0; len + 1])
        });
        let text = campaign.run().expect_success().text();
        assert!(campaign.instance().stats().number("stability") < 100.0);
        text.matches("[!]").count()
    };
    assert!(warnings("1") < warnings(""));
}

#[test]
fn disable_redundant_never_fuzzes_an_entry_that_is_not_favoured() {
    let pending = |variable| {
        // The two seeds differ only in hit counts, and the bitmap leaves nothing to find.
        let campaign =
            campaign("sound.c", "-Z -B seen -s 1 -E 2000 -t 60000").seed("long", "seedseedseed");
        campaign.scratch.write("seen", [0; 64]);
        finish(&campaign.env("AFL_DISABLE_REDUNDANT", variable))
            .stats()
            .count("pending_total")
    };
    assert_eq!([pending(""), pending("1")], [0, 1]);
}

#[test]
fn force_fastresume_skips_the_dry_run_on_a_changed_target() {
    let changed = Build::new("sound.c", Toolchain::Afl440)
        .flags(["-s"])
        .finish();
    let runs_the_queue_again = |variable| {
        let first = campaign("sound.c", "-E 100");
        let before = stage_runs(first.clone())("dry_run");
        let resumed = Campaign::new(&changed).input("-").flags(["-E", "100"]);
        fs::rename(first.out(), resumed.out()).unwrap();
        stage_runs(resumed.env("AFL_FORCE_FASTRESUME", variable))("dry_run") > before
    };
    assert_eq!(["", "1"].map(runs_the_queue_again), [true, false]);
}
