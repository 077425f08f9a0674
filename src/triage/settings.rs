//! The limits of a replay, and the ways to make one.

use std::time::Duration;

/// The exit code of `rfuzz triage --replay` and `--trace` after a crash, as of `showmap`.
pub const CRASHED: u8 = 2;
pub const DEFAULT_TIMEOUT_MS: u64 = 5000;

#[derive(Clone, Copy)]
pub struct Settings {
    /// For each run.
    pub timeout: Duration,
    /// How many frames tell bugs apart.
    pub depth: usize,
}

/// How an input is brought to crash, simplest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Method {
    Alone,
    /// As an argument that a wrapper passes on to a harness.
    Named,
    /// With the leak checker on, and so untraced.
    LeakCheck,
    NamedLeakCheck,
    /// As a fuzzer would, for a harness whose wrapper passes on no arguments.
    UnderForkserver,
    /// In a persistent loop, after the inputs recorded before it.
    AfterHistory,
}

impl Method {
    /// Such a replay reads the crash's own file, and takes no other input.
    pub fn uses_forkserver(self) -> bool {
        matches!(self, Self::UnderForkserver | Self::AfterHistory)
    }
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            timeout: Duration::from_millis(DEFAULT_TIMEOUT_MS),
            depth: 1,
        }
    }
}
