//! Families of faults. One mistake may show as several kinds, but it stays within one family:
//! a bad index is a heap overflow with one input and a segmentation fault with the next.

use std::fmt;

use nix::sys::signal::Signal;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum FaultClass {
    Memory,
    StackSmash,
    StackOverflow,
    Leak,
    OutOfMemory,
    Race,
    Deadlock,
    Mutex,
    /// What else TSan reports, such as a thread that is never joined.
    Thread,
    Undefined,
    Assertion,
    Exception,
    Panic,
    Signal(i32),
    Exit(i32),
    /// The replay did not crash; the campaign saw this signal, or 0.
    Unrepeated(i32),
    /// No replay was possible; the campaign saw this signal, or 0.
    Untried(i32),
}

impl FaultClass {
    pub fn of_signal(signal: i32) -> Self {
        match signal {
            libc::SIGSEGV | libc::SIGBUS => Self::Memory,
            _ => Self::Signal(signal),
        }
    }

    pub fn of_sanitizer(kind: &str, is_about_threads: bool) -> Self {
        match kind {
            "stack-overflow" => Self::StackOverflow,
            "allocation-size-too-big"
            | "calloc-overflow"
            | "reallocarray-overflow"
            | "pvalloc-overflow"
            | "rss-limit-exceeded" => Self::OutOfMemory,
            _ if kind.contains("out-of-memory") => Self::OutOfMemory,
            "lock-order-inversion" => Self::Deadlock,
            _ if kind.contains("race") => Self::Race,
            _ if kind.contains("mutex") => Self::Mutex,
            "ABRT" => Self::Signal(libc::SIGABRT),
            "FPE" => Self::Signal(libc::SIGFPE),
            "ILL" => Self::Signal(libc::SIGILL),
            "TRAP" => Self::Signal(libc::SIGTRAP),
            "SEGV" | "BUS" => Self::Memory,
            _ if is_about_threads && !kind.contains("use-after-free") => Self::Thread,
            _ => Self::Memory,
        }
    }
}

impl fmt::Display for FaultClass {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Memory => out.write_str("memory error"),
            Self::StackSmash => out.write_str("stack smash"),
            Self::StackOverflow => out.write_str("stack overflow"),
            Self::Leak => out.write_str("memory leak"),
            Self::OutOfMemory => out.write_str("out of memory"),
            Self::Deadlock => out.write_str("lock order inversion"),
            Self::Mutex => out.write_str("mutex misuse"),
            Self::Thread => out.write_str("thread error"),
            Self::Race => out.write_str("race"),
            Self::Undefined => out.write_str("undefined behavior"),
            Self::Assertion => out.write_str("assertion failure"),
            Self::Exception => out.write_str("uncaught exception"),
            Self::Panic => out.write_str("panic"),
            Self::Signal(signal) => out.write_str(&signal_name(*signal)),
            Self::Exit(code) => write!(out, "exit code {code}"),
            Self::Unrepeated(signal) => write!(
                out,
                "{} that a replay does not repeat",
                signal_name(*signal)
            ),
            Self::Untried(signal) => write!(out, "{}, not replayed", signal_name(*signal)),
        }
    }
}

pub fn signal_name(signal: i32) -> String {
    match Signal::try_from(signal) {
        Ok(known) => known.as_str().into(),
        Err(_) if signal == 0 => "crash".into(),
        Err(_) => format!("signal {signal}"),
    }
}
