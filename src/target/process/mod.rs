//! Starts a program so that nothing of it can outlive rfuzz.
//!
//! The program's parent is a `keeper`, which adopts every orphan below it and kills them all once
//! a pipe from rfuzz, the lifeline, closes. The `janitor` does the same for files and segments.

mod exec;
mod exec_server;
mod helper;
mod janitor;
mod keeper;
pub mod procfs;

use std::io::{self, PipeReader, PipeWriter, Read};
use std::os::fd::AsFd;
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::unistd::{Pid, getpgid};

pub use exec::{Launch, Role, restrict_self};
pub use janitor::Janitor;

/// The descriptor from which a forkserver reads requests.
pub const CONTROL_FD: i32 = 198;
/// The descriptor to which it writes answers.
pub const STATUS_FD: i32 = 199;
/// Takes the place of a forkserver's first word, with `errno` in the low byte, when `execve` fails.
pub const EXEC_FAILED: u32 = 0xeffe_8000;

/// A running program with all its descendants. Dropping it kills them.
pub struct Process {
    pid: Pid,
    /// The keeper reports the program's pid, and later its exit status.
    reports: PipeReader,
    status: Option<i32>,
    // Fields drop in order: the lifeline must close before the keeper is waited for.
    _lifeline: PipeWriter,
    keeper: helper::Helper,
}

impl Process {
    pub fn spawn(launch: &Launch) -> io::Result<Self> {
        let image = exec::ExecImage::prepare(launch)?;
        let (held, lifeline) = io::pipe()?;
        let (mut reports, reporter) = io::pipe()?;
        let keeper = helper::Helper::fork(c"target-keeper", move || {
            keeper::keep(&image, &held, &reporter);
        })?;
        let pid = match read_number(&mut reports)? {
            errno @ ..=0 => return Err(io::Error::from_raw_os_error(-errno)),
            pid => Pid::from_raw(pid),
        };
        keeper::kill_group_on_hangup(lifeline.as_fd(), pid);
        Ok(Self {
            pid,
            reports,
            status: None,
            _lifeline: lifeline,
            keeper,
        })
    }

    pub fn pid(&self) -> Pid {
        self.pid
    }

    /// The program's `waitpid` status, if it has ended or does so within `patience`.
    pub fn exit_status(&mut self, patience: Duration) -> Option<i32> {
        let patience = PollTimeout::try_from(patience).unwrap_or(PollTimeout::MAX);
        let mut report = [PollFd::new(self.reports.as_fd(), PollFlags::POLLIN)];
        if self.status.is_none() && poll(&mut report, patience) == Ok(1) {
            self.status = read_number(&mut self.reports).ok();
        }
        self.status
    }

    /// The program itself, and its descendants whose parents have ended. The kernel may leave
    /// some out while others are exiting.
    pub fn roots(&self) -> Vec<Pid> {
        procfs::listed_children(self.keeper.pid()).unwrap_or_default()
    }

    /// Sends a signal, unless `pid` is not the program or below it: a server can report any number.
    pub fn signal(&self, pid: Pid, signal: i32) -> bool {
        // SAFETY: `kill` touches no memory.
        self.includes(pid) && unsafe { libc::kill(pid.as_raw(), signal) } == 0
    }

    fn includes(&self, pid: Pid) -> bool {
        match procfs::parent(pid) {
            // Where `/proc` is missing or hides the process, only its group can tell.
            None => getpgid(Some(pid)) == Ok(self.pid),
            parent => std::iter::successors(parent, |&pid| procfs::parent(pid))
                .any(|ancestor| ancestor == self.keeper.pid()),
        }
    }
}

fn read_number(reports: &mut PipeReader) -> io::Result<i32> {
    let mut word = [0; 4];
    reports.read_exact(&mut word)?;
    Ok(i32::from_ne_bytes(word))
}
