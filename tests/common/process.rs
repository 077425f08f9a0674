//! Child processes and waits, each with a deadline.

use std::fs;
use std::os::unix::process::ExitStatusExt;
use std::process::{Child, Command, ExitStatus};
use std::thread;
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tempfile::NamedTempFile;

/// Only a failing test waits this long, so it can allow for an overloaded machine.
const DEADLINE: Duration = Duration::from_secs(180);

/// Polls until `probe` gives a value. `what` completes "gave up waiting for".
#[track_caller]
pub fn wait_for<T>(what: &str, probe: impl FnMut() -> Option<T>) -> T {
    match poll(DEADLINE, probe) {
        Some(value) => value,
        None => panic!("gave up waiting for {what}"),
    }
}

#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    wait_for(what, || condition().then_some(()));
}

fn poll<T>(limit: Duration, mut probe: impl FnMut() -> Option<T>) -> Option<T> {
    let start = Instant::now();
    loop {
        let value = probe();
        if value.is_some() || start.elapsed() > limit {
            return value;
        }
        thread::sleep(
            (start.elapsed() / 10).clamp(Duration::from_millis(1), Duration::from_millis(50)),
        );
    }
}

/// Runs a command to its end.
#[track_caller]
pub fn run(command: &mut Command) -> Finished {
    Process::spawn(command).wait()
}

/// A running child, ended on drop. Its output goes to files, so it never blocks on a full pipe.
pub struct Process {
    child: Child,
    command: String,
    stdout: NamedTempFile,
    stderr: NamedTempFile,
}

impl Process {
    #[track_caller]
    pub fn spawn(command: &mut Command) -> Self {
        Self::spawn_with(command, |_| {})
    }

    /// `redirect` may send the output elsewhere.
    #[track_caller]
    pub fn spawn_with(command: &mut Command, redirect: impl FnOnce(&mut Command)) -> Self {
        super::segments::note_older_segments();
        let [stdout, stderr] = [(); 2].map(|()| NamedTempFile::new().unwrap());
        command.stdout(stdout.reopen().unwrap());
        command.stderr(stderr.reopen().unwrap());
        redirect(command);
        let child = match command.spawn() {
            Ok(child) => child,
            Err(error) => panic!("cannot start {command:?}: {error}; `make tools` installs tools"),
        };
        let command = format!("{command:?}");
        Self {
            child,
            command,
            stdout,
            stderr,
        }
    }

    pub fn pid(&self) -> Pid {
        Pid::from_raw(self.child.id() as i32)
    }

    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    #[track_caller]
    pub fn signal(&mut self, signal: Signal) {
        assert!(self.is_running(), "it has ended already:\n{}", self.text());
        kill(self.pid(), signal).unwrap();
    }

    /// Its stdout so far, then its stderr.
    pub fn text(&self) -> String {
        read_text(&self.stdout) + &read_text(&self.stderr)
    }

    /// As [`wait_until`], but fails at once if the process ends first, and shows its output.
    #[track_caller]
    pub fn wait_until(&mut self, what: &str, mut condition: impl FnMut() -> bool) {
        let met = poll(DEADLINE, || {
            let running = self.is_running();
            let met = condition();
            (met || !running).then_some(met)
        });
        let (command, text) = (&self.command, self.text());
        assert!(
            met == Some(true),
            "waited in vain for {what}\n{command}\n{text}"
        );
    }

    #[track_caller]
    pub fn wait_for_text(&mut self, text: &str) {
        let logs = [&self.stdout, &self.stderr].map(|log| log.path().to_owned());
        self.wait_until(text, || {
            logs.iter().any(|log| read_text(log).contains(text))
        });
    }

    #[track_caller]
    pub fn wait(mut self) -> Finished {
        let Some(status) = poll(DEADLINE, || self.child.try_wait().unwrap()) else {
            panic!("{} did not end:\n{}", self.command, self.text());
        };
        Finished {
            command: self.command.clone(),
            status,
            stdout: read_text(&self.stdout),
            stderr: read_text(&self.stderr),
        }
    }

    /// Sends a signal and waits for the end.
    #[track_caller]
    pub fn stop(mut self, signal: Signal) -> Finished {
        self.signal(signal);
        self.wait()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // Asked first, because a killed afl-fuzz leaves its target and its segments behind.
        if self.is_running() {
            let _ = kill(self.pid(), Signal::SIGTERM);
            poll(Duration::from_secs(5), || self.child.try_wait().unwrap());
        }
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

fn read_text(path: impl AsRef<std::path::Path>) -> String {
    String::from_utf8_lossy(&fs::read(path).unwrap()).into_owned()
}

#[derive(Debug)]
pub struct Finished {
    command: String,
    pub status: ExitStatus,
    pub stdout: String,
    pub stderr: String,
}

impl Finished {
    /// Its stdout, then its stderr.
    pub fn text(&self) -> String {
        format!("{}{}", self.stdout, self.stderr)
    }

    pub fn crashed(&self) -> bool {
        self.status.signal().is_some()
    }

    #[track_caller]
    pub fn expect_success(self) -> Self {
        self.expect_code(0)
    }

    #[track_caller]
    pub fn expect_code(self, code: i32) -> Self {
        assert!(
            self.status.code() == Some(code),
            "expected exit code {code}\n{self}"
        );
        self
    }

    #[track_caller]
    pub fn expect_text(self, text: &str) -> Self {
        assert!(self.text().contains(text), "expected {text:?}\n{self}");
        self
    }
}

impl std::fmt::Display for Finished {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(out, "{}\n{}\n{}", self.command, self.status, self.text())
    }
}
