//! Calls the user's custom mutators at the points that AFL++ defines.

use std::path::Path;
use std::rc::Rc;
use std::time::Duration;

use anyhow::Result;

use super::lab::{Lab, Need, Source, Subject};
use crate::batch::Batch;
use crate::config::Config;
use crate::log;
use crate::mutate::Mutant;
use crate::plugin::{CustomMutator, Hook, Plugins};
use crate::rng::Rng;
use crate::store::Step;
use crate::target::{Executor, Run, Verdict};

/// As much of a description as a file name has room for.
const MAX_DESCRIPTION_LEN: usize = 64;
/// Finds double a mutator's runs on an entry, up to this many times their first number.
const MAX_EXTENSION: usize = 16;
/// A mutator with one of these expects to hear of each input before it is asked for the next.
const FEEDBACK_HOOKS: [Hook; 4] = [
    Hook::Describe,
    Hook::Introspection,
    Hook::QueueNewEntry,
    Hook::PostRun,
];

#[derive(Default)]
pub struct Hooks {
    plugins: Plugins,
    late_send: bool,
    saves_processed: bool,
    max_len: usize,
    /// Seeds must run, so `post_process` may refuse inputs only once fuzzing has begun.
    may_skip: bool,
    /// The mutator whose own stage is running.
    active: Option<usize>,
    /// What the last run delivered.
    delivered: Vec<u8>,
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
        if !self.post_process(input)? {
            return Ok(Run {
                verdict: Verdict::Interrupted,
                exit_code: None,
                duration: Duration::ZERO,
            });
        }
        let run = match self.sends_inputs() {
            true => self.send_and_run(executor, timeout)?,
            false => executor.run(&self.delivered, timeout)?,
        };
        self.post_run().map(|()| run)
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

    fn send_and_run(&mut self, executor: &mut Executor, timeout: Duration) -> Result<Run> {
        if !self.late_send {
            self.send()?;
            return executor.run_sent(timeout, &mut || {});
        }
        let mut sent = Ok(());
        let run = executor.run_sent(timeout, &mut || sent = self.send());
        sent.and(run)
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
        let mutator = &mut self.plugins.all()[self.active?];
        // The find must be saved whatever goes wrong in naming it.
        account_for_find(mutator).unwrap_or_else(|error| {
            error.to_string().lines().for_each(log::warn);
            None
        })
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

fn account_for_find(mutator: &mut CustomMutator) -> Result<Option<String>> {
    if mutator.has(Hook::Introspection) {
        let account = mutator.introspection()?;
        log::debug(format!("{} made a find: {account}", mutator.name()));
    }
    let description = mutator
        .has(Hook::Describe)
        .then(|| mutator.describe(MAX_DESCRIPTION_LEN));
    Ok(description.transpose()?.filter(|text| !text.is_empty()))
}

fn mutator<'a>(lab: &'a mut Lab, index: usize) -> &'a mut CustomMutator {
    &mut lab.runner.hooks.plugins.all()[index]
}

/// `queue_get`, and for an entry that is to be fuzzed `havoc_mutation_probability`.
pub fn accepts(lab: &mut Lab, index: usize) -> Result<bool> {
    let hooks = &mut lab.runner.hooks;
    hooks.may_skip = true;
    for mutator in hooks.plugins.having(Hook::QueueGet) {
        if !mutator.queue_get(&lab.store.entry_path(lab.queue.corpus[index].id))? {
            return Ok(false);
        }
    }
    let mut stackers = hooks.plugins.having(Hook::HavocMutationProbability);
    stackers.try_for_each(CustomMutator::ask_havoc_percent)?;
    Ok(true)
}

/// Custom trimming: the trimmed bytes, or none if no plugin trims.
pub fn trim(lab: &mut Lab, subject: &Subject) -> Result<Option<Vec<u8>>> {
    let mut trimmed = None;
    for index in 0..lab.runner.hooks.plugins.all().len() {
        if mutator(lab, index).trims() {
            let data = trimmed.get_or_insert_with(|| subject.data.to_vec());
            trim_with(lab, index, data, lab.queue.corpus[subject.index].hash)?;
        }
    }
    Ok(trimmed)
}

fn trim_with(lab: &mut Lab, index: usize, data: &mut Vec<u8>, hash: u64) -> Result<()> {
    let steps = mutator(lab, index).init_trim(data)?;
    let mut step = 0;
    while step < steps {
        lab.checkpoint()?;
        lab.monitor.show_progress(step, steps);
        let candidate = mutator(lab, index).trim()?.to_vec();
        let success = !candidate.is_empty() && lab.probe(&candidate, Source::at(step))? == hash;
        if success {
            *data = candidate;
        }
        step = mutator(lab, index).post_trim(success)?;
    }
    Ok(())
}

/// The custom mutators' own stage. `runs` is the count for a mutator with no `fuzz_count`.
pub fn fuzz(lab: &mut Lab, subject: &Subject, runs: usize, rng: &mut Rng) -> Result<()> {
    for index in 0..lab.runner.hooks.plugins.all().len() {
        if mutator(lab, index).has(Hook::Fuzz) {
            let name = mutator(lab, index).name().to_owned();
            lab.enter(&name);
            lab.runner.hooks.active = Some(index);
            let result = fuzz_with(lab, index, subject, runs, rng);
            lab.runner.hooks.active = None;
            result?;
        }
    }
    Ok(())
}

fn fuzz_with(
    lab: &mut Lab,
    index: usize,
    subject: &Subject,
    runs: usize,
    rng: &mut Rng,
) -> Result<()> {
    let plugin = mutator(lab, index);
    let in_lockstep = FEEDBACK_HOOKS.into_iter().any(|hook| plugin.has(hook));
    let (mut calls, most) = match plugin.has(Hook::FuzzCount) {
        true => plugin
            .fuzz_count(&subject.data)
            .map(|count| (count, count))?,
        false => (runs, runs * MAX_EXTENSION),
    };
    let (mut batch, mut partners, mut done) = (Batch::default(), Vec::new(), 0);
    while done < calls {
        let size = if in_lockstep { 1 } else { lab.batch_size() };
        let end = calls.min(done + size);
        batch.clear();
        partners.clear();
        while done < end && !batch.is_full() {
            // A mutator may be slow, or may skip every call.
            lab.checkpoint()?;
            let donor = donor_for(lab, index, subject, rng)?;
            let (other, max_len) = (
                donor.as_ref().map(|(_, data)| &data[..]),
                lab.config.search.max_len,
            );
            let mutated = mutator(lab, index).fuzz(&subject.data, other, max_len)?;
            if !mutated.is_empty() {
                batch.push(mutated);
                partners.push(donor.map(|(id, _)| id));
            }
            done += 1;
        }
        lab.monitor.show_progress(done, calls);
        lab.try_batch(&batch, Need::Every, |input| Source::Mutation {
            partner: partners[input],
            step: Step::Stacked(1),
        })?;
        if !lab.finds().is_empty() {
            calls = most.min(calls * 2);
        }
    }
    Ok(())
}

fn donor_for(
    lab: &mut Lab,
    index: usize,
    subject: &Subject,
    rng: &mut Rng,
) -> Result<Option<(u32, Rc<[u8]>)>> {
    if mutator(lab, index).has(Hook::SpliceOptout) {
        return Ok(None);
    }
    lab.queue.donor(subject.index, &lab.store, rng)
}
