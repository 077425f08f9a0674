//! From crashing inputs to distinct bugs.

use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::target::TargetSpec;

/// Counts distinct bugs while a campaign runs.
pub struct Live;

impl Live {
    pub fn start(_target: &TargetSpec) -> Self {
        Self
    }

    pub fn submit(&mut self, _crash_file: PathBuf) {}

    pub fn bugs(&self) -> Vec<String> {
        Vec::new()
    }

    pub fn finish(self, _deadline: Duration) -> Vec<String> {
        Vec::new()
    }
}

/// A shell command that replays one of the crashes under `output`.
pub fn replay_hint(_target: &TargetSpec, _output: &Path) -> Option<String> {
    None
}
