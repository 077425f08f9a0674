//! A worker's own side: an ordinary campaign that reports to its parent instead of a terminal.

use std::ffi::{CString, OsStr};
use std::fs::{self, File};
use std::io;
use std::os::fd::AsFd;
use std::os::unix::process::parent_id;
use std::process::ExitCode;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use nix::sys::prctl;
use nix::sys::signal::Signal;

use super::channel::{Ticket, VARIABLE, WorkerReport, WorkerSocket};
use super::{Jobs, plan};
use crate::config::Config;
use crate::heartbeat::Heartbeat;
use crate::log::{self, Level};
use crate::status::Snapshot;
use crate::{campaign, plugin, signals};

const HEARTBEAT_INTERVAL: Duration = Duration::from_millis(500);

pub struct Worker {
    ticket: Ticket,
    channel: Arc<WorkerSocket>,
}

impl Worker {
    /// Ties this process's life to its parent's, and mutes the log until [`Self::serve`]: the
    /// parent has already said all that there is to say about the command line.
    pub fn join(ticket: &OsStr) -> Result<Self> {
        let ticket: Ticket = (serde_json::from_slice(ticket.as_encoded_bytes()).ok())
            .with_context(|| format!("{VARIABLE} is for rfuzz's own use: unset it"))?;
        prctl::set_pdeathsig(Signal::SIGKILL)?;
        ensure!(
            parent_id() == ticket.parent,
            "this worker's parent has gone"
        );
        take_parents_name(ticket.parent);

        // The channel arrives as stdin, where the programs that a worker starts would inherit it.
        let channel = WorkerSocket::new(io::stdin().as_fd().try_clone_to_owned()?)?;
        nix::unistd::dup2_stdin(File::open("/dev/null")?)?;
        log::divert(Some(Box::new(|_, _| {})));
        let channel = Arc::new(channel);
        send_heartbeats(Arc::clone(&channel)).context("cannot start a worker's thread")?;
        Ok(Self { ticket, channel })
    }

    /// Fuzzes as this worker's variant of `config`.
    pub fn serve(self, config: Config, jobs: Jobs) -> ExitCode {
        let Self { ticket, channel } = self;
        let outlet = Arc::clone(&channel);
        log::divert(Some(Box::new(move |level, text| {
            outlet.send(&match level {
                Level::Debug => WorkerReport::Debug(text.to_owned()),
                Level::Info => WorkerReport::Info(text.to_owned()),
                Level::Warning => WorkerReport::Warning(text.to_owned()),
            });
        })));

        let config = plan::configure(config, jobs, ticket);
        let mut observe =
            |snapshot: &Snapshot| channel.send(&WorkerReport::Status(Box::new(snapshot.clone())));
        let outcome = campaign::run(&config, &mut observe);
        match outcome.and_then(|last| plugin::check_libraries().map(|()| last)) {
            Ok(last) => {
                channel.send_last(&WorkerReport::Status(Box::new(last)));
                if signals::stop_requested() {
                    channel.send_last(&WorkerReport::Signalled);
                }
                ExitCode::SUCCESS
            }
            Err(error) => {
                channel.send_last(&WorkerReport::Failed(format!("{error:#}")));
                ExitCode::FAILURE
            }
        }
    }
}

fn send_heartbeats(channel: Arc<WorkerSocket>) -> io::Result<()> {
    let mut heartbeat = Heartbeat::of_this_thread();
    let send = move || {
        loop {
            thread::sleep(HEARTBEAT_INTERVAL);
            if heartbeat.has_beaten() {
                channel.send(&WorkerReport::Heartbeat);
            }
        }
    };
    let thread = thread::Builder::new().name("heartbeat".into());
    thread.spawn(send).map(drop)
}

/// Having been started as `/proc/self/exe`, a worker would show in `top` as `exe`.
fn take_parents_name(parent: u32) {
    let name = fs::read(format!("/proc/{parent}/comm")).unwrap_or_default();
    if let Ok(name) = CString::new(name.trim_ascii_end()) {
        let _ = prctl::set_name(&name);
    }
}
