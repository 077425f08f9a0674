//! One custom mutator, with a typed method for each of its hooks.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use anyhow::Result;

use super::hook::{Arguments, Backend, Hook};
use crate::log;
use crate::problem::Problem;

/// The percentage of stacked operations that `havoc_mutation` precedes, unless the mutator says.
const DEFAULT_HAVOC_PERCENT: usize = 6;

/// A method may be called only if the mutator [has](Self::has) its hook, unless it says otherwise.
/// Those that make an input give an empty one for "none".
pub struct CustomMutator {
    name: String,
    backend: Box<dyn Backend>,
    havoc_percent: usize,
    output: Vec<u8>,
}

fn on(first: &[u8]) -> Arguments<'_> {
    Arguments {
        first,
        ..Arguments::default()
    }
}

fn with(number: usize) -> Arguments<'static> {
    Arguments {
        number,
        ..Arguments::default()
    }
}

impl CustomMutator {
    pub(super) fn start(source: &Path, backend: Box<dyn Backend>, seed: u32) -> Result<Self> {
        let name = source.file_name().unwrap_or(source.as_os_str());
        let mut mutator = Self {
            name: name.to_string_lossy().into_owned(),
            backend,
            havoc_percent: DEFAULT_HAVOC_PERCENT,
            output: Vec::new(),
        };
        if mutator.has(Hook::Init) {
            mutator.number(Hook::Init, with(seed as usize))?;
        }
        if !mutator.trims() && mutator.trim_hooks() > 0 {
            log::warn(format!(
                "{} needs all of init_trim, trim and post_trim to trim, so rfuzz trims by itself",
                mutator.name
            ));
        }
        Ok(mutator)
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn has(&self, hook: Hook) -> bool {
        self.backend.has(hook)
    }

    /// Whether it has all three trimming hooks.
    pub fn trims(&self) -> bool {
        self.trim_hooks() == 3
    }

    fn trim_hooks(&self) -> usize {
        let hooks = [Hook::InitTrim, Hook::Trim, Hook::PostTrim];
        hooks.into_iter().filter(|&hook| self.has(hook)).count()
    }

    /// True if it changed the file.
    pub fn queue_new_entry(&mut self, path: &Path, parent: Option<&Path>) -> Result<bool> {
        let arguments = Arguments {
            second: parent.map(|parent| parent.as_os_str().as_bytes()),
            ..on(path.as_os_str().as_bytes())
        };
        Ok(self.number(Hook::QueueNewEntry, arguments)? != 0)
    }

    /// Whether the entry is to be fuzzed.
    pub fn queue_get(&mut self, path: &Path) -> Result<bool> {
        Ok(self.number(Hook::QueueGet, on(path.as_os_str().as_bytes()))? != 0)
    }

    /// The number of trimming steps.
    pub fn init_trim(&mut self, input: &[u8]) -> Result<usize> {
        self.number(Hook::InitTrim, on(input))
    }

    pub fn trim(&mut self) -> Result<&[u8]> {
        self.bytes(Hook::Trim, Arguments::default())
    }

    /// The next trimming step.
    pub fn post_trim(&mut self, success: bool) -> Result<usize> {
        self.number(Hook::PostTrim, with(success.into()))
    }

    pub fn fuzz_count(&mut self, input: &[u8]) -> Result<usize> {
        self.number(Hook::FuzzCount, on(input))
    }

    pub fn fuzz(&mut self, input: &[u8], other: Option<&[u8]>, max_len: usize) -> Result<&[u8]> {
        let arguments = Arguments {
            first: input,
            second: other,
            number: max_len,
        };
        let output = self.bytes(Hook::Fuzz, arguments)?;
        Ok(&output[..output.len().min(max_len)])
    }

    pub fn havoc_mutation(&mut self, input: &[u8], max_len: usize) -> Result<&[u8]> {
        let arguments = Arguments {
            number: max_len,
            ..on(input)
        };
        self.bytes(Hook::HavocMutation, arguments)
    }

    /// How often [`Self::havoc_mutation`] is to be called, as last asked. Needs no hook.
    pub fn havoc_percent(&self) -> usize {
        self.havoc_percent
    }

    pub fn ask_havoc_percent(&mut self) -> Result<()> {
        let hook = Hook::HavocMutationProbability;
        self.havoc_percent = self.number(hook, Arguments::default())?;
        if self.havoc_percent > 100 {
            return Err(self.misbehaved(hook, self.havoc_percent as i64, "0 to 100"));
        }
        Ok(())
    }

    pub fn post_process(&mut self, input: &[u8]) -> Result<&[u8]> {
        self.bytes(Hook::PostProcess, on(input))
    }

    pub fn fuzz_send(&mut self, input: &[u8]) -> Result<()> {
        self.number(Hook::FuzzSend, on(input)).map(drop)
    }

    pub fn post_run(&mut self) -> Result<()> {
        self.number(Hook::PostRun, Arguments::default()).map(drop)
    }

    pub fn describe(&mut self, max_len: usize) -> Result<String> {
        Ok(String::from_utf8_lossy(self.bytes(Hook::Describe, with(max_len))?).into_owned())
    }

    pub fn introspection(&mut self) -> Result<String> {
        let text = self.bytes(Hook::Introspection, Arguments::default())?;
        Ok(String::from_utf8_lossy(text).into_owned())
    }

    fn number(&mut self, hook: Hook, arguments: Arguments) -> Result<usize> {
        let number = self.backend.call(hook, arguments, &mut self.output)?;
        usize::try_from(number).map_err(|_| self.misbehaved(hook, number, "0 or more"))
    }

    fn bytes(&mut self, hook: Hook, arguments: Arguments) -> Result<&[u8]> {
        self.output.clear();
        self.backend.call(hook, arguments, &mut self.output)?;
        Ok(&self.output)
    }

    fn misbehaved(&self, hook: Hook, result: i64, allowed: &str) -> anyhow::Error {
        let what = format!(
            "{} of the custom mutator {} returned {result}",
            hook.name(),
            self.name
        );
        Problem::new(what)
            .cure(format!("make it return {allowed}"))
            .into()
    }
}

impl Drop for CustomMutator {
    fn drop(&mut self) {
        if self.has(Hook::Deinit)
            && let Err(error) = self.number(Hook::Deinit, Arguments::default())
        {
            error.to_string().lines().for_each(log::warn);
        }
    }
}
