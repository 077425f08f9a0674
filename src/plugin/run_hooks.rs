//! Calls the user's custom mutators at the points that AFL++ defines.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Result;

use super::{CustomMutator, Hook, Plugins};
use crate::config::Config;
use crate::log;
use crate::mutate::Mutant;
use crate::rng::Rng;
use crate::target::{Executor, Run, Verdict};

/// As much of a description as a file name has room for.
const MAX_DESCRIPTION_LEN: usize = 64;

#[derive(Default)]
pub struct Hooks {
    pub plugins: Plugins,
    late_send: bool,
    saves_processed: bool,
    max_len: usize,
    /// Seeds must run, so `post_process` may refuse inputs only once fuzzing has begun.
    may_skip: bool,
    /// The mutator whose own stage is running.
    pub active: Option<usize>,
    /// What the last run delivered.
    delivered: Vec<u8>,
    deferred: DeferredError,
}

/// A hook's error in a run that crashed. It waits for the next run, so that the crash is saved.
#[derive(Default)]
struct DeferredError(Option<anyhow::Error>);

impl DeferredError {
    fn check(&mut self) -> Result<()> {
        self.0.take().map_or(Ok(()), Err)
    }
}

impl Drop for DeferredError {
    fn drop(&mut self) {
        if let Some(error) = &self.0 {
            error.to_string().lines().for_each(log::warn);
        }
    }
}

impl Hooks {
    pub fn load(config: &Config, instance_dir: &Path, seed: u64) -> Result<Self> {
        let plugins = Plugins::load(config, instance_dir, seed as u32)?;
        Ok(Self {
            late_send: config.plugins.late_send,
            saves_processed: plugins.any_has(Hook::PostProcess) && !config.plugins.keep_original,
            max_len: config.search.max_len,
            plugins,
            ..Self::default()
        })
    }

    /// `fuzz_send`.
    pub fn sends_inputs(&self) -> bool {
        self.plugins.any_has(Hook::FuzzSend)
    }

    /// Whether inputs must go through [`Self::run`] one by one, and not in batches.
    pub fn wraps_runs(&self) -> bool {
        let hooks = [Hook::PostProcess, Hook::FuzzSend, Hook::PostRun];
        hooks.into_iter().any(|hook| self.plugins.any_has(hook))
    }

    /// One run, with `post_process`, `fuzz_send` and `post_run`. A skipped input is `Interrupted`.
    pub fn run(&mut self, executor: &mut Executor, input: &[u8], timeout: Duration) -> Result<Run> {
        if !self.wraps_runs() {
            return executor.run(input, timeout);
        }
        self.deferred.check()?;
        if !self.post_process(input)? {
            return Ok(Run::interrupted());
        }
        let mut sent_late = Ok(());
        let run = match (self.sends_inputs(), self.late_send) {
            (false, _) => executor.run(&self.delivered, timeout),
            (true, false) => (self.send()).and_then(|()| executor.run_sent(timeout, &mut || {})),
            (true, true) => executor.run_sent(timeout, &mut || sent_late = self.send()),
        };
        let run = match run {
            Ok(run) => run,
            // A failed send is the likelier cause.
            Err(error) => return sent_late.and(Err(error)),
        };
        match sent_late.and_then(|()| self.post_run()) {
            Err(error) if matches!(run.verdict, Verdict::Crash { .. }) => {
                self.deferred.0 = Some(error);
                Ok(run)
            }
            result => result.map(|()| run),
        }
    }

    fn post_run(&mut self) -> Result<()> {
        self.plugins
            .having(Hook::PostRun)
            .try_for_each(CustomMutator::post_run)
    }

    fn send(&mut self) -> Result<()> {
        let mut senders = self.plugins.having(Hook::FuzzSend);
        senders.try_for_each(|mutator| mutator.fuzz_send(&self.delivered))
    }

    /// Passes the input through each mutator in turn. False if one of them refuses it.
    fn post_process(&mut self, input: &[u8]) -> Result<bool> {
        input.clone_into(&mut self.delivered);
        for mutator in self.plugins.having(Hook::PostProcess) {
            match mutator.post_process(&self.delivered)? {
                [] if self.may_skip => return Ok(false),
                [] => {}
                processed => processed.clone_into(&mut self.delivered),
            }
        }
        Ok(true)
    }

    /// As [`Self::run`], around a run that logs compares or uses another build. That cannot be
    /// interrupted for a late `fuzz_send`, so with one it is left out.
    pub fn around<T: Default>(
        &mut self,
        input: &[u8],
        run: impl FnOnce(&[u8]) -> Result<T>,
    ) -> Result<T> {
        if !self.wraps_runs() {
            return run(input);
        }
        self.deferred.check()?;
        if (self.late_send && self.sends_inputs()) || !self.post_process(input)? {
            return Ok(T::default());
        }
        self.send()?;
        let result = run(&self.delivered)?;
        self.post_run().map(|()| result)
    }

    /// What the last run delivered, if that is to be saved in place of its input.
    pub fn processed(&self) -> Option<Vec<u8>> {
        self.saves_processed.then(|| self.delivered.clone())
    }

    /// `describe`: what follows `op:` in the name of a find. Also logs `introspection`.
    pub fn describe(&mut self) -> Option<String> {
        let mutator = &mut self.plugins[self.active?];
        // The find must be saved whatever goes wrong in naming it.
        describe_find(mutator).unwrap_or_else(|error| {
            error.to_string().lines().for_each(log::warn);
            None
        })
    }

    /// `queue_get`, and for an entry that is to be fuzzed `havoc_mutation_probability`.
    pub fn accepts(&mut self, path: impl Fn() -> PathBuf) -> Result<bool> {
        self.may_skip = true;
        for mutator in self.plugins.having(Hook::QueueGet) {
            if !mutator.queue_get(&path())? {
                return Ok(false);
            }
        }
        let mut stackers = self.plugins.having(Hook::HavocMutationProbability);
        stackers.try_for_each(CustomMutator::ask_havoc_percent)?;
        Ok(true)
    }

    /// `queue_new_entry`. True if the file was changed.
    pub fn entry_added(&mut self, path: &Path, parent: Option<&Path>) -> Result<bool> {
        let mut listeners = self.plugins.having(Hook::QueueNewEntry);
        listeners.try_fold(false, |changed, mutator| {
            Ok(mutator.queue_new_entry(path, parent)? || changed)
        })
    }

    /// Whether [`Self::stack`] can do anything.
    pub fn joins_havoc(&self) -> bool {
        self.plugins.any_has(Hook::HavocMutation)
    }

    /// `havoc_mutation`, by its own odds, before one stacked operation.
    pub fn stack(&mut self, mutant: &mut Mutant, rng: &mut Rng) -> Result<()> {
        for mutator in self.plugins.having(Hook::HavocMutation) {
            if rng.below(100) < mutator.havoc_percent() {
                match mutator.havoc_mutation(mutant.bytes(), self.max_len)? {
                    [] => {}
                    mutated => mutant.reset(mutated, &[]),
                }
            }
        }
        Ok(())
    }
}

fn describe_find(mutator: &mut CustomMutator) -> Result<Option<String>> {
    if mutator.has(Hook::Introspection) {
        let account = mutator.introspection()?;
        log::debug(format!("{} made a find: {account}", mutator.name()));
    }
    let description = mutator
        .has(Hook::Describe)
        .then(|| mutator.describe(MAX_DESCRIPTION_LEN));
    Ok(description.transpose()?.filter(|text| !text.is_empty()))
}
