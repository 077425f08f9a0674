//! One worker process, as its parent holds it.

use std::os::unix::process::CommandExt;
use std::process::{self, Command, ExitStatus};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::channel::{Ticket, VARIABLE, WorkerSocket};
use super::silence::ThreadState;
use crate::config::Config;

/// Only a process that is stuck inside the kernel outlasts SIGKILL by this long.
const DEATH_PATIENCE: Duration = Duration::from_secs(1);

/// Dropping it kills the process.
pub struct Child {
    process: process::Child,
    pub channel: WorkerSocket,
}

impl Child {
    /// Call it on the main thread: a worker dies with the thread that started it.
    ///
    /// The worker stays in the parent's process group, so that Ctrl-Z suspends all together.
    pub fn start(config: &Config, ticket: Ticket) -> Result<Self> {
        let (channel, theirs) =
            WorkerSocket::pair().context("cannot make a socket for a worker")?;
        // This path still leads to the running build after an upgrade has replaced its file.
        let mut command = Command::new("/proc/self/exe");
        if let Some((name, arguments)) = config.output.command_line.split_first() {
            command.arg0(name).args(arguments);
        }
        if let Some(remote) = config.sharing.remote.as_ref().filter(|_| ticket.index > 0) {
            for (name, _) in &remote.settings.0 {
                command.env_remove(name);
            }
        }
        command
            .env(VARIABLE, serde_json::to_string(&ticket)?)
            .stdin(theirs);
        let process = command.spawn().context("cannot start a worker")?;
        Ok(Self { process, channel })
    }

    pub fn exit_status(&mut self) -> Option<ExitStatus> {
        self.process.try_wait().ok().flatten()
    }

    pub fn state(&self) -> Option<ThreadState> {
        ThreadState::of(self.process.id())
    }

    /// Also wakes it if it is stopped.
    pub fn ask_to_stop(&self) {
        self.signal(Signal::SIGTERM);
        self.signal(Signal::SIGCONT);
    }

    /// Once reaped, a child is dropped at once, so its id is never another process's.
    pub fn signal(&self, signal: Signal) {
        let _ = kill(Pid::from_raw(self.process.id().cast_signed()), signal);
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let start = Instant::now();
        while matches!(self.process.try_wait(), Ok(None)) && start.elapsed() < DEATH_PATIENCE {
            thread::sleep(Duration::from_millis(1));
        }
    }
}
