//! The command line as users and scripts meet it: help, errors, signals, exit codes and StatsD.

mod common;

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs;
use std::io::Write;
use std::net::UdpSocket;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::process::Command;

use common::*;
use nix::fcntl::{FcntlArg, fcntl};
use nix::sys::signal::Signal;

fn campaign(source: &str) -> Campaign {
    Campaign::new(build(source, Toolchain::Afl440))
}

fn named(name: &str) -> Command {
    let mut command = rfuzz();
    command.arg0(format!("/some/where/{name}"));
    command
}

#[test]
fn help_is_a_success_and_no_arguments_a_failure() {
    for flag in ["-h", "--help", "help"] {
        run(rfuzz().arg(flag))
            .expect_success()
            .expect_text("-i, --input")
            .expect_text("size-fields");
    }
    run(rfuzz().arg("-hh"))
        .expect_success()
        .expect_text("AFL_AUTORESUME");
    run(rfuzz().args(["cmin", "--help"]))
        .expect_success()
        .expect_text("rfuzz cmin");
    run(&mut rfuzz()).expect_code(1).expect_text("Usage:");
}

#[test]
fn as_afl_fuzz_it_gives_the_version_that_wrappers_parse_and_its_own_name() {
    for (args, code) in [
        (&[][..], 1),
        (&["--help"], 1),
        (&["-c0", "-h"], 1),
        (&["--version"], 0),
        (&["-V"], 0),
    ] {
        let stdout = run(named("afl-fuzz").args(args)).expect_code(code).stdout;
        let first = stdout.lines().next().unwrap();
        assert!(
            first.starts_with("afl-fuzz++4.40c ") && first.contains("rfuzz 0."),
            "{first}"
        );
    }
}

#[test]
fn the_names_of_afls_tools_select_ours() {
    for tool in ["showmap", "cmin", "tmin"] {
        run(named(&format!("afl-{tool}")).arg("--help")).expect_text(&format!("rfuzz {tool}"));
        run(named(&format!("afl-{tool}")).arg("--nonsense")).expect_code(1);
    }
}

#[test]
fn bad_usage_exits_1_with_the_reason_and_writes_nothing() {
    let base = Campaign::new("/bin/true");
    for (flags, reason) in [
        ("-t 2", "at least 5"),
        ("-m 3X", "such as 2G"),
        ("-p slow", "explore, fast"),
        ("-S ../up", "letters, digits"),
        ("-G 2000000", "at most 1048576"),
        ("-g 9 -G 8", "exceeds the longest"),
        ("-V soon", "whole number"),
        ("--without thought", "size-fields"),
        ("--clasic", "--classic"),
        ("-n -C", "cannot be used with"),
        ("-X", "-X (Nyx mode) is not supported"),
        ("-Y", "-Y (parallel Nyx mode) is not supported"),
        ("-W", "-W (Wine mode) is not supported"),
        ("-A", "-A (CoreSight mode) is not supported"),
        ("-K script", "-K (GUI mode) is not supported"),
    ] {
        base.clone()
            .flags(flags.split(' '))
            .run()
            .expect_code(1)
            .expect_text(reason);
    }
    for (name, value) in [
        ("AFL_MAP_SIZE", "big"),
        ("AFL_TARGET_ENV", "A='open"),
        ("AFL_LD_PRELOAD", "x.so"),
    ] {
        base.clone()
            .env(name, value)
            .run()
            .expect_code(1)
            .expect_text(name);
    }
    let not_text = OsStr::from_bytes(b"\xff");
    base.clone()
        .flags([OsStr::new("-t"), not_text])
        .run()
        .expect_code(1);
    run(rfuzz().args(["-i", "in", "./target"]))
        .expect_code(1)
        .expect_text("missing -o OUT");
    run(rfuzz().args(["triag", "out"]))
        .expect_code(1)
        .expect_text("'triag' is not a command");
    assert!(!base.out().exists());
}

#[test]
fn man_pages_and_completions_cover_flags_commands_and_variables() {
    let scratch = Scratch::new();
    run(rfuzz().arg("man").arg(scratch.root())).expect_success();
    let page = fs::read_to_string(scratch.path("rfuzz.1")).unwrap();
    assert!(page.contains(r"fail\-on\-crash") && page.contains("AFL_AUTORESUME"));
    assert!(scratch.path("rfuzz-triage.1").exists());
    assert_eq!(run(rfuzz().arg("man")).expect_success().stdout, page);

    for shell in ["zsh", "fish"] {
        run(rfuzz().args(["completions", shell]))
            .expect_success()
            .expect_text("fail-on-crash");
    }
    let script = scratch.write(
        "bash",
        run(rfuzz().args(["completions", "bash"]))
            .expect_success()
            .stdout,
    );
    let complete = r#". "$0"; COMP_WORDS=(rfuzz --fail); COMP_CWORD=1; _rfuzz rfuzz --fail rfuzz; echo $COMPREPLY"#;
    run(command("bash").args(["-c", complete]).arg(script)).expect_text("--fail-on-crash");
}

#[test]
fn a_misspelt_variable_gets_a_warning_and_the_run_goes_on() {
    let campaign = campaign("sound.c")
        .flags(["-E", "50"])
        .env("AFL_AUTO_RESUME", "1");
    campaign
        .run()
        .expect_success()
        .expect_text("did you mean AFL_AUTORESUME?");
    let quiet = campaign
        .env("AFL_IGNORE_UNKNOWN_ENVS", "1")
        .run()
        .expect_success();
    assert!(!quiet.text().contains("AFL_AUTO_RESUME"), "{quiet}");
}

#[test]
fn each_stop_signal_ends_the_run_with_exit_0() {
    for signal in [Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP] {
        let campaign = campaign("sound.c");
        // The tests themselves may be running under nohup.
        let mut fuzzer =
            Process::spawn(&mut campaign.command_through(&["env", "--default-signal"]));
        fuzzer.wait_for_text(READY);
        fuzzer.stop(signal).expect_success();
        assert!(campaign.instance().stats().count("execs_done") > 0);
    }
}

#[test]
fn sigusr1_and_a_hangup_under_nohup_do_not_end_the_run() {
    let campaign = campaign("options/witness.c").env("WITNESS_INPUTS", "inputs");
    let logged = || fs::metadata(campaign.scratch.path("inputs")).unwrap().len();
    let mut fuzzer = Process::spawn(&mut campaign.command_through(&["nohup"]));
    fuzzer.wait_for_text(READY);
    fuzzer.signal(Signal::SIGHUP);
    fuzzer.signal(Signal::SIGUSR1);
    let before = logged();
    fuzzer.wait_until("many more runs", || logged() > before + 20_000);
    fuzzer.stop(Signal::SIGTERM).expect_success();
}

#[test]
fn a_closed_or_frozen_stdout_loses_nothing() {
    for is_closed in [true, false] {
        let (reader, mut writer) = std::io::pipe().unwrap();
        let capacity = fcntl(&writer, FcntlArg::F_GETPIPE_SZ).unwrap();
        writer.write_all(&vec![0; capacity as usize]).unwrap();
        let _reader = (!is_closed).then_some(reader);

        let campaign = campaign("program.c").until_crash();
        let fuzzer = Process::spawn_with(&mut campaign.command(), |command| {
            command.stdout(writer.try_clone().unwrap()).stderr(writer);
        });
        fuzzer.wait().expect_success();
        assert_eq!(campaign.instance().stats().count("saved_crashes"), 1);
        campaign.expect_crashes_replay();
    }
}

#[test]
fn only_fail_on_crash_turns_a_crash_into_exit_2() {
    campaign("program.c").until_crash().run().expect_success();
    campaign("program.c")
        .until_crash()
        .flags(["--fail-on-crash"])
        .run()
        .expect_code(2);
    campaign("program.c")
        .until_crash()
        .flags(["--fail-on-crash", "-j", "2"])
        .run()
        .expect_code(2);
    campaign("sound.c")
        .flags(["--fail-on-crash", "-E", "200"])
        .run()
        .expect_success();
    Campaign::new("/no/such/target")
        .flags(["--fail-on-crash"])
        .run()
        .expect_code(1);
}

#[test]
fn the_ci_flags_give_json_lines_and_names_without_colons() {
    let campaign = campaign("program.c").until_crash().env("AFL_MISSPELT", "1");
    let campaign = campaign.flags(["--json", "--portable-names", "--fail-on-crash"]);
    let stdout = campaign.run().expect_code(2).stdout;
    let lines: Vec<serde_json::Value> = stdout
        .lines()
        .map(|line| serde_json::from_str(line).expect(line))
        .collect();
    assert!(
        lines
            .last()
            .unwrap()
            .to_string()
            .contains(r#""saved_crashes":1"#),
        "{stdout}"
    );

    let found = run(command("find").arg(campaign.out()).args(["-name", "*:*"])).expect_success();
    assert_eq!(found.stdout, "");
    campaign.expect_crashes_replay();
}

#[test]
fn aws_keys_reach_neither_the_target_nor_any_output() {
    let campaign = campaign("options/witness.c")
        .flags(["-E", "50"])
        .env("WITNESS_FACTS", "facts");
    let campaign = campaign
        .env("AWS_SECRET_ACCESS_KEY", "hunter2")
        .env("AFL_DEBUG", "1");
    let finished = campaign.run().expect_success().expect_text("[D] ");
    assert!(!finished.text().contains("hunter2"));
    assert!(campaign.scratch.path("facts").exists());
    run(command("grep")
        .args(["-r", "hunter2"])
        .arg(campaign.scratch.root()))
    .expect_code(1);
}

#[test]
fn statsd_gets_the_figures_of_fuzzer_stats() {
    let server = UdpSocket::bind("127.0.0.1:0").unwrap();
    let campaign = campaign("program.c")
        .until_crash()
        .flags(["-S", "night"])
        .env("AFL_STATSD", "1")
        .env("AFL_STATSD_HOST", "127.0.0.1")
        .env(
            "AFL_STATSD_PORT",
            server.local_addr().unwrap().port().to_string(),
        )
        .env("AFL_STATSD_TAGS_FLAVOR", "dogstatsd");
    campaign.run().expect_success();

    server.set_nonblocking(true).unwrap();
    let (mut buffer, mut latest) = ([0; 4096], BTreeMap::new());
    while let Ok(len) = server.recv(&mut buffer) {
        for line in str::from_utf8(&buffer[..len]).unwrap().lines() {
            let (metric, _) = line
                .split_once("|g|#banner:night,afl_version:")
                .expect(line);
            let (name, value) = metric
                .strip_prefix("fuzzing.")
                .unwrap()
                .split_once(':')
                .unwrap();
            latest.insert(name.to_owned(), value.parse::<f64>().unwrap());
        }
    }
    assert_eq!(latest.len(), 20);
    let stats = campaign.instance_named("night").stats();
    for key in ["execs_done", "corpus_count", "saved_crashes", "edges_found"] {
        assert_eq!(latest[key], stats.number(key), "{key}");
    }
}
