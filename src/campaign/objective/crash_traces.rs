//! `AFL_CRASH_TRACES`: puts what `rfuzz triage --trace` says of each crash in a file beside it.

use std::collections::VecDeque;
use std::ffi::OsString;
use std::fs::File;
use std::io::{Read, Seek};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::store::atomic;
use crate::target::TargetSpec;
use crate::{log, triage};

const POLL_INTERVAL: Duration = Duration::from_millis(10);

/// Replays one crash at a time, and never makes the campaign wait.
pub struct CrashTraces {
    environment: Vec<(OsString, OsString)>,
    waiting: VecDeque<PathBuf>,
    running: Option<Replay>,
    has_warned: bool,
}

struct Replay {
    process: Child,
    output: File,
    trace: PathBuf,
}

impl CrashTraces {
    pub fn new(target: &TargetSpec) -> Option<Self> {
        target.is_set("AFL_CRASH_TRACES").then(|| Self {
            environment: target.environment.clone(),
            waiting: VecDeque::new(),
            running: None,
            has_warned: false,
        })
    }

    pub fn submit(&mut self, crash: PathBuf) {
        if !trace_of(&crash).exists() {
            self.waiting.push_back(crash);
        }
    }

    /// Saves the trace that is ready, and starts on the next.
    pub fn advance(&mut self) {
        if let Err(error) = self.try_to_advance()
            && !std::mem::replace(&mut self.has_warned, true)
        {
            log::warn(format!("AFL_CRASH_TRACES: cannot trace a crash: {error:#}"));
        }
    }

    /// A resume traces the crashes for which there is no time.
    pub fn finish(mut self, deadline: Instant) {
        while (self.running.is_some() || !self.waiting.is_empty()) && Instant::now() < deadline {
            self.advance();
            std::thread::sleep(POLL_INTERVAL);
        }
        if let Some(replay) = &self.running {
            let _ = kill(
                Pid::from_raw(replay.process.id().cast_signed()),
                Signal::SIGTERM,
            );
        }
    }

    fn try_to_advance(&mut self) -> Result<()> {
        if let Some(mut replay) = self.running.take() {
            match replay.process.try_wait()? {
                Some(status) => replay.save(status)?,
                None => self.running = Some(replay),
            }
        }
        if self.running.is_none()
            && let Some(crash) = self.waiting.pop_front()
        {
            self.running = Some(self.start(crash)?);
        }
        Ok(())
    }

    fn start(&self, crash: PathBuf) -> Result<Replay> {
        let output = File::from(memfd_create(c"trace", MFdFlags::MFD_CLOEXEC)?);
        let mut command = Command::new("/proc/self/exe");
        command
            .arg0("rfuzz")
            .args(["triage", "--trace"])
            .arg(&crash);
        command.env_clear().envs(self.environment.iter().cloned());
        // Out of the reach of Ctrl-C, which would cut the replay short.
        command.process_group(0).stdin(Stdio::null());
        command
            .stdout(output.try_clone()?)
            .stderr(output.try_clone()?);
        Ok(Replay {
            process: command.spawn()?,
            output,
            trace: trace_of(&crash),
        })
    }
}

impl Replay {
    fn save(mut self, status: ExitStatus) -> Result<()> {
        let mut text = Vec::new();
        self.output.rewind()?;
        self.output.read_to_end(&mut text)?;
        let has_verdict = status.success() || status.code() == Some(triage::CRASHED.into());
        ensure!(has_verdict, "{}", String::from_utf8_lossy(&text).trim_end());
        Ok(atomic::replace(&self.trace, &text)?)
    }
}

fn trace_of(crash: &Path) -> PathBuf {
    let mut path = crash.as_os_str().to_owned();
    path.push(".txt");
    path.into()
}
