//! What a trace notes besides signals: panics, exits and the growth of memory.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use super::stack::{self, Address};

/// How much of a write is searched for a panic's message.
const MESSAGE_START: u64 = 512;
/// While memory grows to its limit, a stack is taken about this many times.
const GROWTH_SAMPLES: u64 = 32;
/// Allocations whose innermost frames agree this far count together.
const GROWTH_FRAMES: usize = 16;

#[derive(Clone, Copy, Debug, Default)]
pub struct Watchlist {
    /// The exit code that counts as a crash.
    pub exit_code: Option<u8>,
    /// The resident memory, in bytes, above which a sanitizer ends the target.
    pub rss_limit: Option<u64>,
    /// Stop at every system call, which is slow. A panic that unwinds leaves no stack, and a process
    /// that has outgrown its limit does not say where.
    pub system_calls: bool,
}

#[derive(Default)]
pub struct Observations {
    /// Every program that the target went on to execute.
    pub programs: Vec<PathBuf>,
    /// As the first panic's message was written.
    pub panic_stack: Vec<Address>,
    /// At the exit with the code that counts as a crash.
    pub exit_stack: Vec<Address>,
    last_exit_was_crash: bool,
    /// In bytes, if there is a limit.
    pub peak_rss: u64,
    /// By how much memory grew after each stack had mapped some.
    growth: BTreeMap<Vec<Address>, u64>,
    last_sample: Vec<Address>,
    mapped_since_sample: u64,
}

impl Observations {
    pub fn most_allocating_stack(&self) -> &[Address] {
        let largest = self.growth.iter().max_by_key(|(_, bytes)| **bytes);
        largest.map_or(&[], |(stack, _)| stack)
    }

    pub fn at_exec(&mut self, thread: i32) {
        self.programs
            .extend(fs::read_link(format!("/proc/{thread}/exe")));
    }

    pub fn at_system_call(&mut self, thread: i32, watchlist: Watchlist) {
        match (system_call(thread), watchlist.rss_limit) {
            (Some((libc::SYS_write, [2, text, len])), _)
                if self.panic_stack.is_empty() && tells_of_panic(thread, text, len) =>
            {
                self.panic_stack = frames_of(thread);
            }
            (Some((libc::SYS_mmap, [_, len, _])), Some(limit)) => {
                self.mapped_since_sample = self.mapped_since_sample.saturating_add(len);
                if self.mapped_since_sample >= limit / GROWTH_SAMPLES {
                    self.measure(thread);
                    self.last_sample = frames_of(thread);
                    self.last_sample.truncate(GROWTH_FRAMES);
                    self.mapped_since_sample = 0;
                }
            }
            _ => {}
        }
    }

    pub fn at_exit(&mut self, thread: i32, is_root: bool, watchlist: Watchlist) {
        if watchlist.rss_limit.is_some() {
            self.measure(thread);
        }
        let Some(crash_code) = watchlist.exit_code else {
            return;
        };
        let Some((libc::SYS_exit_group, [code, ..])) = system_call(thread) else {
            return;
        };
        let is_crash = code as u8 == crash_code;
        // A wrapper passes on the code of its last child.
        if is_crash && !(is_root && self.last_exit_was_crash) {
            self.exit_stack = frames_of(thread);
        }
        self.last_exit_was_crash = is_crash;
    }

    fn measure(&mut self, thread: i32) {
        let peak = status_field(thread, "VmHWM:");
        let kilobytes = peak.and_then(|it| it.trim_end_matches(" kB").parse::<u64>().ok());
        let grown = (kilobytes.unwrap_or(0) << 10).saturating_sub(self.peak_rss);
        self.peak_rss += grown;
        *self.growth.entry(self.last_sample.clone()).or_default() += grown;
    }
}

/// A line of the thread's `status` file.
pub fn status_field(thread: i32, name: &str) -> Option<String> {
    let status = fs::read(format!("/proc/{thread}/status")).ok()?;
    let status = String::from_utf8_lossy(&status);
    let value = status.lines().find_map(|line| line.strip_prefix(name))?;
    Some(value.trim().into())
}

fn frames_of(thread: i32) -> Vec<Address> {
    stack::capture(thread, None).unwrap_or_default().frames
}

/// The number and the first arguments of the call in which the thread has stopped.
fn system_call(thread: i32) -> Option<(libc::c_long, [u64; 3])> {
    parse_system_call(&fs::read_to_string(format!("/proc/{thread}/syscall")).ok()?)
}

fn parse_system_call(text: &str) -> Option<(libc::c_long, [u64; 3])> {
    let mut words = text.split_whitespace();
    let number = words.next()?.parse().ok()?;
    let mut argument = || u64::from_str_radix(words.next()?.strip_prefix("0x")?, 16).ok();
    Some((number, [argument()?, argument()?, argument()?]))
}

fn tells_of_panic(thread: i32, text: u64, len: u64) -> bool {
    let mut start = vec![0; len.min(MESSAGE_START) as usize];
    let memory = File::open(format!("/proc/{thread}/mem"));
    memory.is_ok_and(|memory| memory.read_exact_at(&mut start, text).is_ok())
        && memchr::memmem::find(&start, b" panicked at ").is_some()
}
