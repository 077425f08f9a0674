//! Sets aside the crashes and hangs that are no fault of the target's.

use std::path::PathBuf;

use anyhow::Result;

use super::Evaluator;
use crate::campaign::health::Symptom;
use crate::store::{Origin, Source};
use crate::target::Verdict;

/// A run whose system calls are traced gets this many times the usual timeout.
const TRACING_SLOWDOWN: u32 = 10;

impl Evaluator<'_> {
    /// Whether an abort is only AFL++'s runtime refusing a library. If so, the user is told.
    pub(super) fn is_runtime_abort(&mut self, input: &[u8], signal: i32) -> Result<bool> {
        let is_possible =
            signal == libc::SIGABRT && self.executors.target.info().may_load_libraries;
        if !is_possible || self.executors.hooks.wraps_runs() {
            return Ok(false);
        }
        let seen = self.health.trace(input, self.inspection_timeout());
        let Some(problem) = self.diagnosis(seen).late_library() else {
            return Ok(false);
        };
        self.health.report(Symptom::LateLibrary, problem);
        self.set_aside_if_room(input, signal).map(|()| true)
    }

    /// Whether an input crashes or hangs only because the target is confined. If so, it is set aside.
    pub(super) fn is_due_to_refusal(&mut self, input: &[u8], verdict: Verdict) -> Result<bool> {
        let (signal, timeout) = match verdict {
            Verdict::Crash { signal } => (signal, self.inspection_timeout()),
            // A true hang takes all of this time once more.
            _ => (
                0,
                self.inspection_timeout()
                    .min(self.executors.timeouts.run * TRACING_SLOWDOWN),
            ),
        };
        let processed = self.executors.hooks.processed();
        let input = processed.as_deref().unwrap_or(input);
        if !self.health.blames_refusal(input, verdict, timeout) {
            return Ok(false);
        }
        self.set_aside_if_room(input, signal).map(|()| true)
    }

    pub(super) fn set_aside_if_room(&mut self, input: &[u8], signal: i32) -> Result<()> {
        if self.objective.has_room_for_unconfirmed() {
            self.set_aside(input, signal)?;
        }
        Ok(())
    }

    /// Saves an input in `unconfirmed/`.
    pub(super) fn set_aside(&mut self, input: &[u8], signal: i32) -> Result<PathBuf> {
        let origin = Origin::Find(self.lineage(Source::stacked(0)));
        self.objective.counts.unconfirmed_crashes += 1;
        self.store.add_unconfirmed(input, signal, &origin)
    }
}
