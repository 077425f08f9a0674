//! Keeps the end of what a target prints, however much that is.

use std::io::{self, PipeWriter, Read};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::mpsc::{Receiver, channel};
use std::time::Duration;

const KEPT_BYTES: usize = 4096;
const SHOWN_LINES: usize = 10;
/// The pipe closes as soon as the target's processes are dead.
const PATIENCE: Duration = Duration::from_millis(500);

pub struct Transcript {
    writer: PipeWriter,
    tail: Receiver<Vec<u8>>,
}

impl Transcript {
    pub fn new() -> io::Result<Self> {
        let (mut reader, writer) = io::pipe()?;
        let (sender, tail) = channel();
        std::thread::Builder::new().spawn(move || {
            let mut kept = Vec::new();
            while let Ok(1..) = (&mut reader).take(KEPT_BYTES as u64).read_to_end(&mut kept) {
                kept.drain(..kept.len().saturating_sub(KEPT_BYTES));
            }
            let _ = sender.send(kept);
        })?;
        Ok(Self { writer, tail })
    }

    pub fn sink(&self) -> BorrowedFd<'_> {
        self.writer.as_fd()
    }

    /// Call this once the target has been dropped.
    pub fn finish(self) -> String {
        drop(self.writer);
        let tail = self.tail.recv_timeout(PATIENCE).unwrap_or_default();
        String::from_utf8_lossy(&tail).trim().to_owned()
    }
}

/// The lines of a target's output that are shown to the user. None is blank.
pub fn last_lines(output: &str) -> Vec<String> {
    let lines = Vec::from_iter(output.lines().filter(|line| !line.trim().is_empty()));
    let last = &lines[lines.len().saturating_sub(SHOWN_LINES)..];
    last.iter().map(|&line| line.into()).collect()
}
