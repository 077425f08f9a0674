//! Mutators that the user supplies: AFL++'s custom mutators, and a harness's own.

mod channel;
mod guard;
pub mod harness;
mod hook;
mod library;
mod mutator;
mod python;
mod run_hooks;

pub use hook::Hook;
pub use mutator::CustomMutator;
pub use run_hooks::Hooks;

use std::ffi::{OsStr, OsString};
use std::ops::{Deref, DerefMut};
use std::path::Path;

use anyhow::Result;

use crate::config::Config;
use crate::log;
use crate::problem::Problem;
use crate::target::TargetSpec;
use library::Library;
use python::Python;

/// The custom mutators in the order in which they are called: libraries, then the Python module.
#[derive(Default)]
pub struct Plugins(Vec<CustomMutator>);

impl Plugins {
    /// Loads and initialises every mutator that the configuration names.
    pub fn load(config: &Config, instance_dir: &Path, seed: u32) -> Result<Self> {
        let (wanted, info) = (
            &config.plugins,
            info_variables(&config.target, instance_dir),
        );
        let mut plugins = Self::default();
        if !wanted.libraries.is_empty() {
            library::prepare(&wanted.libraries, &info)?;
        }
        for path in &wanted.libraries {
            let library = Library::open(path, config)?;
            plugins.add(CustomMutator::start(path, Box::new(library), seed)?);
        }
        if let Some(module) = &wanted.python_module {
            let environment = [&config.target.environment, &info[..]].concat();
            let python = Python::start(module, &environment, wanted.timeout)?;
            plugins.add(CustomMutator::start(
                module.as_ref(),
                Box::new(python),
                seed,
            )?);
        }
        if wanted.only && !plugins.any_has(Hook::Fuzz) {
            let what = "AFL_CUSTOM_MUTATOR_ONLY is set, but no custom mutator has a fuzz function";
            let cure = "name one in AFL_CUSTOM_MUTATOR_LIBRARY or AFL_PYTHON_MODULE, or unset it";
            return Err(Problem::new(what).cure(cure).into());
        }
        Ok(plugins)
    }

    fn add(&mut self, mutator: CustomMutator) {
        let hooks = Hook::ALL.into_iter().filter(|&hook| mutator.has(hook));
        let hooks = hooks.map(Hook::name).collect::<Vec<_>>().join(", ");
        log::info(format!(
            "Loaded the custom mutator {} ({hooks})",
            mutator.name()
        ));
        self.0.push(mutator);
    }

    pub fn any_has(&self, hook: Hook) -> bool {
        self.0.iter().any(|mutator| mutator.has(hook))
    }

    pub fn having(&mut self, hook: Hook) -> impl Iterator<Item = &mut CustomMutator> {
        self.0.iter_mut().filter(move |mutator| mutator.has(hook))
    }
}

impl Deref for Plugins {
    type Target = [CustomMutator];

    fn deref(&self) -> &[CustomMutator] {
        &self.0
    }
}

impl DerefMut for Plugins {
    fn deref_mut(&mut self) -> &mut [CustomMutator] {
        &mut self.0
    }
}

/// Reports a library's failure that no call could return, as in `deinit`. Call it after a campaign.
pub fn check_libraries() -> Result<()> {
    guard::check()
}

/// What AFL++ tells mutators through the environment, less what the user has set.
fn info_variables(target: &TargetSpec, instance_dir: &Path) -> Vec<(OsString, OsString)> {
    let variables = [
        (
            "AFL_CUSTOM_INFO_PROGRAM",
            Some(target.program.clone().into()),
        ),
        ("AFL_CUSTOM_INFO_PROGRAM_ARGV", Some(one_line(&target.args))),
        (
            "AFL_CUSTOM_INFO_PROGRAM_INPUT",
            target.input.file.clone().map(Into::into),
        ),
        ("AFL_CUSTOM_INFO_OUT", Some(instance_dir.into())),
    ];
    let unset = variables
        .into_iter()
        .filter(|(name, _)| !target.is_set(name));
    unset
        .filter_map(|(name, value)| Some((name.into(), value?)))
        .collect()
}

/// As in AFL++, an argument with a space is put in quotes unless it has some of its own.
fn one_line(arguments: &[OsString]) -> OsString {
    let quoted = |argument: &OsString| {
        let has = |byte: u8| argument.as_encoded_bytes().contains(&byte);
        if has(b' ') && !has(b'\'') && !has(b'"') {
            OsString::from_iter([OsStr::new("'"), argument.as_os_str(), OsStr::new("'")])
        } else {
            argument.clone()
        }
    };
    let words: Vec<OsString> = arguments.iter().map(quoted).collect();
    words.join(OsStr::new(" "))
}
