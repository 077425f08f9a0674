//! Flags and variables have their effect on a real campaign.
//!
//! Those for resuming, sharing, launchers, dictionaries and mutators are tested with their topics.

mod common;

use std::collections::BTreeMap;
use std::fs;
use std::ops::Deref;
use std::path::PathBuf;

use common::*;
use nix::sched::{CpuSet, sched_getaffinity};
use nix::sys::signal::Signal;
use nix::unistd::Pid;

fn campaign(source: &str, flags: &str) -> Campaign {
    Campaign::new(build(source, Toolchain::Afl440)).flags(flags.split_whitespace())
}

fn witness(flags: &str) -> Campaign {
    campaign("options/witness.c", flags)
}

/// What a campaign left, kept until this is dropped.
struct Results {
    instance: Instance,
    _scratch: Scratch,
}

impl Deref for Results {
    type Target = Instance;

    fn deref(&self) -> &Instance {
        &self.instance
    }
}

#[track_caller]
fn finish(campaign: &Campaign) -> Results {
    campaign.run().expect_success();
    Results {
        instance: campaign.instance(),
        _scratch: campaign.scratch.clone(),
    }
}

/// Every input that the witness was given, in order.
#[track_caller]
fn inputs(campaign: &Campaign) -> Vec<Vec<u8>> {
    finish(&campaign.clone().env("WITNESS_INPUTS", "inputs"));
    let log = fs::read_to_string(campaign.scratch.path("inputs")).unwrap();
    let byte = |pair| u8::from_str_radix(str::from_utf8(pair).unwrap(), 16).unwrap();
    log.lines()
        .map(|line| line.as_bytes().chunks(2).map(byte).collect())
        .collect()
}

/// What the witness saw of its surroundings.
#[track_caller]
fn facts(campaign: Campaign) -> BTreeMap<String, String> {
    finish(
        &campaign
            .clone()
            .flags(["-E", "20"])
            .env("WITNESS_FACTS", "facts"),
    );
    let text = fs::read_to_string(campaign.scratch.path("facts")).unwrap();
    let pairs = text.lines().filter_map(|line| line.split_once('='));
    pairs
        .map(|(name, value)| (name.into(), value.into()))
        .collect()
}

fn names(files: Vec<PathBuf>) -> Vec<String> {
    files
        .iter()
        .map(|file| file.file_name().unwrap().to_str().unwrap().into())
        .collect()
}

/// The runs of each stage, in the whole campaign.
#[track_caller]
fn stage_runs(campaign: Campaign) -> impl Fn(&str) -> u64 {
    let stages = last_status(campaign)["stages"].as_array().unwrap().clone();
    move |name| {
        let stage = stages.iter().find(|stage| stage["name"] == name);
        stage.map_or(0, |stage| stage["runs"].as_u64().unwrap())
    }
}

#[track_caller]
fn last_status(campaign: Campaign) -> serde_json::Value {
    let text = fs::read(finish(&campaign).path("rfuzz_status.json")).unwrap();
    serde_json::from_slice(&text).unwrap()
}

mod target {
    use super::*;

    #[test]
    fn n_fuzzes_a_program_without_instrumentation() {
        let campaign = Campaign::unseeded(build("program.c", Toolchain::Gcc)).seed("near", "Fa");
        campaign.run().expect_code(1);
        let instance = finish(&campaign.clone().flags(["-n"]).until_crash());
        campaign.expect_crashes_replay();
        assert_eq!(instance.queue().len(), 1);
    }

    #[test]
    fn the_input_file_follows_f_e_and_their_variables() {
        assert!(facts(witness("-N -e png").args(["@@"]))["input"].ends_with(".png"));
        assert!(facts(witness("-f chosen").args(["@@"]))["input"].ends_with("chosen"));
        assert!(inputs(&witness("-f chosen -E 20").args(["chosen"])).contains(&b"seed".to_vec()));
        assert!(
            facts(
                witness("")
                    .args(["FILE"])
                    .env("AFL_INPUT_PLACEHOLDER", "FILE")
            )["input"]
                .starts_with('/')
        );

        let elsewhere = Scratch::new();
        let input = &facts(witness("").args(["@@"]).env("AFL_TMPDIR", elsewhere.root()))["input"];
        assert!(
            input.starts_with(elsewhere.root().to_str().unwrap()),
            "{input}"
        );
    }

    #[test]
    fn e_also_names_the_saved_inputs() {
        let instance = finish(&campaign("program.c", "-e png").until_crash());
        let found = [&instance.queue()[1..], &instance.crashes()].concat();
        assert!(names(found).iter().all(|name| name.ends_with(".png")));
    }

    #[test]
    fn m_limits_the_address_space() {
        assert_eq!(
            facts(witness("-m 1G --no-accel"))["memory"],
            (1 << 30).to_string()
        );
        // The accelerator's own memory is not the target's.
        let megabytes = facts(witness("-m 1G"))["memory"].parse::<u64>().unwrap() >> 20;
        assert!((1024..1100).contains(&megabytes), "{megabytes}");
        assert_eq!(facts(witness("-m none"))["memory"], "-1");
    }

    #[test]
    fn b_binds_the_target_to_that_core() {
        let allowed = sched_getaffinity(Pid::this()).unwrap();
        let cores: Vec<usize> = (0..CpuSet::count())
            .filter(|&core| allowed.is_set(core).unwrap())
            .collect();
        let last = cores.last().unwrap().to_string();
        let bound = facts(witness(&format!("-b {last}")));
        assert_eq!((&*bound["cores"], &bound["core"]), ("1", &last));
        assert_eq!(
            facts(witness("").env("AFL_NO_AFFINITY", "1"))["cores"],
            cores.len().to_string()
        );
        witness("-b 99999")
            .run()
            .expect_code(1)
            .expect_text("99999");
    }

    #[test]
    fn variables_reach_the_targets_environment() {
        let campaign = witness("")
            .env("AFL_TARGET_ENV", "ONE=1 TWO='two words'")
            .env("AFL_PRELOAD", "libm.so.6");
        let seen = facts(campaign);
        assert_eq!((&*seen["ONE"], &*seen["TWO"]), ("1", "two words"));
        assert!(seen["LD_PRELOAD"].contains("libm.so.6"));
    }

    #[test]
    fn only_debug_child_shows_the_targets_output() {
        witness("-E 20")
            .env("AFL_DEBUG_CHILD", "1")
            .run()
            .expect_success()
            .expect_text("the witness speaks");
        assert!(
            !witness("-E 20")
                .run()
                .expect_success()
                .text()
                .contains("the witness speaks")
        );
    }

    #[test]
    fn crash_exitcode_makes_an_exit_a_crash() {
        let instance = finish(
            &campaign("sound.c", "")
                .env("AFL_CRASH_EXITCODE", "1")
                .until_crash(),
        );
        assert!(names(instance.crashes())[0].contains(",sig:00,"));
    }

    #[test]
    fn no_forkserver_and_no_accel_still_find_the_crash() {
        for campaign in [
            campaign("program.c", "").env("AFL_NO_FORKSRV", "1"),
            campaign("program.c", "").env("RFUZZ_NO_ACCEL", "1"),
            campaign("persistent.c", "--no-accel"),
        ] {
            let status = last_status(campaign.clone().seed("near", "Fa").until_crash());
            assert_eq!(status["target"]["accelerator"], "off");
            campaign.expect_crashes_replay();
        }
    }

    #[test]
    fn w_catches_what_only_the_sanitizer_build_sees() {
        let sanitized = Build::new("overflow.c", Toolchain::Afl440).asan().finish();
        for trigger in ["simplify_trace", "unique_trace", "coverage_increase"] {
            let campaign = campaign("sound.c", "-w")
                .flags([&sanitized])
                .seed("near", "Fa");
            let instance = finish(
                &campaign
                    .clone()
                    .env("AFL_SAN_ABSTRACTION", trigger)
                    .until_crash(),
            );

            assert!(
                Campaign::new(&sanitized)
                    .replay(&instance.crashes()[0])
                    .crashed()
            );
        }
    }
}

mod timeouts {
    use super::*;

    /// A campaign that soon meets inputs which take `stall` milliseconds.
    fn stalling(stall: &str, flags: &str) -> Campaign {
        witness(flags)
            .seed("near", "Fa")
            .env("WITNESS_STALL", stall)
    }

    #[test]
    fn t_is_the_timeout_and_with_a_plus_only_its_ceiling() {
        let timeout = |campaign: Campaign| {
            finish(&campaign.seed("other", "\0\0"))
                .stats()
                .count("exec_timeout")
        };
        assert_eq!(timeout(witness("-t 90000 -E 50")), 90_000);
        assert!(timeout(witness("-t 90000+ -E 50")) < 90_000);
    }

    #[test]
    fn a_ceiling_admits_seeds_slower_than_the_automatic_limit() {
        let campaign = witness("-t 90000+ -E 1")
            .env("WITNESS_DELAY", "1100")
            .env("AFL_NO_STARTUP_CALIBRATION", "1");
        assert!((1100..90_000).contains(&finish(&campaign).stats().count("exec_timeout")));
    }

    #[test]
    fn keep_timeouts_queues_an_input_that_ends_within_hang_tmout() {
        // Slower than the default hang timeout, in the loop that would not queue it by itself.
        let campaign = stalling("1200", "-t 200 --classic")
            .env("AFL_KEEP_TIMEOUTS", "1")
            .env("AFL_HANG_TMOUT", "60000");
        let is_queued = || {
            names(campaign.instance().queue())
                .iter()
                .any(|name| name.contains(",+tout"))
        };
        campaign.spawn().wait_until("a slow entry", is_queued);
        assert!(campaign.instance().hangs().is_empty());
    }

    #[test]
    fn ignore_timeouts_saves_none_and_kill_signal_ends_them() {
        let campaign = stalling("3600000", "-t 200").env("AFL_IGNORE_TIMEOUTS", "1");
        let campaign = campaign
            .env("AFL_KILL_SIGNAL", "SIGUSR2")
            .env("AFL_FUZZER_STATS_UPDATE_INTERVAL", "1");
        let instance = campaign.instance();
        let mut fuzzer = campaign.spawn();
        fuzzer.wait_until("the signal", || {
            campaign.scratch.path("got-sigusr2").exists()
        });
        fuzzer.wait_until("a timeout", || {
            instance
                .try_stats()
                .is_some_and(|it| it.count("total_tmout") > 0)
        });
        fuzzer.stop(Signal::SIGTERM).expect_success();
        assert!(instance.hangs().is_empty() && instance.crashes().is_empty());
    }

    #[test]
    fn forksrv_init_tmout_bounds_the_wait_for_a_silent_target() {
        let campaign = Campaign::new("/bin/sleep")
            .args(["3600"])
            .flags(["-t", "3600000"]);
        let campaign = campaign
            .env("AFL_SKIP_BIN_CHECK", "1")
            .env("AFL_FORKSRV_INIT_TMOUT", "200");
        campaign.run().expect_code(1).expect_text("within 200 ms");
    }
}

mod search {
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
    fn s_decides_the_inputs() {
        let queue = |seed| {
            finish(&campaign("sound.c", "-E 400 -t 60000 -s").flags([seed])).contents("queue")
        };
        assert_eq!(queue("7"), queue("7"));
        assert_ne!(queue("7"), queue("8"));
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
    fn disable_trim_keeps_a_seed_whole() {
        let seed_len = |variable| {
            let target = build("options/straight.c", Toolchain::Afl440);
            let campaign = Campaign::unseeded(target)
                .seed("long", [b'x'; 500])
                .flags(["-E", "300"]);
            finish(&campaign.env("AFL_DISABLE_TRIM", variable)).contents("queue")[0].len()
        };
        assert_eq!(seed_len("1"), 500);
        assert!(seed_len("") < 500);
    }

    #[test]
    fn fast_cal_and_no_startup_calibration_run_a_seed_less_often() {
        let runs = |variable| {
            let inputs = inputs(&witness("-E 30 --no-accel --classic").env(variable, "1"));
            inputs.iter().take_while(|input| *input == b"seed").count()
        };
        let counts = [
            "AFL_NO_STARTUP_CALIBRATION",
            "AFL_FAST_CAL",
            "AFL_SKIP_CPUFREQ",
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
}

mod limits {
    use super::*;

    #[test]
    fn capital_e_is_obeyed_in_every_stage() {
        let cmplog = build("options/witness.c", Toolchain::CmpLog440);
        // In turn: the dry run, trimming, colouring, bit flips, arithmetic and havoc.
        for (limit, flags) in [
            (5, ""),
            (20, ""),
            (40, "-l3"),
            (100, "--classic"),
            (700, "-D"),
            (500, "-d"),
        ] {
            let campaign =
                witness(&format!("-E {limit} -t 60000 {flags}")).seed("long", [b'x'; 3000]);
            let campaign = campaign.flags(["-c"]).flags([&cmplog]);
            let (real, counted) = (
                inputs(&campaign).len() as u64,
                campaign.instance().stats().count("execs_done"),
            );
            assert!(
                (limit..limit + 10).contains(&real),
                "{real} runs under -E {limit} {flags}"
            );
            assert_eq!(counted, real, "-E {limit} {flags}");
        }
    }

    #[test]
    fn capital_v_is_obeyed_in_stages_that_would_take_minutes() {
        let slow = |flags| {
            witness(flags)
                .flags(["-V", "1", "-t", "60000"])
                .env("WITNESS_INPUTS", "inputs")
        };
        let many_seeds = (0..500).fold(slow(""), |all, n| all.seed(n.to_string(), n.to_string()));
        let long_seed = |flags| {
            slow(flags)
                .seed("seed", [b'x'; 4000])
                .env("AFL_FAST_CAL", "1")
        };
        let campaigns = [
            many_seeds,
            long_seed(""),
            long_seed("-D").env("AFL_DISABLE_TRIM", "1"),
            long_seed("-d").env("AFL_DISABLE_TRIM", "1"),
        ];
        let fuzzers = campaigns
            .clone()
            .map(|campaign| campaign.env("WITNESS_DELAY", "100").spawn());
        for (fuzzer, campaign) in fuzzers.into_iter().zip(campaigns) {
            fuzzer.wait().expect_success();
            // A loaded machine can only lower this count.
            let runs = fs::read_to_string(campaign.scratch.path("inputs"))
                .unwrap_or_default()
                .lines()
                .count();
            assert!(runs <= 20, "{runs} runs of 100 ms in one second");
        }
    }

    #[test]
    fn exit_on_time_needs_no_first_find() {
        let instance = finish(&campaign("options/straight.c", "").env("AFL_EXIT_ON_TIME", "1"));
        assert!(instance.stats().count("run_time") >= 1);
    }

    #[test]
    fn bench_just_one_fuzzes_a_single_entry() {
        let instance = finish(&campaign("sound.c", "").env("AFL_BENCH_JUST_ONE", "1"));
        let found = names(instance.queue()).split_off(1);
        assert!(
            !found.is_empty() && found.iter().all(|name| name.contains("src:000000")),
            "{found:?}"
        );
    }

    #[test]
    fn exit_on_seed_issues_makes_a_crashing_seed_an_error() {
        let campaign = campaign("program.c", "-E 50").seed("faulty", FAULTY_INPUT);
        campaign
            .clone()
            .env("AFL_EXIT_ON_SEED_ISSUES", "1")
            .run()
            .expect_code(1)
            .expect_text("faulty");
        finish(&campaign);
    }
}

mod reports {
    use super::*;

    #[test]
    fn capital_t_names_the_campaign() {
        assert_eq!(
            finish(&campaign("sound.c", "-E 20 -T nightly"))
                .stats()
                .text("afl_banner"),
            "nightly"
        );
    }

    #[test]
    fn capital_i_runs_once_the_crash_is_on_disk() {
        let campaign = campaign("program.c", "-I")
            .flags(["ls out/default/crashes > new && mv new told"])
            .until_crash();
        let crash = &names(finish(&campaign).crashes())[0];
        let told = wait_for("the command", || {
            fs::read_to_string(campaign.scratch.path("told")).ok()
        });
        assert!(told.contains(crash));
    }

    #[test]
    fn sha1_filenames_names_finds_by_their_content() {
        let instance = finish(
            &campaign("program.c", "")
                .env("AFL_SHA1_FILENAMES", "1")
                .until_crash(),
        );
        let digest = sha1_smol::Sha1::from(&instance.contents("crashes")[0])
            .digest()
            .to_string();
        assert_eq!(names(instance.crashes()), [digest]);
    }

    #[test]
    fn only_force_ui_draws_on_a_file_and_no_ui_overrules_it() {
        let start = |force, refuse| {
            let campaign = witness("").env("WITNESS_DELAY", "20");
            let campaign = campaign.env("AFL_FORCE_UI", force).env("AFL_NO_UI", refuse);
            (campaign.spawn(), campaign)
        };
        let draws =
            [start("", ""), start("1", ""), start("1", "1")].map(|(mut fuzzer, _campaign)| {
                fuzzer.wait_for_text("last find");
                fuzzer.text().contains('─')
            });
        assert_eq!(draws, [false, true, false]);
    }

    #[test]
    fn fuzzer_setup_records_the_variables_in_force() {
        let instance = finish(&campaign("sound.c", "-E 20").env("AFL_FAST_CAL", "1"));
        assert!(
            fs::read_to_string(instance.path("fuzzer_setup"))
                .unwrap()
                .contains("\nAFL_FAST_CAL=1\n")
        );
    }
}
