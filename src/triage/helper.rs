//! The process that examines a running campaign's crashes, and the campaign's handle on it.
//!
//! Debug information can take hundreds of megabytes, and a malformed one could crash its reader;
//! in a process of its own it can harm no campaign. The helper reads paths, each ended by a NUL,
//! and answers each with a line of JSON.

use std::ffi::OsStr;
use std::io::{self, BufRead, BufReader, Write};
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::process::{Child, ChildStdout, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use nix::poll::{PollFd, PollFlags, poll};

use super::launch;
use super::replayer::Replayer;
use super::settings::Settings;
use super::signature::Signature;
use super::target::ReplayTarget;
use crate::ptrace::kill;
use crate::signals;
use crate::store::read::{self, Instance};
use crate::target::TargetSpec;

const POLL_INTERVAL_MS: u8 = 10;
/// How long the helper gets to remove its files before it is killed.
const EXIT_GRACE: Duration = Duration::from_millis(100);

/// The helper's own side: serves the crashes of `instance` until stdin ends.
pub fn serve(instance: &Path, template: &TargetSpec, settings: Settings) -> Result<()> {
    let target = ReplayTarget::of(Some(&Instance::at(instance)), &[], template)?;
    ensure!(
        target.fixed_file().is_none(),
        "the campaign is using the target's input file"
    );
    let mut replayer = Replayer::new(&target, settings);
    for request in io::stdin().lock().split(0) {
        let request = request?;
        let crash = Path::new(OsStr::from_bytes(&request));
        let (fault, _) = replayer.examine(crash, &read::input(crash)?)?;
        if signals::stop_requested() {
            break;
        }
        writeln!(io::stdout(), "{}", serde_json::to_string(&fault.signature)?)?;
    }
    Ok(())
}

/// Dropping it ends the helper, and with it every process that it traces.
pub struct TriageProcess {
    process: Child,
    answers: BufReader<ChildStdout>,
}

impl TriageProcess {
    /// The helper dies with the calling thread.
    pub fn start(spec: &TargetSpec, instance: &Path) -> Option<Self> {
        let mut arguments = vec!["triage".into(), "--serve".into(), instance.into()];
        arguments.extend(spec.confinement.flags());
        let mut command = launch::rfuzz(spec, &arguments);
        command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::null());
        let mut process = command.spawn().ok()?;
        let answers = BufReader::new(process.stdout.take()?);
        Some(Self { process, answers })
    }

    /// None if the helper failed, or if `is_late` said so first.
    pub fn ask(&mut self, crash: &Path, is_late: impl Fn() -> bool) -> Option<Signature> {
        let request = [crash.as_os_str().as_bytes(), b"\0"].concat();
        self.process.stdin.as_mut()?.write_all(&request).ok()?;
        while !self.has_spoken() {
            if is_late() {
                return None;
            }
        }
        let mut answer = String::new();
        self.answers.read_line(&mut answer).ok()?;
        serde_json::from_str(&answer).ok()
    }

    /// Waits a moment for an answer, or for the helper's end.
    fn has_spoken(&self) -> bool {
        let mut watched = [PollFd::new(
            self.answers.get_ref().as_fd(),
            PollFlags::POLLIN,
        )];
        poll(&mut watched, POLL_INTERVAL_MS) == Ok(1)
    }
}

impl Drop for TriageProcess {
    fn drop(&mut self) {
        self.process.stdin = None;
        kill(self.process.id() as i32, libc::SIGTERM);
        let began = Instant::now();
        while !self.has_spoken() && began.elapsed() < EXIT_GRACE {}
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}
