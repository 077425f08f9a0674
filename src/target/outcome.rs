//! How a run ended.

use std::time::Duration;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Ok,
    /// `signal` is 0 for an exit code that counts as a crash.
    Crash {
        signal: i32,
    },
    Timeout,
    /// A stop was requested, or the server was lost on this input. The trace means nothing.
    Interrupted,
}

/// Why a run counts as a crash although its process did not simply die of the signal.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CrashKind {
    /// The target's own handler turned the signal into an exit.
    Handled,
    /// The signal ended a child of the target.
    InChild,
    OutOfMemory,
}

#[derive(Clone, Copy, Debug)]
pub struct Run {
    pub verdict: Verdict,
    pub crash_kind: Option<CrashKind>,
    /// Names the instruction that crashed, if the accelerator saw it.
    pub crash_site: Option<u32>,
    /// None if a signal ended the process, or if it lives on in a persistent loop.
    pub exit_code: Option<i32>,
    /// Zero if it was not measured.
    pub duration: Duration,
}

impl Run {
    /// A run that left no exit code.
    pub fn new(verdict: Verdict, duration: Duration) -> Self {
        Self {
            verdict,
            crash_kind: None,
            crash_site: None,
            exit_code: None,
            duration,
        }
    }

    pub fn crash(signal: i32, kind: CrashKind, duration: Duration) -> Self {
        Self {
            crash_kind: Some(kind),
            ..Self::new(Verdict::Crash { signal }, duration)
        }
    }

    pub fn is_finished(&self) -> bool {
        matches!(self.verdict, Verdict::Ok | Verdict::Crash { .. })
    }

    pub fn interrupted() -> Self {
        Self::new(Verdict::Interrupted, Duration::ZERO)
    }

    /// Reads a status word of `waitpid`.
    pub(super) fn from_status(status: i32, crash_codes: &[u8], duration: Duration) -> Self {
        if libc::WIFSIGNALED(status) {
            let signal = libc::WTERMSIG(status);
            return Self::new(Verdict::Crash { signal }, duration);
        }
        let exit_code = libc::WIFEXITED(status).then(|| libc::WEXITSTATUS(status));
        let verdict = match exit_code {
            Some(code) if crash_codes.contains(&(code as u8)) => Verdict::Crash { signal: 0 },
            _ => Verdict::Ok,
        };
        Self {
            exit_code,
            ..Self::new(verdict, duration)
        }
    }
}

/// The input of a batch that crashed, timed out, was interrupted or gave new coverage.
#[derive(Clone, Copy, Debug)]
pub struct Notable {
    pub index: usize,
    pub run: Run,
}

/// One input of a batch that was run for all its results.
pub struct Replayed<'a> {
    pub run: Run,
    pub trace: &'a [u8],
    /// False if it ran without the accelerator's help.
    pub is_accelerated: bool,
}
