//! What passes between parent and worker. Both are the same build, so none of it is a stored format.

use std::io::{self, ErrorKind};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixDatagram;

use serde::{Deserialize, Serialize};

use crate::status::Snapshot;

/// Holds a worker's [`Ticket`].
pub const VARIABLE: &str = "RFUZZ_WORKER";
/// Linux's default limit on a datagram is a little lower.
pub const MAX_REPORT_BYTES: usize = 256 << 10;

/// A worker's part in the campaign.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Ticket {
    pub parent: u32,
    /// From 0.
    pub index: usize,
    pub count: usize,
    /// What is left of its share of `-E`.
    pub runs: Option<u64>,
    /// An earlier process with this ticket got as far as opening the instance directory.
    pub resume: bool,
}

#[derive(Serialize, Deserialize)]
pub enum WorkerReport {
    Status(Box<Snapshot>),
    /// It is not hung, although it may have nothing to report.
    Heartbeat,
    Debug(String),
    Info(String),
    Warning(String),
    /// It is ending because of a signal, and not because it has reached a limit.
    Signalled,
    Failed(String),
}

/// One end of a pair of sockets that carry whole reports.
pub struct WorkerSocket(UnixDatagram);

impl WorkerSocket {
    /// The parent's end, and the descriptor for the worker's.
    pub fn pair() -> io::Result<(Self, OwnedFd)> {
        let (ours, theirs) = UnixDatagram::pair()?;
        Ok((Self::new(ours.into())?, theirs.into()))
    }

    pub fn new(socket: OwnedFd) -> io::Result<Self> {
        let socket = UnixDatagram::from(socket);
        socket.set_nonblocking(true)?;
        Ok(Self(socket))
    }

    /// Drops the report if the parent has fallen behind: fuzzing does not wait for a screen.
    pub fn send(&self, report: &WorkerReport) {
        if let Ok(bytes) = serde_json::to_vec(report) {
            let send = || self.0.send(&bytes);
            while send().is_err_and(|error| error.kind() == ErrorKind::Interrupted) {}
        }
    }

    /// Waits for room, which a worker that has stopped fuzzing can afford.
    pub fn send_last(&self, report: &WorkerReport) {
        let _ = self.0.set_nonblocking(false);
        self.send(report);
    }

    /// The next report, if one is waiting.
    pub fn receive(&self, buffer: &mut [u8]) -> Option<WorkerReport> {
        loop {
            let len = self.0.recv(buffer).ok()?;
            if let Ok(report) = serde_json::from_slice(&buffer[..len]) {
                return Some(report);
            }
        }
    }
}
