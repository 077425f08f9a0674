//! Programs and services made for afl-fuzz work with rfuzz, linked under that name.

mod common;

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::Command;

use common::*;
use nix::sys::signal::Signal;

/// A folder with `afl-fuzz` linked to rfuzz, and seeds in `in`.
struct Site(Campaign);

impl Site {
    fn new(target: impl AsRef<Path>) -> Self {
        let campaign = Campaign::new(&target);
        symlink(RFUZZ, campaign.scratch.path("afl-fuzz")).unwrap();
        symlink(target, campaign.scratch.path("target")).unwrap();
        campaign.scratch.write("afl++.dict", "\"one\"\n");
        campaign.scratch.write("target.dict", "two=\"t\\x00o\"\n");
        Self(campaign)
    }

    /// `variables` holds `NAME=value`, or a bare name for `AFL_NAME=1`.
    fn afl_fuzz(&self, variables: &str, args: &str) -> Command {
        let mut fuzzer = command(self.0.scratch.path("afl-fuzz"));
        fuzzer
            .current_dir(self.0.scratch.root())
            .args(args.split_whitespace());
        for variable in variables.split_whitespace() {
            match variable.split_once('=') {
                Some((name, value)) => fuzzer.env(name, value),
                None => fuzzer.env(format!("AFL_{variable}"), "1"),
            };
        }
        fuzzer
    }
}

/// The value after `label :` in afl-whatsup's summary.
#[track_caller]
fn summary_line<'a>(report: &'a Finished, label: &str) -> &'a str {
    let mut lines = report
        .stdout
        .lines()
        .filter_map(|line| line.split_once(" : "));
    let found = lines.find(|(name, _)| name.trim() == label);
    found.unwrap_or_else(|| panic!("no {label}\n{report}")).1
}

#[test]
fn both_versions_of_afl_whatsup_read_a_live_and_a_finished_campaign() {
    let campaign = Campaign::new(build("program.c", Toolchain::Afl440)).seed("crash", FAULTY_INPUT);
    let campaign = campaign.flags(["-T", "a\"$(touch hit)`touch hit`\ntouch hit"]);
    let mut fuzzers =
        [["-M", "main"], ["-S", "second"]].map(|role| campaign.clone().flags(role).spawn());
    for (fuzzer, name) in fuzzers.iter_mut().zip(["main", "second"]) {
        let stats = || campaign.instance_named(name).try_stats();
        fuzzer.wait_until("statistics", || {
            stats().is_some_and(|it| it.count("saved_crashes") > 0)
        });
    }
    let whatsup = |afl: Afl, flags: &[&str]| {
        let report = run(afl
            .command("afl-whatsup")
            .env("TERM", "xterm")
            .args(flags)
            .arg(campaign.out()));
        // 4.04c upsets some versions of tput by itself.
        assert!(
            report.stderr.lines().all(|line| line.starts_with("tput:")),
            "{report}"
        );
        report.expect_success()
    };
    for afl in [Afl::V404, Afl::V440] {
        assert_eq!(summary_line(&whatsup(afl, &[]), "Fuzzers alive"), "2");
    }

    for fuzzer in fuzzers {
        fuzzer.stop(Signal::SIGTERM).expect_success();
    }
    let crashes = ["main", "second"].map(|name| campaign.instance_named(name).crashes().len());
    for afl in [Afl::V404, Afl::V440] {
        let report = whatsup(afl, &["-d"]);
        assert!(summary_line(&report, "Dead or remote").starts_with("2 "));
        assert_eq!(
            summary_line(&report, "Crashes saved"),
            (crashes[0] + crashes[1]).to_string()
        );
    }
    assert!(!campaign.out().join("hit").exists());
}

#[test]
fn both_versions_of_afl_plot_draw_even_a_short_run() {
    let campaign =
        Campaign::new(build("program.c", Toolchain::Afl440)).flags(["-V", "2", "-T", "plotted"]);
    campaign.run().expect_success();
    for afl in [Afl::V404, Afl::V440] {
        let graphs = campaign.scratch.path(format!("{afl:?}"));
        run(afl
            .command("afl-plot")
            .arg(campaign.instance().0)
            .arg(&graphs))
        .expect_success();
        for graph in ["edges", "exec_speed", "high_freq", "low_freq"] {
            assert!(
                fs::read(graphs.join(graph).with_extension("png"))
                    .unwrap()
                    .starts_with(b"\x89PNG")
            );
        }
        assert!(
            fs::read_to_string(graphs.join("index.html"))
                .unwrap()
                .contains("plotted")
        );
    }
}

#[test]
fn both_versions_of_afl_cmin_read_our_queue_and_keep_its_edges() {
    let target = build("sound.c", Toolchain::Afl404);
    let campaign = Campaign::new(&target).flags(["-E", "1000"]);
    campaign.run().expect_success();
    let queue = campaign.instance().path("queue");
    // afl-showmap creates no file under /dev.
    let scratch = Scratch::on_disk();
    for afl in [Afl::V404, Afl::V440] {
        let tool = |tool, input: &Path, flags: &[&str], output: PathBuf| {
            let mut command = afl.command(tool);
            command
                .current_dir(campaign.scratch.root())
                .env("AFL_ALLOW_TMP", "1")
                .args(flags);
            run(command
                .arg("-i")
                .arg(input)
                .arg("-o")
                .arg(&output)
                .arg("--")
                .arg(&target))
            .expect_success();
            output
        };
        let edges = |corpus: &Path| {
            let map = tool("afl-showmap", corpus, &["-C", "-e"], scratch.path("map"));
            let text = fs::read_to_string(map).unwrap();
            text.lines()
                .map(|line| line[..6].to_owned())
                .collect::<BTreeSet<_>>()
        };
        let kept = tool("afl-cmin", &queue, &[], scratch.path(format!("{afl:?}")));
        assert!((1..=files_in(&queue).len()).contains(&files_in(&kept).len()));
        assert_eq!(edges(&kept), edges(&queue));
    }
}

#[test]
fn py_afl_fuzz_finds_an_exception_with_and_without_its_loop() {
    for mode in ["fork", "loop"] {
        let site = Site::new(testbin("options/planted.py"));
        let root = site.0.scratch.root();
        let mut fuzzer = command(python_tool("py-afl-fuzz"));
        fuzzer
            .current_dir(root)
            .env("PATH", format!("{}:/usr/bin:/bin", root.display()));
        fuzzer
            .env("AFL_BENCH_UNTIL_CRASH", "1")
            .args(["-i", "in", "-o", "out", "--"]);
        let finished =
            run(fuzzer.arg(python_tool("python")).args(["target", mode])).expect_success();
        assert!(!finished.text().contains("unknown"), "{finished}");

        let instance = site.0.instance();
        assert!(instance.stats().0.contains_key("rfuzz_version"));
        assert!(name_of(&instance.crashes()[0]).contains(",sig:10,"));
        assert!(matches!(
            instance.contents("crashes")[0][..],
            [0x40..=0x4f, 0x50..=0x5f, ..]
        ));
    }
}

#[test]
fn cargo_afl_fuzz_drives_us_with_its_c0() {
    let site = Site::new(build("panics.rs", Toolchain::CargoAfl));
    // cargo-afl runs only the afl-fuzz in its own data directory, so it gets a private one.
    let real = Afl::V440.prefix();
    let data_home = site.0.scratch.path("data");
    let prefix = data_home.join(real.strip_prefix(real.ancestors().nth(4).unwrap()).unwrap());
    fs::create_dir_all(prefix.join("bin")).unwrap();
    symlink(RFUZZ, prefix.join("bin/afl-fuzz")).unwrap();
    symlink(
        real.with_file_name("afl-llvm"),
        prefix.with_file_name("afl-llvm"),
    )
    .unwrap();
    let cargo_afl = |args: &str| {
        let mut cargo = command("cargo");
        cargo
            .current_dir(site.0.scratch.root())
            .env("XDG_DATA_HOME", &data_home);
        cargo.envs([
            ("AFL_BENCH_UNTIL_CRASH", "1"),
            ("AFL_NO_CRASH_README", "1"),
            ("AFL_NO_UI", "1"),
        ]);
        run(cargo.arg("afl").args(args.split(' ')))
    };

    cargo_afl("--version")
        .expect_success()
        .expect_text("AFL++ version 4.40c");
    cargo_afl("fuzz --help").expect_code(1).expect_text("rfuzz");
    cargo_afl("fuzz -i in -o out ./target").expect_success();
    let instance = site.0.instance();
    assert!(instance.stats().text("command_line").contains("-c0"));
    // afl-fuzz too sees two edges vary: the first turn of the loop differs from the others.
    assert!(instance.stats().count("var_byte_count") <= 2);
    assert_eq!(fs::read_dir(instance.path("crashes")).unwrap().count(), 1);
    site.0.expect_crashes_replay();
}

const CLUSTERFUZZ: &str = "AFL_FORKSRV_INIT_TMOUT=60000 FAST_CAL IGNORE_UNKNOWN_ENVS SKIP_CRASHES BENCH_UNTIL_CRASH
    SKIP_CPUFREQ IGNORE_SEED_PROBLEMS CMPLOG_ONLY_NEW IGNORE_PROBLEMS DISABLE_TRIM KEEP_TIMEOUTS EXPAND_HAVOC_NOW
    IGNORE_TIMEOUTS AFL_DRIVER_STDERR_DUPLICATE_FILENAME=stderr DRIVER_DONT_DEFER";

#[test]
fn clusterfuzz_collects_a_crash_and_retries_in_place() {
    let site = Site::new(build("harness.c", Toolchain::CmpLog440));
    let rest = "-oout -mnone -xtarget.dict -prare -l2ATXR -Z -L0 -Pexploit -abinary -c./target ./target 2147483647";
    run(&mut site.afl_fuzz(CLUSTERFUZZ, &format!("-Sdefault -iin {rest}"))).expect_success();

    let instance = site.0.instance();
    site.0.expect_crashes_replay();
    assert!(name_of(&instance.crashes()[0]).starts_with("id:000000,"));
    assert!(site.0.scratch.path("stderr").exists());
    let stats = instance.stats();
    assert_eq!(
        (stats.count("unique_crashes"), stats.count("unique_hangs")),
        (1, 0)
    );
    assert!(stats.count("exec_timeout") > 0 && stats.number("stability") > 0.0);
    let is_seed: Vec<bool> = instance
        .queue()
        .iter()
        .map(|file| name_of(file).contains("orig"))
        .collect();
    assert!(is_seed[0] && is_seed.len() > 1 && !is_seed[1..].contains(&true));

    let mut retry =
        Process::spawn(&mut site.afl_fuzz("", &format!("-Sdefault -i- -t5000+ {rest}")));
    retry.wait_for_text(READY);
    retry.stop(Signal::SIGTERM).expect_success();
    assert!(instance.stats().count("execs_done") >= stats.count("execs_done"));
}

#[test]
fn clusterfuzz_recognises_a_build_without_instrumentation() {
    let site = Site::new(build("harness.c", Toolchain::Gcc));
    let failed = run(&mut site.afl_fuzz(
        CLUSTERFUZZ,
        "-Sdefault -iin -oout -mnone ./target 2147483647",
    ))
    .expect_code(1);
    let abort = failed
        .stderr
        .split_once("PROGRAM ABORT :")
        .and_then(|(_, rest)| rest.lines().next());
    assert!(
        abort.is_some_and(|line| line.contains("No instrumentation detected")),
        "{failed}"
    );
}

#[test]
fn oss_fuzz_passes_its_build_check() {
    let site = Site::new(
        Build::new("harness.c", Toolchain::CmpLog440)
            .asan()
            .finish(),
    );
    let variables = "I_DONT_CARE_ABOUT_MISSING_CRASHES SKIP_CPUFREQ TRY_AFFINITY FAST_CAL CMPLOG_ONLY_NEW NO_UI
        AFL_FORKSRV_INIT_TMOUT=30000 IGNORE_PROBLEMS IGNORE_UNKNOWN_ENVS
        ASAN_OPTIONS=detect_leaks=1:handle_abort=2:symbolize=1:abort_on_error=1:symbolize=0:detect_odr_violation=0:
        MSAN_OPTIONS=print_stats=1:exit_code=86:symbolize=0 UBSAN_OPTIONS=silence_unsigned_overflow=1:symbolize=0";
    let args = "-c ./target -x afl++.dict -t 5000+ -i in -o out -x target.dict -- ./target";
    let mut fuzzer = Process::spawn(&mut site.afl_fuzz(variables, args));
    fuzzer.wait_until("a crash", || !site.0.instance().crashes().is_empty());
    fuzzer
        .stop(Signal::SIGINT)
        .expect_success()
        .expect_text(READY);
    site.0.expect_crashes_replay();
}

#[test]
fn fuzzbench_finds_everything_on_disk_after_its_sigkill() {
    let site = Site::new(build("harness.c", Toolchain::Afl440));
    symlink(
        build("harness.c", Toolchain::CmpLog440),
        site.0.scratch.path("cmplog"),
    )
    .unwrap();
    let variables = "NO_UI SKIP_CPUFREQ NO_AFFINITY I_DONT_CARE_ABOUT_MISSING_CRASHES SKIP_CRASHES SHUFFLE_QUEUE
        IGNORE_UNKNOWN_ENVS FAST_CAL NO_WARN_INSTABILITY DISABLE_TRIM CMPLOG_ONLY_NEW AFL_TESTCACHE_SIZE=2";
    let args = "-i in -o out -m none -t 1000+ -d -x ./afl++.dict -c ./cmplog -x target.dict -- ./target 2147483647";
    let instance = site.0.instance();
    let mut fuzzer = Process::spawn(&mut site.afl_fuzz(variables, args));
    fuzzer.wait_until("finds", || {
        !instance.crashes().is_empty() && instance.queue().len() > 3
    });
    fuzzer.stop(Signal::SIGKILL);

    site.0.expect_crashes_replay();
    assert!(
        instance
            .contents("queue")
            .iter()
            .all(|input| !input.is_empty())
    );
    let stats = fs::read_to_string(instance.path("fuzzer_stats")).unwrap();
    assert!(
        stats.lines().all(|line| line.matches(": ").count() == 1),
        "{stats}"
    );
}

#[test]
fn ziggy_sees_the_start_in_its_log_and_harvests_from_the_main_instance() {
    let site = Site::new(build("panics.rs", Toolchain::CargoAfl));
    site.0.scratch.write("hfuzz/find", FAULTY_INPUT);
    let variables = "AUTORESUME AFL_TESTCACHE_SIZE=100 FAST_CAL FORCE_UI CMPLOG_ONLY_NEW DISABLE_TRIM NO_WARN_INSTABILITY
        AFL_FUZZER_STATS_UPDATE_INTERVAL=10 IMPORT_FIRST FINAL_SYNC IGNORE_SEED_PROBLEMS AFL_PIZZA_MODE=-1";
    let start = |role: &[&str]| {
        let mut fuzzer = site.afl_fuzz(
            variables,
            "-c0 -iin -oout -g0 -G1048576 -t1000 -mnone -xtarget.dict",
        );
        Process::spawn(fuzzer.args(role).arg("./target"))
    };
    let mut fuzzers = [
        start(&[
            "-Mmainaflfuzzer",
            "-F hfuzz",
            "-pexplore",
            "-l2a",
            "-P600",
            "-atext",
        ]),
        start(&[
            "-Ssecondaryfuzzer1",
            "-pmmopt",
            "-Z",
            "-L0",
            "-c-",
            "-Pexploit",
            "-abinary",
        ]),
    ];
    let main = site.0.instance_named("mainaflfuzzer");
    for fuzzer in &mut fuzzers {
        fuzzer.wait_for_text(READY);
        fuzzer.wait_until("a crash", || !main.crashes().is_empty());
    }
    let report = run(Afl::V440.command("afl-whatsup").arg("-s").arg(site.0.out())).expect_success();
    assert_eq!(summary_line(&report, "Fuzzers alive"), "2");
    assert!(
        summary_line(&report, "Coverage reached")
            .trim_end_matches('%')
            .parse::<f64>()
            .unwrap()
            > 0.0
    );

    for fuzzer in fuzzers {
        let log = fuzzer.stop(Signal::SIGTERM).expect_success().text();
        for fatal in [
            "/proc/sys/kernel/core_pattern",
            "/sys/devices/system/cpu",
            "unknown",
        ] {
            assert!(!log.contains(fatal), "{log}");
        }
    }
    for folder in ["crashes", "hangs"] {
        assert!(
            fs::read_dir(main.path(folder))
                .unwrap()
                .all(|entry| entry.unwrap().path().is_file())
        );
    }
}

#[test]
fn afl_runner_adds_a_seed_and_parses_our_crash_names() {
    let site = Site::new(build("program.c", Toolchain::Afl440));
    run(&mut site.afl_fuzz(
        "BENCH_UNTIL_CRASH",
        "-i in -o out -M m_target -d -- ./target @@",
    ))
    .expect_success();
    run(&mut site.afl_fuzz("BENCH_JUST_ONE", "-i in -o out -S x7Kq -- ./target @@"))
        .expect_success();
    assert_eq!(site.0.instance_named("x7Kq").contents("queue")[0], b"seed");

    let main = site.0.instance_named("m_target");
    let crashes = main.crashes();
    let name = name_of(&crashes[0]);
    let keys: Vec<&str> = name
        .split(',')
        .map(|field| field.split(':').next().unwrap())
        .collect();
    assert_eq!(keys, ["id", "sig", "src", "time", "execs", "op", "rep"]);
    // casr-afl replays crashes with this.
    assert_eq!(
        fs::read_to_string(main.path("cmdline")).unwrap(),
        "./target\n@@\n"
    );
}
