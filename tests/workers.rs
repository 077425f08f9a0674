//! `-j`: several workers under one parent.

mod common;
mod doors;

use std::collections::HashSet;
use std::fs;
use std::os::unix::process::CommandExt;
use std::thread;

use common::*;
use doors::{CRASHING, has_keys, key};
use nix::sys::signal::{Signal, kill, killpg};
use nix::unistd::Pid;

fn with_workers(campaign: &Campaign, count: usize) -> Campaign {
    campaign.clone().flags(["-j", &count.to_string()])
}

fn workers(campaign: &Campaign, count: usize) -> Vec<Instance> {
    let others = (2..=count).map(|number| campaign.instance_named(&format!("default-{number}")));
    [campaign.instance()].into_iter().chain(others).collect()
}

/// The process that is fuzzing in an instance directory, if there is one.
fn live_pid(worker: &Instance) -> Option<Pid> {
    let pid = Pid::from_raw(worker.try_stats()?.count("fuzzer_pid") as i32);
    is_alive(pid).then_some(pid)
}

fn is_alive(pid: Pid) -> bool {
    fs::read_to_string(format!("/proc/{pid}/stat")).is_ok_and(|stat| !stat.contains(") Z "))
}

fn wait_for_workers(process: &mut Process, workers: &[Instance]) -> Vec<Pid> {
    let pids = || workers.iter().map(live_pid).collect::<Option<Vec<_>>>();
    process.wait_until("every worker to fuzz", || pids().is_some());
    pids().unwrap()
}

fn schedules(campaign: &Campaign, count: usize) -> Vec<String> {
    let schedule = |worker: &Instance| {
        let status = worker.status();
        status["progress"]["schedule"].as_str().unwrap().to_owned()
    };
    workers(campaign, count).iter().map(schedule).collect()
}

fn total_runs(campaign: &Campaign, count: usize) -> u64 {
    let runs = |worker: &Instance| worker.stats().count("execs_done");
    workers(campaign, count).iter().map(runs).sum()
}

#[test]
fn workers_are_ordinary_instances_that_share_finds_and_stop_on_one_ctrl_c() {
    let campaign = doors::campaign(&[]);
    let foreign = campaign.scratch.path("foreign");
    fs::create_dir(&foreign).unwrap();
    let campaign = with_workers(&campaign, 3).flags(["-F".as_ref(), foreign.as_os_str()]);
    let mut process = Process::spawn(campaign.command().process_group(0));
    let workers = workers(&campaign, 3);
    let pids = wait_for_workers(&mut process, &workers);

    let whatsup = run(Afl::V404
        .command("afl-whatsup")
        .arg("-s")
        .arg(campaign.out()));
    whatsup.expect_text("Fuzzers alive : 3");

    // Only the first worker reads -F, so the others can have this from it alone.
    campaign.scratch.write("foreign/key", key(0));
    process.wait_until("the find to spread", || {
        workers.iter().all(|one| has_keys(one, &[0]))
    });
    let names = format!("{:?}", workers[2].queue());
    assert!(names.contains("sync:default,"), "{names}");

    killpg(process.pid(), Signal::SIGINT).unwrap();
    let text = process.wait().expect_success().text();
    assert_eq!(text.matches(READY).count(), 1, "{text}");
    assert!(!text.contains("restarts in"), "{text}");
    assert!(!pids.into_iter().any(is_alive));
}

#[test]
fn strategies_vary_unless_the_user_chose_one_and_the_run_limit_is_shared() {
    let campaign = with_workers(&doors::campaign(&[]), 3).flags(["-E", "600"]);
    campaign.run().expect_success();
    assert_eq!(schedules(&campaign, 3), ["explore", "fast", "rare"]);
    let runs = total_runs(&campaign, 3);
    assert!((600..700).contains(&runs), "{runs}");

    campaign
        .clone()
        .flags(["-p", "explore"])
        .run()
        .expect_success();
    assert_eq!(schedules(&campaign, 3), ["explore"; 3]);
}

#[test]
fn zero_means_a_worker_on_each_allowed_core() {
    let cores = Vec::from_iter(allowed_cores().iter().take(2).map(usize::to_string));
    let count = cores
        .len()
        .min(std::thread::available_parallelism().unwrap().get());
    // -b, because other tests' fuzzers may have left no core free.
    let campaign = with_workers(&doors::campaign(&[]), 0).flags(["-b", &cores[0]]);
    let mut confined = campaign.command_through(&["taskset", "-c", &cores.join(",")]);
    let mut process = Process::spawn(confined.env_remove("AFL_NO_AFFINITY"));

    let pids = wait_for_workers(&mut process, &workers(&campaign, count));
    for (pid, core) in pids.iter().zip(&cores) {
        let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
        assert!(
            status.contains(&format!("Cpus_allowed_list:\t{core}\n")),
            "{status}"
        );
    }
    assert_eq!(fs::read_dir(campaign.out()).unwrap().count(), count);
}

#[test]
fn nothing_survives_a_sigkill_of_the_parent() {
    let campaign = with_workers(&doors::campaign(&[]), 2);
    let mut process = campaign.spawn();
    let pids = wait_for_workers(&mut process, &workers(&campaign, 2));
    kill(pids[1], Signal::SIGSTOP).unwrap();
    let family = with_descendants(process.pid());
    assert!(family.len() >= 5, "no forkservers among {family:?}");
    process.stop(Signal::SIGKILL);
    wait_until("every descendant to end", || {
        !family.iter().copied().any(is_alive)
    });
}

#[test]
fn a_dead_worker_is_restarted_ever_later_and_keeps_its_finds() {
    let campaign = with_workers(&doors::campaign(&[]), 2);
    let mut process = campaign.spawn();
    let workers = workers(&campaign, 2);
    let first = wait_for_workers(&mut process, &workers)[0];
    doors::add_key(&campaign, 1);
    process.wait_until("the key's import", || has_keys(&workers[1], &[1]));
    let queue = workers[1].queue();

    for (signal, pause) in [(Signal::SIGKILL, "250ms"), (Signal::SIGTERM, "500ms")] {
        let victim = live_pid(&workers[1]).unwrap();
        kill(victim, signal).unwrap();
        process.wait_for_text(&format!("default-2 restarts in {pause}"));
        process.wait_until("a successor", || live_pid(&workers[1]).is_some());
    }
    assert_eq!(live_pid(&workers[0]), Some(first));
    process.stop(Signal::SIGTERM).expect_success();
    assert!(queue.iter().all(|entry| entry.exists()));
}

#[test]
fn a_start_up_error_is_shown_once() {
    let uninstrumented = build("program.c", Toolchain::Gcc);
    let alone = Campaign::new(&uninstrumented).run().expect_code(1);
    let together = with_workers(&Campaign::new(&uninstrumented), 4)
        .run()
        .expect_code(1);
    assert_eq!(together.stderr, alone.stderr);
    assert!(!together.text().contains("restarts in"), "{together}");
}

#[test]
fn a_campaign_that_is_running_is_refused_untouched() {
    let campaign = doors::campaign(&[]);
    let mut process = campaign.spawn();
    process.wait_for_text(READY);
    with_workers(&campaign, 3).run().expect_code(1);
    assert_eq!(fs::read_dir(campaign.out()).unwrap().count(), 1);
}

#[test]
fn the_campaign_ends_with_an_error_when_no_worker_can_go_on() {
    let campaign = with_workers(&doors::campaign(&[]), 2);
    let mut process = campaign.spawn();
    wait_for_workers(&mut process, &workers(&campaign, 2));
    wait_until("the output's removal", || {
        fs::remove_dir_all(campaign.out()).is_ok()
    });
    process
        .wait()
        .expect_code(1)
        .expect_text("no worker can be kept running");
}

#[test]
fn one_input_file_for_several_workers_is_refused() {
    let campaign = with_workers(&doors::campaign(&[]), 2).flags(["-f", "input"]);
    campaign
        .run()
        .expect_code(1)
        .expect_text("pass the input as @@");
}

#[test]
fn limits_on_time_end_the_whole_campaign() {
    let campaign = with_workers(&doors::campaign(&[]), 2);
    for limited in [
        campaign.clone().flags(["-V", "1"]),
        campaign.env("AFL_EXIT_ON_TIME", "1"),
    ] {
        let text = limited
            .flags(["--fail-on-crash"])
            .run()
            .expect_success()
            .text();
        assert!(!text.contains("restarts in"), "{text}");
    }
}

#[test]
fn one_workers_crash_stops_all_and_fails_the_run() {
    let campaign = doors::campaign(&[]).until_crash();
    let crash = campaign.scratch.write("foreign/crash", key(CRASHING[0]));
    let campaign = with_workers(&campaign, 3).flags(["--fail-on-crash", "-F"]);
    let campaign = campaign.flags([crash.parent().unwrap()]);
    campaign.run().expect_code(2);
    campaign.expect_crashes_replay();
}

#[test]
fn a_single_instance_resumes_with_more_workers_and_then_with_fewer() {
    let campaign = doors::campaign(&[0]);
    campaign.clone().flags(["-E", "100"]).run().expect_success();
    let first_queue: HashSet<_> = campaign.instance().queue().into_iter().collect();

    let resumed = campaign.clone().input("-");
    with_workers(&resumed, 3)
        .flags(["-E", "300"])
        .run()
        .expect_success();
    assert!(workers(&campaign, 3).iter().all(|one| has_keys(one, &[0])));
    assert!(total_runs(&campaign, 3) >= 400);

    // The last find of a worker, which no other had time to import.
    let next_id = workers(&campaign, 3)[2].queue().len();
    let name =
        format!("out/default-3/queue/id:{next_id:06},src:000000,time:9,execs:9,op:havoc,rep:1");
    campaign.scratch.write(name, key(1));
    let mut process = with_workers(&resumed, 2).spawn();
    let kept = workers(&campaign, 2);
    process.wait_until("the dropped worker's find", || {
        kept.iter().all(|one| has_keys(one, &[0, 1]))
    });
    process.stop(Signal::SIGTERM).expect_success();
    assert!(first_queue.is_subset(&campaign.instance().queue().into_iter().collect()));
}

#[test]
fn a_flat_directory_of_afls_is_refused_with_the_way_out() {
    let campaign = with_workers(&doors::campaign(&[]), 2).input("-");
    campaign
        .scratch
        .write("out/queue/id:000000,orig:seed", "seed");
    campaign
        .run()
        .expect_code(1)
        .expect_text("a subdirectory called default");
}

/// Each case sleeps through one of the parent's time limits, so they run at once.
#[test]
fn a_hung_worker_is_ended_and_a_slow_one_is_not() {
    let cases: [(&str, fn()); 4] = [
        ("stopped", a_stopped_worker_is_replaced_and_keeps_its_finds),
        ("deadlocked", a_deadlocked_worker_is_replaced),
        (
            "stopping",
            a_stop_does_not_wait_for_ever_on_a_deadlocked_worker,
        ),
        (
            "slow",
            a_worker_that_waits_for_a_long_run_or_is_suspended_with_its_parent_is_left_alone,
        ),
    ];
    thread::scope(|scope| {
        for (name, case) in cases {
            thread::Builder::new()
                .name(name.into())
                .spawn_scoped(scope, case)
                .unwrap();
        }
    });
}

/// Waits until the parent has ended a hung worker's `family`, and has replaced it.
fn expect_replacement(process: &mut Process, worker: &Instance, family: &[Pid], symptom: &str) {
    process.wait_for_text(&format!("is hung ({symptom}"));
    process.wait_for_text("it was hung");
    process.wait_until("its processes to end", || {
        !family.iter().copied().any(is_alive)
    });
    process.wait_until("a successor", || live_pid(worker).is_some());
}

fn a_stopped_worker_is_replaced_and_keeps_its_finds() {
    let campaign = with_workers(&doors::campaign(&[1, CRASHING[0]]), 2);
    let mut process = campaign.spawn();
    let workers = workers(&campaign, 2);
    let pids = wait_for_workers(&mut process, &workers);
    kill(pids[1], Signal::SIGSTOP).unwrap();
    let family = with_descendants(pids[1]);
    let finds = [workers[1].queue(), workers[1].crashes()].concat();
    for &member in &family {
        let _ = kill(member, Signal::SIGSTOP);
    }

    expect_replacement(&mut process, &workers[1], &family, "stopped by a signal");
    assert_eq!(live_pid(&workers[0]), Some(pids[0]));
    process.stop(Signal::SIGTERM).expect_success();
    assert!(finds.iter().all(|find| find.exists()));
    assert_eq!(workers[1].contents("crashes"), [key(CRASHING[0])]);
}

/// One worker, whose main thread deadlocks once there is a file named `cue`.
fn with_deadlock() -> (Campaign, Process, Vec<Pid>) {
    let library = Build::new("fleet/deadlock.c", Toolchain::Gcc).flags(["-shared", "-fPIC"]);
    let campaign = with_workers(&doors::campaign(&[]), 1).env("LD_PRELOAD", library.finish());
    let mut process = campaign.spawn();
    let pid = wait_for_workers(&mut process, &workers(&campaign, 1))[0];
    let cue = campaign.scratch.write("cue", "");
    doors::add_key(&campaign, 1);
    process.wait_until("the deadlock", || !cue.exists());
    (campaign, process, with_descendants(pid))
}

fn a_deadlocked_worker_is_replaced() {
    let (campaign, mut process, family) = with_deadlock();
    let worker = campaign.instance();
    expect_replacement(&mut process, &worker, &family, "blocked");
    process.wait_until("the key's import", || has_keys(&worker, &[1]));
}

fn a_stop_does_not_wait_for_ever_on_a_deadlocked_worker() {
    let (_campaign, process, family) = with_deadlock();
    process.stop(Signal::SIGTERM).expect_text("did not stop");
    wait_until("its processes to end", || {
        !family.iter().copied().any(is_alive)
    });
}

fn a_worker_that_waits_for_a_long_run_or_is_suspended_with_its_parent_is_left_alone() {
    let campaign = Campaign::new(build("fleet/slow_run.c", Toolchain::Afl440));
    let campaign = with_workers(&campaign, 1).flags(["-t", "170000"]);
    let mut process = Process::spawn(campaign.command().process_group(0));
    let pid = wait_for_workers(&mut process, &workers(&campaign, 1))[0];
    let seconds = campaign.scratch.write("seconds", "");
    let passed = || fs::metadata(&seconds).unwrap().len();

    // The target has a process group of its own, so it counts on. Each wait outlasts a limit.
    process.wait_until("the long run", || passed() > 0);
    killpg(process.pid(), Signal::SIGSTOP).unwrap();
    let suspended_at = passed();
    process.wait_until("a long suspension", || passed() > suspended_at + 7);
    killpg(process.pid(), Signal::SIGCONT).unwrap();
    process.wait_until("a long wait", || passed() > suspended_at + 7 + 22);

    assert_eq!(live_pid(&campaign.instance()), Some(pid));
    let text = process.stop(Signal::SIGTERM).expect_success().text();
    assert!(!text.contains("hung"), "{text}");
}

#[test]
fn a_worker_that_is_killed_again_and_again_even_as_it_starts_is_restarted() {
    let campaign = with_workers(&doors::campaign(&[]), 1);
    let mut process = campaign.spawn();
    let workers = workers(&campaign, 1);
    wait_for_workers(&mut process, &workers);
    let children = format!("/proc/{0}/task/{0}/children", process.pid());
    let child = || fs::read_to_string(&children).ok()?.trim().parse().ok();
    for _ in 0..5 {
        let victim = wait_for("a worker", child);
        kill(Pid::from_raw(victim), Signal::SIGKILL).unwrap();
        process.wait_until("its end", || child() != Some(victim));
    }
    wait_for_workers(&mut process, &workers);
    let text = process.stop(Signal::SIGTERM).expect_success().text();
    assert_eq!(text.matches("restarts in 2s").count(), 2, "{text}");
}
