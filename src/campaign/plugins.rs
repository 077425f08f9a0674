//! Calls the user's custom mutators at the points that AFL++ defines.

use std::path::Path;
use std::time::Duration;

use anyhow::Result;

use super::lab::{Lab, Subject};
use crate::config::Config;
use crate::mutate::Mutant;
use crate::rng::Rng;
use crate::target::{Executor, Run};

#[derive(Default)]
pub struct Hooks {}

impl Hooks {
    pub fn load(_config: &Config, _instance_dir: &Path, _seed: u64) -> Result<Self> {
        Ok(Self::default())
    }

    /// `fuzz_send`.
    pub fn sends_inputs(&self) -> bool {
        false
    }

    /// Whether inputs must go through [`Self::run`] one by one, and not in batches.
    pub fn wraps_runs(&self) -> bool {
        false
    }

    /// One run, with `post_process`, `fuzz_send` and `post_run`. A skipped input is `Interrupted`.
    pub fn run(&mut self, executor: &mut Executor, input: &[u8], timeout: Duration) -> Result<Run> {
        executor.run(input, timeout)
    }

    /// What the last run delivered, if that is to be saved in place of its input.
    pub fn processed(&self) -> Option<Vec<u8>> {
        None
    }

    /// `describe`: what follows `op:` in the name of a find.
    pub fn describe(&mut self) -> Option<String> {
        None
    }

    /// `queue_new_entry`. True if the file was changed.
    pub fn entry_added(&mut self, _path: &Path, _parent: Option<&Path>) -> Result<bool> {
        Ok(false)
    }

    /// Whether [`Self::stack`] can do anything.
    pub fn joins_havoc(&self) -> bool {
        false
    }

    /// `havoc_mutation`, by its own odds, before one stacked operation.
    pub fn stack(&mut self, _mutant: &mut Mutant, _rng: &mut Rng) -> Result<()> {
        Ok(())
    }
}

/// `queue_get`.
pub fn accepts(_lab: &mut Lab, _index: usize) -> Result<bool> {
    Ok(true)
}

/// Custom trimming: the trimmed bytes, or none if no plugin trims.
pub fn trim(_lab: &mut Lab, _subject: &Subject) -> Result<Option<Vec<u8>>> {
    Ok(None)
}

/// The custom mutators' own stage. `runs` is the count for a mutator with no `fuzz_count`.
pub fn fuzz(_lab: &mut Lab, _subject: &Subject, _runs: usize, _rng: &mut Rng) -> Result<()> {
    Ok(())
}
