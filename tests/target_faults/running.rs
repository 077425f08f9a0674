//! Forkservers that break, and targets that misbehave.

use std::fs;
use std::time::Duration;

use nix::sys::signal::{Signal, kill};

use crate::common::*;
use crate::{misbehaving, note, processes, processes_named};

const ENGINES: [&[&str]; 2] = [&[], &["--no-accel"]];

fn bad_server(args: &[&str]) -> Campaign {
    Campaign::new(build("faults/bad_server.c", Toolchain::Gcc))
        .args(args)
        .flags(["-t", "1000", "--no-accel"])
}

#[test]
fn a_target_that_spoils_its_input_file_or_floods_its_output_misleads_nothing() {
    let habits = [
        "deletes-input",
        "replaces-input",
        "moves-input",
        "grows-input",
        "links-input",
        "blocks-input",
        "deletes-folder",
        "floods",
    ];
    for (habit, engine) in habits
        .into_iter()
        .flat_map(|habit| ENGINES.map(|engine| (habit, engine)))
    {
        let campaign = misbehaving(habit)
            .seed("seed", "F")
            .flags(engine)
            .flags(["-t", "5000"])
            .until_crash();
        campaign.scratch.write("note", "untouched");
        campaign.run().expect_success();
        let crashes = campaign.instance().contents("crashes");
        assert!(
            !crashes.is_empty() && crashes.iter().all(|input| is_faulty(input)),
            "{habit}: {crashes:?}"
        );
        assert_eq!(note(&campaign), "untouched");
    }
}

#[test]
fn a_server_that_an_input_kills_or_stops_is_restarted_and_the_input_kept() {
    for habit in ["kills-parent", "kills-group", "stops-parent"] {
        for engine in ENGINES {
            let campaign = misbehaving(habit).flags(engine).flags(["-t", "300"]);
            let mut fuzzer = campaign.spawn();
            let kept = || {
                campaign
                    .instance()
                    .contents("unconfirmed")
                    .iter()
                    .any(|input| is_faulty(input))
            };
            fuzzer.wait_until("the input to be kept", kept);
            fuzzer
                .stop(Signal::SIGINT)
                .expect_success()
                .expect_text("starting it again");
        }
    }
}

#[test]
fn a_server_that_is_killed_from_outside_is_restarted() {
    let campaign = misbehaving("dawdles").flags(["-t", "5000"]);
    let mut fuzzer = campaign.spawn();
    for victims in ["misbehave", "target-keeper"] {
        let runs = note(&campaign).len();
        fuzzer.wait_until("two more runs", || {
            note(&campaign).len() > runs + "ran\n".len()
        });
        processes_named(&campaign, victims)
            .into_iter()
            .for_each(|pid| _ = kill(pid, Signal::SIGKILL));
    }
    let runs = note(&campaign).len();
    fuzzer.wait_until("two more runs", || {
        note(&campaign).len() > runs + "ran\n".len()
    });
    fuzzer
        .stop(Signal::SIGINT)
        .expect_success()
        .expect_text("died; starting it again");
}

#[test]
fn a_server_that_answers_nonsense_is_restarted_and_makes_no_finding() {
    for fault in ["bad-pid", "bad-status"] {
        let campaign = bad_server(&[fault])
            .flags(["-E", "5"])
            .env("AFL_FAST_CAL", "1");
        campaign
            .run()
            .expect_success()
            .expect_text("answered nonsense");
        assert!(campaign.instance().stats().count("execs_done") >= 5);
        assert!(campaign.instance().crashes().is_empty() && campaign.instance().hangs().is_empty());
    }
}

#[test]
fn a_foreign_pid_from_a_confused_server_is_never_signalled() {
    let mut bystander = Process::spawn(command("sleep").arg("600"));
    let campaign = bad_server(&["foreign-pid", &bystander.pid().to_string()]);
    let mut fuzzer = campaign.spawn();
    fuzzer.wait_for_text("stopped answering");
    assert!(bystander.is_running());
}

#[test]
fn a_server_that_never_serves_is_given_up_on() {
    let campaign = (0..10).fold(bad_server(&["always-dies"]), |campaign, index| {
        campaign.seed(index.to_string(), index.to_string())
    });
    campaign.run().expect_code(1).expect_text("times in a row");
}

#[test]
fn a_target_that_ignores_signals_or_stops_itself_is_a_hang() {
    for habit in ["ignores-signals", "stops-itself"] {
        let campaign = misbehaving(habit)
            .flags(["-t", "300"])
            .env("AFL_HANG_TMOUT", "300");
        let mut fuzzer = campaign.spawn();
        fuzzer.wait_until("the hang", || {
            campaign
                .instance()
                .contents("hangs")
                .iter()
                .any(|input| is_faulty(input))
        });
    }
}

#[test]
fn the_chosen_kill_signal_comes_first_and_sigkill_follows() {
    let campaign = misbehaving("catches-sigusr2")
        .seed("hangs", FAULTY_INPUT)
        .flags(["-t", "1000"]);
    let campaign = campaign.env("AFL_KILL_SIGNAL", (Signal::SIGUSR2 as i32).to_string());
    let mut fuzzer = campaign.spawn();
    fuzzer.wait_for_text(READY);
    assert!(
        fs::metadata(campaign.scratch.path("note"))
            .unwrap()
            .is_dir()
    );
}

#[test]
fn daemons_that_runs_leave_behind_do_not_pile_up() {
    const RUNS: usize = 600;
    for engine in ENGINES {
        let campaign = misbehaving("leaves-daemons")
            .flags(engine)
            .flags(["-t", "5000"]);
        let mut fuzzer = campaign.spawn();
        fuzzer.wait_until("many runs", || note(&campaign).lines().count() > RUNS);
        fuzzer.wait_until("few processes", || processes(&campaign).len() < 30);
        fuzzer.stop(Signal::SIGTERM).expect_success();
        wait_until("no process", || processes(&campaign).is_empty());
    }
}

#[test]
fn suspending_and_resuming_makes_no_timeout() {
    const TIMEOUT: Duration = Duration::from_millis(1500);
    let campaign = misbehaving("dawdles")
        .env("AFL_FAST_CAL", "1")
        .flags(["-t", &TIMEOUT.as_millis().to_string()]);
    let mut fuzzer = campaign.spawn();
    fuzzer.wait_for_text(READY);
    // rfuzz alone, as by a shell; then everything, as when a machine sleeps.
    for everything in [false, true] {
        let runs = note(&campaign).len();
        fuzzer.wait_until("a run to begin", || note(&campaign).len() > runs);
        let suspended = if everything {
            processes(&campaign)
        } else {
            vec![fuzzer.pid()]
        };
        suspended
            .iter()
            .for_each(|&pid| _ = kill(pid, Signal::SIGSTOP));
        // The length of the fault, and not a wait for something.
        std::thread::sleep(TIMEOUT + TIMEOUT / 4);
        suspended
            .iter()
            .for_each(|&pid| _ = kill(pid, Signal::SIGCONT));
    }
    let runs = note(&campaign).len();
    fuzzer.wait_until("another run", || note(&campaign).len() > runs);
    fuzzer.stop(Signal::SIGINT).expect_success();
    assert_eq!(campaign.instance().stats().count("total_tmout"), 0);
}

#[test]
fn cmin_names_an_input_that_kills_the_server_and_never_keeps_it() {
    let campaign = misbehaving("kills-parent").seed("killer", FAULTY_INPUT);
    let (seeds, small) = (campaign.seeds(), campaign.scratch.path("small"));
    let mut cmin = rfuzz();
    cmin.args(["cmin", "-A", "-i"]).arg(&seeds);
    run(campaign.with_target(cmin.arg("-o").arg(&small)))
        .expect_success()
        .expect_text("0 crashed, 0 timed out")
        .expect_text("1 of them ended the target's forkserver")
        .expect_text("killer");
    let kept = files_in(small);
    assert!(kept.len() == 1 && !is_faulty(&fs::read(&kept[0]).unwrap()));
}
