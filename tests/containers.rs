//! Containers and shared hosts. Each test has namespaces of its own, and mounts only there.

mod common;

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;
use std::time::Duration;

use common::*;
use nix::sys::signal::{Signal, kill};
use nix::sys::stat::Mode;
use nix::unistd::{Pid, mkfifo};

/// Makes the machine's file systems read-only, apart from the campaign's folder. `/dev/shm` is left
/// to the test.
const READ_ONLY_ROOT: &str = r#"
    mount --bind "$PWD" "$PWD"; cd "$PWD"
    for place in / /tmp /var/tmp; do
        if mountpoint -q $place; then mount -o remount,bind,ro $place; fi
    done
    if [ -w /tmp ]; then echo /tmp is still writable; exit 1; fi"#;
const SMALL_SHM: &str = "mount -t tmpfs -o size=64m,noexec,nosuid,nodev shm /dev/shm";

/// Where a campaign's files stay in sight when `/dev/shm` is covered.
struct Container {
    folder: Scratch,
    setup: String,
}

impl Container {
    /// `setup` is run by the shell, as the container's root.
    fn new(setup: &[&str]) -> Self {
        let folder = Scratch::on_disk();
        folder.write("in/seed", "seed");
        let setup = setup.join("\n");
        Self { folder, setup }
    }

    /// A shell command in new namespaces, under Docker's filter and with no capability. It sees no
    /// other process, and has `$rfuzz` and `$target`.
    fn command(&self, target: &str, line: &str) -> Command {
        let script = format!(
            "{}\nexec setpriv --bounding-set=-all --inh-caps=-all \"$seccomp\" sh -ec \"$0\"",
            self.setup
        );
        let mut command = command("unshare");
        command.args([
            "-rmnipf",
            "--mount-proc",
            "--kill-child",
            "sh",
            "-ec",
            &script,
            line,
        ]);
        command.current_dir(self.folder.root()).env_remove("TMPDIR");
        command.env("seccomp", build("containers/seccomp.c", Toolchain::Gcc));
        command
            .env("rfuzz", RFUZZ)
            .env("target", build(target, Toolchain::Afl440));
        command
    }

    fn instance(&self) -> Instance {
        Instance(self.folder.path("out/default"))
    }

    /// Fuzzes `program.c` through a file until it crashes, and triages the crash.
    fn fuzz_and_triage(&self) -> Command {
        let line =
            "AFL_BENCH_UNTIL_CRASH=1 $rfuzz -i in -o out -t 5000 -- $target @@; $rfuzz triage out";
        self.command("program.c", line)
    }

    #[track_caller]
    fn expect_rewinding_and_a_stack(&self) -> Finished {
        let finished = run(&mut self.fuzz_and_triage()).expect_success();
        let stats = self.instance().stats();
        let lost_races = stats.text("accel_fallback").contains("slower than forking");
        assert!(
            stats.text("accel_mode") == "rewind" || lost_races,
            "{stats:?}"
        );
        finished.expect_text("program.c:7")
    }
}

/// Covers the machine's cgroups with a folder that holds these files at each cgroup's mount point.
fn with_cgroup(files: &[(&str, &str)]) -> Container {
    let writes = files
        .iter()
        .map(|(name, text)| format!("echo '{text}' >$point/{name};"));
    let setup = format!(
        "points=$(awk '$3 ~ /^cgroup/ {{ print $2 }}' /proc/mounts)
         mount -t tmpfs none /sys/fs/cgroup
         for point in $points; do mkdir -p $point; {} done",
        String::from_iter(writes)
    );
    Container::new(&[&setup])
}

#[test]
fn the_filter_refuses_what_docker_does() {
    let container = Container::new(&[]);
    for line in ["setarch -R true", "unshare -U true"] {
        let finished = run(&mut container.command("program.c", line));
        finished
            .expect_code(1)
            .expect_text("Operation not permitted");
    }
}

#[test]
fn dockers_defaults_and_a_read_only_root_cost_nothing() {
    Container::new(&[SMALL_SHM, READ_ONLY_ROOT]).expect_rewinding_and_a_stack();
}

#[test]
fn a_full_dev_shm_is_passed_over() {
    let fill = "mount -t tmpfs -o size=4k shm /dev/shm; echo >/dev/shm/filler";
    Container::new(&[fill])
        .expect_rewinding_and_a_stack()
        .expect_text("/dev/shm has under 2 MB free");
}

#[test]
fn with_no_temporary_folder_the_error_names_the_variable_that_helps() {
    let container = Container::new(&["mount -t tmpfs -o ro shm /dev/shm", READ_ONLY_ROOT]);
    let finished = run(&mut container.fuzz_and_triage());
    finished
        .expect_code(1)
        .expect_text("Read-only file system")
        .expect_text("AFL_TMPDIR");
    let finished = run(container.fuzz_and_triage().env("AFL_TMPDIR", "."));
    finished.expect_success().expect_text("program.c:7");
}

#[test]
fn without_ptrace_fuzzing_works_and_triage_says_what_it_lacks() {
    let container = Container::new(&[]);
    let finished = run(container.fuzz_and_triage().env("NO_PTRACE", "1"));
    assert!(is_faulty(&container.instance().contents("crashes")[0]));
    finished
        .expect_success()
        .expect_text("ptrace is forbidden")
        .expect_text("1 bug in");
}

#[test]
fn a_full_disk_ends_the_campaign_with_its_reason_and_a_resume_loses_nothing() {
    let container = Container::new(&["mkdir disk; mount -t tmpfs -o size=2m none disk"]);
    let line = "
        $rfuzz -i in -o disk/out -t 5000 -- $target @@ & fuzzer=$!
        until ls disk/out/default/crashes/id* 2>/dev/null; do kill -0 $fuzzer; sleep 0.05; done
        while kill -0 $fuzzer; do cat /dev/zero >>disk/filler || sleep 0.05; done 2>/dev/null
        wait $fuzzer || echo ended with $?
        cp -r disk/out before
        rm disk/filler
        $rfuzz -i - -o disk/out -t 5000 -E 100 -- $target @@
        cp -r disk/out out";
    run(&mut container.command("program.c", line))
        .expect_success()
        .expect_text("No space left on device")
        .expect_text("ended with 1");
    let before = Instance(container.folder.path("before/default"));
    for folder in ["queue", "crashes"] {
        let names = |it: &Instance| Vec::from_iter(it.inputs(folder).iter().map(name_of));
        assert!(names(&container.instance()).starts_with(&names(&before)));
        assert!(
            before
                .contents(folder)
                .iter()
                .all(|input| !input.is_empty())
        );
    }
    assert!(is_faulty(&before.contents("crashes")[0]));
}

#[test]
fn workers_keep_within_the_cpu_quota_and_the_memory_limit() {
    let cpu = with_cgroup(&[("cpu.max", "50000 100000")]);
    let memory = with_cgroup(&[("memory.max", "200000000")]);
    for (container, note, warning) in [
        (cpu, "0.50 of a core", "share the cgroup's CPU quota"),
        (memory, "limit is 190 MB", "try: -j 1"),
    ] {
        let with_jobs = |count| {
            let line = format!("$rfuzz -j {count} -i in -o out -t 5000 -E 50 -- $target");
            run(&mut container.command("program.c", &line)).expect_success()
        };
        with_jobs(0)
            .expect_text("Starting 1 worker.")
            .expect_text(note);
        with_jobs(2)
            .expect_text("Starting 2 workers.")
            .expect_text(warning);
    }
}

#[test]
fn under_a_memory_limit_the_kernel_is_told_to_kill_the_target_first() {
    let line = "
        $rfuzz -i in -o out -t 5000 -- $target & fuzzer=$!
        until [ -e out/default/fuzzer_stats ]; do kill -0 $fuzzer; sleep 0.05; done
        server=$(grep -lsx program /proc/*/comm | cut -d/ -f3 | sort -n | head -1)
        echo target $(cat /proc/$server/oom_score_adj)
        [ $(cat /proc/$fuzzer/oom_score_adj) = $(cat /proc/self/oom_score_adj) ]";
    let container = with_cgroup(&[("memory.max", "900000000")]);
    run(&mut container.command("program.c", line))
        .expect_success()
        .expect_text("target 1000");
}

#[test]
fn a_run_is_ended_before_the_kernel_would_kill_the_whole_container() {
    let container = with_cgroup(&[
        ("memory.max", "1000000000"),
        ("memory.oom.group", "1"),
        ("memory.stat", "anon 990000000"),
    ]);
    let line = "AFL_BENCH_UNTIL_CRASH=1 $rfuzz -i in -o out -t 60000 -- $target";
    run(&mut container.command("containers/hog.c", line)).expect_success();
    let name = name_of(&container.instance().crashes()[0]);
    assert!(name.contains("sig:09") && name.contains("+oom"), "{name}");
    assert_eq!(container.instance().contents("crashes")[0][0], b'H');
}

/// Two real cores, each with a made-up hyperthread, whose loads the test dictates.
struct SharedHost {
    container: Container,
    /// The real cores, then their siblings.
    cores: [usize; 4],
    /// The index of the one that is busy, if it is one.
    busy: Arc<AtomicUsize>,
}

impl SharedHost {
    fn new() -> Self {
        let mut real = allowed_cores().into_iter();
        let [first, second] = [(); 2].map(|()| real.next().expect("this test needs two cores"));
        let container = Container::new(&[
            "mount --bind stat /proc/stat; mount --bind loadavg /proc/loadavg",
            "mount --bind cpu /sys/devices/system/cpu",
        ]);
        let (folder, cores) = (&container.folder, [first, second, 1000, 1001]);
        folder.write("loadavg", "2.00 2.00 2.00 3/99 99\n");
        for (core, sibling) in cores.iter().zip(&cores[2..]) {
            let list = format!("cpu/cpu{core}/topology/thread_siblings_list");
            folder.write(list, format!("{core},{sibling}\n"));
        }
        let (stat, busy) = (folder.path("stat"), Arc::new(AtomicUsize::new(usize::MAX)));
        mkfifo(&stat, Mode::S_IRWXU).unwrap();
        let dictated = Arc::clone(&busy);
        thread::spawn(move || serve_stat(&stat, cores, &dictated));
        Self {
            container,
            cores,
            busy,
        }
    }

    fn fuzz(&self, flags: &str) -> Command {
        let [first, second, ..] = self.cores;
        let line = format!(
            "exec taskset -c {first},{second} $rfuzz -i in -o out -t 5000 {flags} -- $target"
        );
        let mut command = self.container.command("sound.c", &line);
        command.env_remove("AFL_NO_AFFINITY");
        command
    }

    fn shown_core(&self) -> Option<usize> {
        Some(self.container.instance().try_stats()?.count("cpu_affinity") as usize)
    }

    fn first_choice(&self) -> usize {
        run(&mut self.fuzz("-E 20")).expect_success();
        self.shown_core().unwrap()
    }
}

/// Each reader finds that time has passed, so much that the instance's own work is lost in it.
fn serve_stat(pipe: &Path, cores: [usize; 4], busy: &AtomicUsize) {
    let mut ticks = [[0u64; 2]; 4];
    while let Ok(mut reader) = File::options().write(true).open(pipe) {
        let mut text = String::new();
        for (index, (core, ticks)) in cores.iter().zip(&mut ticks).enumerate() {
            ticks[usize::from(index != busy.load(Ordering::Relaxed))] += 100_000;
            text += &format!("cpu{core} {} 0 0 {} 0 0 0 0\n", ticks[0], ticks[1]);
        }
        let _ = reader.write_all(text.as_bytes());
        drop(reader);
        // The reader sees the end only while no writer has the pipe open.
        thread::sleep(Duration::from_millis(5));
    }
}

#[test]
fn the_first_core_is_one_that_is_idle_and_has_an_idle_hyperthread() {
    let host = SharedHost::new();
    for (busy, best) in [(0, 1), (1, 0), (2, 1), (3, 0)] {
        host.busy.store(busy, Ordering::Relaxed);
        assert_eq!(host.first_choice(), host.cores[best], "{busy} is busy");
    }
}

#[test]
fn instances_that_cannot_see_each_other_do_not_all_start_on_one_core() {
    let host = SharedHost::new();
    let first = host.first_choice();
    wait_until("another core", || host.first_choice() != first);
}

/// The cores of the process and of each below it.
fn bindings(pid: Pid) -> Vec<String> {
    let binding = |pid: Pid| {
        let status = fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
        let mut lines = status.lines();
        lines.find_map(|line| Some(line.strip_prefix("Cpus_allowed_list:\t")?.to_owned()))
    };
    with_descendants(pid)
        .into_iter()
        .rev()
        .filter_map(binding)
        .collect()
}

#[test]
fn an_instance_and_its_target_leave_a_core_or_a_hyperthread_that_unseen_work_takes() {
    let host = SharedHost::new();
    host.busy.store(0, Ordering::Relaxed);
    let mut unshare = Process::spawn(&mut host.fuzz(""));
    unshare.wait_until("fuzzing", || host.shown_core().is_some());
    let outer = unshare.pid();
    let children = fs::read_to_string(format!("/proc/{outer}/task/{outer}/children")).unwrap();
    let fuzzer = Pid::from_raw(children.trim().parse().unwrap());

    for (busy, best) in [(1, host.cores[0]), (2, host.cores[1])] {
        host.busy.store(busy, Ordering::Relaxed);
        unshare.wait_until(&format!("core {best} while number {busy} is busy"), || {
            // Helpers that were started before the binding have a list of cores.
            let lists = bindings(fuzzer);
            let cores = Vec::from_iter(lists.iter().flat_map(|list| list.parse::<usize>()));
            cores.len() > 2
                && cores.iter().all(|&core| core == best)
                && host.shown_core() == Some(best)
        });
    }
    kill(fuzzer, Signal::SIGINT).unwrap();
    unshare.wait().expect_success();
}
