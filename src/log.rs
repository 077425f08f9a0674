//! Messages for the user, from any layer and any thread.
//!
//! Fuzzing must outlive its reader, so a closed, full or frozen output neither fails nor blocks.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, poll};

/// How long a reader that has kept up so far is waited for.
const WAIT_MS: u16 = 200;
/// Text held for a reader that has fallen behind; later messages are dropped whole.
const MAX_BACKLOG: usize = 1 << 20;

static VERBOSE: AtomicBool = AtomicBool::new(false);
static STATE: Mutex<State> = Mutex::new(State {
    stdout: BufferedOutput::new(),
    stderr: BufferedOutput::new(),
    on_stderr: false,
    sink: None,
});

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Level {
    Debug,
    Info,
    Warning,
}

impl Level {
    /// `text` as a line of the log, without the newline.
    pub fn mark(self, text: &str) -> String {
        let mark = match self {
            Self::Debug => 'D',
            Self::Info => '*',
            Self::Warning => '!',
        };
        format!("[{mark}] {text}")
    }
}

pub type Sink = dyn Fn(Level, &str) + Send + Sync;

pub fn info(message: impl AsRef<str>) {
    log(Level::Info, message.as_ref());
}

pub fn warn(message: impl AsRef<str>) {
    log(Level::Warning, message.as_ref());
}

/// Shown only under `AFL_DEBUG`.
pub fn debug(message: impl AsRef<str>) {
    if VERBOSE.load(Ordering::Relaxed) {
        log(Level::Debug, message.as_ref());
    }
}

/// Writes `text` and a newline to stdout as they are: status lines, JSON lines, the summary.
pub fn print(text: impl AsRef<str>) {
    state().stdout.send(io::stdout().as_fd(), text.as_ref());
}

/// Writes a fatal error, which may have several lines, to stderr.
pub fn error(text: impl AsRef<str>) {
    let lines: Vec<String> = text.as_ref().lines().map(harmless).collect();
    state().stderr.send(io::stderr().as_fd(), &lines.join("\n"));
}

pub fn show_debug() {
    VERBOSE.store(true, Ordering::Relaxed);
}

/// Sends messages to stderr, which leaves stdout to data.
pub fn use_stderr() {
    state().on_stderr = true;
}

/// Hands messages, already harmless, to `sink` instead of printing them; `None` ends that.
pub fn divert(sink: Option<Box<Sink>>) {
    state().sink = sink.map(Arc::from);
}

/// Gives a reader that fell behind a last chance, before the process exits.
pub fn flush() {
    let mut state = state();
    state.stdout.drain(io::stdout().as_fd(), WAIT_MS);
    state.stderr.drain(io::stderr().as_fd(), WAIT_MS);
}

/// `text` with its control characters spelt out, so that it cannot steer a terminal or forge a line.
pub fn harmless(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for character in text.chars() {
        if is_active(character) {
            shown.extend(character.escape_default());
        } else {
            shown.push(character);
        }
    }
    shown
}

/// Whether a terminal would act on `character` rather than show it.
pub fn is_active(character: char) -> bool {
    let reorders = matches!(character, '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    character.is_control() || reorders
}

pub fn log(level: Level, text: &str) {
    let text = harmless(text);
    // The sink runs outside the lock, as it may well print.
    let sink = state().sink.clone();
    match sink {
        Some(sink) => sink(level, &text),
        None => state().write(level, &text),
    }
}

fn state() -> MutexGuard<'static, State> {
    STATE.lock().unwrap_or_else(PoisonError::into_inner)
}

struct State {
    stdout: BufferedOutput,
    stderr: BufferedOutput,
    on_stderr: bool,
    sink: Option<Arc<Sink>>,
}

impl State {
    fn write(&mut self, level: Level, text: &str) {
        let line = level.mark(text);
        if self.on_stderr {
            self.stderr.send(io::stderr().as_fd(), &line);
        } else {
            self.stdout.send(io::stdout().as_fd(), &line);
        }
    }
}

/// One output, with the text that its reader has yet to take.
struct BufferedOutput {
    backlog: Vec<u8>,
}

impl BufferedOutput {
    const fn new() -> Self {
        Self {
            backlog: Vec::new(),
        }
    }

    fn send(&mut self, fd: BorrowedFd, line: &str) {
        let wait_ms = if self.backlog.is_empty() { WAIT_MS } else { 0 };
        if self.backlog.len() < MAX_BACKLOG {
            self.backlog.extend_from_slice(line.as_bytes());
            self.backlog.push(b'\n');
        }
        self.drain(fd, wait_ms);
    }

    /// Polls rather than setting `O_NONBLOCK`, which would also change the parent's descriptor.
    fn drain(&mut self, fd: BorrowedFd, wait_ms: u16) {
        while !self.backlog.is_empty() {
            match poll(&mut [PollFd::new(fd, PollFlags::POLLOUT)], wait_ms) {
                Ok(1..) => {}
                Err(Errno::EINTR) => continue,
                _ => return,
            }
            // A pipe that polls as writable takes this much without blocking.
            let len = self.backlog.len().min(libc::PIPE_BUF);
            match nix::unistd::write(fd, &self.backlog[..len]) {
                Ok(written @ 1..) => drop(self.backlog.drain(..written)),
                Err(Errno::EINTR | Errno::EAGAIN) => return,
                _ => self.backlog.clear(),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::Read;

    use super::*;

    #[test]
    fn control_characters_are_spelt_out() {
        assert_eq!(harmless("a\x1b[2J\nb\u{9b}é"), r"a\u{1b}[2J\nb\u{9b}é");
    }

    #[test]
    fn a_closed_reader_costs_nothing() {
        let (reader, writer) = io::pipe().unwrap();
        drop(reader);
        let mut output = BufferedOutput::new();
        output.send(writer.as_fd(), "lost");
        assert!(output.backlog.is_empty());
    }

    #[test]
    fn a_frozen_reader_blocks_nothing_and_later_gets_whole_lines() {
        let (mut reader, writer) = io::pipe().unwrap();
        let mut output = BufferedOutput::new();
        let line = "x".repeat(9_999);
        for _ in 0..300 {
            output.send(writer.as_fd(), &line);
        }
        assert!(output.backlog.len() < MAX_BACKLOG + 10_000);

        let reading = std::thread::spawn(move || {
            let mut text = String::new();
            reader.read_to_string(&mut text).unwrap();
            text
        });
        output.drain(writer.as_fd(), u16::MAX);
        drop(writer);
        let text = reading.join().unwrap();
        assert!(text.len() > MAX_BACKLOG);
        assert!(text.lines().all(|read| read == line));
    }
}
