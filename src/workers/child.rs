//! One worker process, as its parent holds it.

use std::os::unix::process::CommandExt;
use std::process::{self, Command, ExitStatus};

use anyhow::{Context, Result};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::channel::{Ticket, VARIABLE, WorkerSocket};
use crate::config::Config;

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

    /// Once reaped, a child is dropped at once, so its id is never another process's.
    pub fn signal(&self, signal: Signal) {
        let _ = kill(Pid::from_raw(self.process.id().cast_signed()), signal);
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}
