//! The screen in a real terminal, and the plain and JSON lines that replace it elsewhere.

mod common;

use std::fs;
use std::process::Command;

use common::*;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;

/// An interactive shell in a tmux server of its own.
struct Terminal {
    scratch: Scratch,
}

impl Terminal {
    fn open() -> Self {
        let terminal = Self {
            scratch: Scratch::new(),
        };
        terminal.scratch.write("in/seed", "seed");
        let shell = "env -u NO_COLOR HISTFILE= PS1='$ ' bash --norc --noediting";
        terminal.tmux(&["new-session", "-d", "-x", "80", "-y", "24", shell]);
        terminal
    }

    fn client(&self) -> Command {
        let mut tmux = command("tmux");
        tmux.current_dir(self.scratch.root())
            .env("LC_ALL", "C.UTF-8");
        tmux.args(["-f", "/dev/null", "-S"])
            .arg(self.scratch.path("socket"));
        tmux
    }

    fn tmux(&self, words: &[&str]) -> String {
        run(self.client().args(words)).expect_success().stdout
    }

    fn enter(&self, line: &str) {
        self.tmux(&["send-keys", line, "Enter"]);
    }

    fn press(&self, key: &str) {
        self.tmux(&["send-keys", key]);
    }

    /// Starts rfuzz on a target that soon crashes, noting the terminal's modes before and after.
    fn fuzz(&self, variables: &str, flags: &str) {
        let target = build("persistent.c", Toolchain::Afl404);
        let rfuzz = format!(
            "{variables} '{RFUZZ}' -i in -o out {flags} -- '{}'",
            target.display()
        );
        // Unlike an interactive shell, this one does not mend the modes after a command dies.
        let script = format!(
            "ulimit -c 0; trap : INT\nstty -g > before\n{rfuzz}\ncode=$?\nstty -g > after\necho \"exit $code\"\n"
        );
        self.scratch.write("script", script);
        self.enter("sh script");
    }

    fn screen(&self) -> String {
        self.tmux(&["capture-pane", "-p", "-J"])
    }

    #[track_caller]
    fn wait_for(&self, words: &str) -> String {
        wait_for(words, || {
            Some(self.screen()).filter(|screen| screen.contains(words))
        })
    }

    fn instance(&self) -> Instance {
        Instance(self.scratch.path("out/default"))
    }

    fn signal(&self, signal: Signal) {
        let stats = wait_for("fuzzer_stats", || self.instance().try_stats());
        kill(Pid::from_raw(stats.count("fuzzer_pid") as i32), signal).unwrap();
    }

    /// Whether the alternate screen is on, and whether the cursor shows.
    fn state(&self) -> String {
        self.tmux(&["display", "-p", "#{alternate_on} #{cursor_flag}"])
            .trim()
            .into()
    }

    #[track_caller]
    fn expect_restored_after_exit(&self, code: i32) -> String {
        let screen = self.wait_for(&format!("exit {code}"));
        assert_eq!(self.state(), "0 1");
        let modes = ["before", "after"].map(|name| fs::read(self.scratch.path(name)).unwrap());
        assert_eq!(modes[0], modes[1]);
        screen
    }

    fn is_coloured(&self) -> bool {
        let styled = self.tmux(&["capture-pane", "-p", "-e"]);
        (1..=8).any(|colour| styled.contains(&format!("\x1b[3{colour}")))
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        let _ = self.client().arg("kill-server").output();
    }
}

#[test]
fn the_screen_shows_the_bug_survives_resizing_and_q_leaves_a_summary() {
    let terminal = Terminal::open();
    terminal.fuzz("", "");
    for words in [
        "SIGABRT in main (persistent.c:",
        "run time",
        "stability",
        "havoc",
        "Execs per second",
        "accelerator",
        "q to quit",
    ] {
        terminal.wait_for(words);
    }
    assert_eq!(terminal.state(), "1 0");
    assert!(terminal.is_coloured());

    for (width, height, words) in [
        ("140", "45", "peak memory"),
        ("30", "6", "rfuzz ─"),
        ("80", "24", "q to quit"),
    ] {
        terminal.tmux(&["resize-window", "-x", width, "-y", height]);
        terminal.wait_for(words);
    }
    terminal.press("q");
    let screen = terminal.expect_restored_after_exit(0);
    for words in ["(1 bug)", "SIGABRT in main", "replay ", "rfuzz triage out"] {
        assert!(screen.contains(words), "no {words} in\n{screen}");
    }
}

#[test]
fn no_color_is_honoured_a_banner_stays_text_and_ctrl_c_stops_cleanly() {
    let terminal = Terminal::open();
    terminal.fuzz("NO_COLOR=1", r#"-T "$(printf 'a\033[31mb')""#);
    terminal.wait_for(r"rfuzz a\u{1b}[31mb");
    assert!(!terminal.is_coloured());
    terminal.press("C-c");
    terminal.expect_restored_after_exit(0);
    assert!(!terminal.is_coloured());
}

#[test]
fn the_terminal_is_restored_after_a_polite_signal_and_after_an_abort() {
    for (signal, code) in [(Signal::SIGTERM, 0), (Signal::SIGABRT, 134)] {
        let terminal = Terminal::open();
        terminal.fuzz("", "");
        terminal.wait_for("run time");
        terminal.signal(signal);
        terminal.expect_restored_after_exit(code);
    }
}

#[test]
fn a_mutator_that_crashes_behind_the_screen_is_named_once_the_screen_is_gone() {
    let library = Build::new("plugins/crash_on_cue.c", Toolchain::Gcc).flags(["-shared", "-fPIC"]);
    let variables = format!(
        "AFL_CUSTOM_MUTATOR_ONLY=1 AFL_CUSTOM_MUTATOR_LIBRARY='{}'",
        library.finish().display()
    );
    let terminal = Terminal::open();
    terminal.fuzz(&variables, "");
    terminal.wait_for("run time");
    terminal.scratch.write("cue", "");
    let screen = terminal.expect_restored_after_exit(1);
    assert!(screen.contains("crashed in fuzz"), "{screen}");
}

#[test]
fn ctrl_z_gives_the_shell_its_terminal_and_fg_brings_the_screen_back() {
    let terminal = Terminal::open();
    terminal.fuzz("", "");
    terminal.wait_for("run time");
    terminal.press("C-z");
    terminal.wait_for("Stopped");
    assert_eq!(terminal.state(), "0 1");
    terminal.enter("fg");
    terminal.wait_for("run time");
    terminal.press("q");
    terminal.expect_restored_after_exit(0);
}

#[test]
fn a_frozen_terminal_holds_up_neither_fuzzing_nor_a_stop() {
    let terminal = Terminal::open();
    terminal.fuzz("AFL_FUZZER_STATS_UPDATE_INTERVAL=1", "");
    terminal.wait_for("run time");
    terminal.press("C-s");
    let mut runs = 0;
    for _ in 0..3 {
        let now = || Some(terminal.instance().try_stats()?.count("execs_done"));
        runs = wait_for("more runs", || now().filter(|now| *now > runs));
    }
    terminal.signal(Signal::SIGTERM);
    let modes = |name| fs::read(terminal.scratch.path(name)).ok();
    wait_until("the exit, with the modes restored", || {
        modes("after") == modes("before")
    });
}

#[test]
fn workers_share_one_screen() {
    let terminal = Terminal::open();
    terminal.fuzz("", "-j 2");
    for words in ["Totals", "2 workers", "default-2"] {
        terminal.wait_for(words);
    }
    terminal.press("q");
    assert!(
        terminal
            .expect_restored_after_exit(0)
            .contains("with 2 workers")
    );
}

#[test]
fn a_log_gets_plain_lines_or_a_forced_screen_as_plain_text() {
    let campaign = || Campaign::new(build("sound.c", Toolchain::Afl404));
    let plain = campaign();
    let forced = campaign().env("AFL_FORCE_UI", "1");
    for (mut process, words) in [
        (plain.spawn(), " in queue, 0 crashes, "),
        (forced.spawn(), "count coverage"),
    ] {
        process.wait_for_text(words);
        let log = process.stop(Signal::SIGINT).expect_success().stdout;
        assert!(
            log.contains(READY) && log.contains("Fuzzed ") && !log.contains('\x1b'),
            "{log}"
        );
    }
}

#[test]
fn json_lines_keep_their_promised_fields() {
    let campaign = Campaign::new(build("sound.c", Toolchain::Afl404)).flags(["--json"]);
    let mut process = campaign.spawn();
    process.wait_for_text(r#""type":"status""#);
    process.wait_for_text(READY);
    let stdout = process.stop(Signal::SIGINT).expect_success().stdout;
    let records: Vec<Value> = stdout
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect();
    assert!(records.iter().all(|record| record["version"] == 1));
    assert!(
        records
            .iter()
            .any(|record| record["type"] == "message" && record["text"] == READY)
    );

    let summary = records.last().unwrap();
    assert_eq!(
        (&summary["type"], &summary["phase"]),
        (&"summary".into(), &"stopped".into())
    );
    assert_eq!(
        summary["execs_done"],
        campaign.instance().stats().count("execs_done")
    );
    assert_eq!(summary["instances"][0]["name"], "default");
    let manual = include_str!("../docs/reference/output.md");
    for record in records.iter().chain([&summary["instances"][0]]) {
        for field in record.as_object().unwrap().keys() {
            assert!(
                manual.contains(&format!("`{field}`")),
                "{field} is not documented"
            );
        }
    }
}
