//! Opens the output directory, starts the target and gathers the words to mutate with.

use anyhow::{Context, Result};

use super::findings::Findings;
use super::lab::{Lab, Parts};
use super::limits::Limits;
use super::monitor::Monitor;
use super::plugins::Hooks;
use super::runner::Runner;
use super::stages::Workbench;
use crate::batch::Batch;
use crate::config::{CompareSource, Config, Technique};
use crate::mutate::{self, Mutant, Vocabulary};
use crate::rng::Rng;
use crate::status::Snapshot;
use crate::store::{Opened, Store};
use crate::target::{self, TargetSpec};
use crate::{log, mapped, triage};

pub struct Setup<'a> {
    pub lab: Lab<'a>,
    pub bench: Workbench,
    pub opened: Opened,
    pub spec: TargetSpec,
}

pub fn prepare<'a>(config: &'a Config, observe: &'a mut dyn FnMut(&Snapshot)) -> Result<Setup<'a>> {
    let limits = Limits::start(&config.limits);
    let mut rng = Rng::new(config.search.seed.unwrap_or_else(random_seed));
    // What a typo can break comes first, before an earlier run is moved aside.
    let mut vocabulary = Vocabulary::default();
    vocabulary.add_user(mutate::load_dictionaries(&config.search.dictionaries)?);
    vocabulary.add_user(config.search.extra_tokens.iter().cloned());

    inspect_programs(config)?;

    let (store, mut opened) = Store::open(config)?;
    let hooks = Hooks::load(config, store.dir(), rng.bits())?;
    let mut spec = TargetSpec {
        instance_dir: Some(store.dir().to_owned()),
        ..config.target.clone()
    };
    spec.input.sent_by_plugin = hooks.sends_inputs();
    let triage = triage::Live::start(&spec);
    let core = target::bind_to_core(config.affinity)?;
    target::run_as_batch_work();
    target::note_machine(&spec, core);
    let runner = Runner::start(config, &spec, hooks)?;
    let info = runner.executor.info();

    if !config.search.no_auto_dictionary && !info.auto_dictionary.is_empty() {
        log::info(format!(
            "The target offers {} tokens of its own",
            info.auto_dictionary.len()
        ));
        vocabulary.add_user(info.auto_dictionary.iter().cloned());
    }
    if !config.search.classic && config.search.uses(Technique::BinaryTokens) {
        let tokens = mapped::map(&info.path).map(|elf| mutate::binary_tokens(&elf));
        vocabulary.binary = tokens.unwrap_or_default();
    }
    opened
        .auto_tokens
        .iter()
        .for_each(|token| vocabulary.learn(token, &mut rng));

    let mut snapshot = opened.resumed.take().unwrap_or_default();
    snapshot.instance.clone_from(&config.output.instance);
    snapshot.banner.clone_from(&config.output.banner);
    snapshot.target.core = core;
    let mut findings = Findings::new(config, info.map_len, snapshot.findings.clone(), triage);
    opened
        .crashes
        .iter()
        .for_each(|crash| findings.examine(crash.clone()));

    let parts = Parts {
        runner,
        findings,
        store,
        monitor: Monitor::new(snapshot),
        limits,
    };
    let bench = Workbench {
        rng,
        vocabulary,
        mutant: Mutant::default(),
        batch: Batch::default(),
        size_fields: Default::default(),
    };
    Ok(Setup {
        lab: Lab::new(config, parts, observe)?,
        bench,
        opened,
        spec,
    })
}

fn inspect_programs(config: &Config) -> Result<()> {
    target::Program::inspect(&config.target)?;
    let logger = match &config.search.compares.source {
        CompareSource::Program(_) | CompareSource::Target if config.search.classic => {
            log::warn("-c has no effect with --classic, as AFL's loop solves no compares");
            None
        }
        CompareSource::Program(path) => Some(("-c", path)),
        _ => None,
    };
    let sanitizers = config.sanitizer_builds.iter().map(|path| ("-w", path));
    for (flag, program) in logger.into_iter().chain(sanitizers) {
        target::Program::inspect(&config.target.with_program(program))
            .with_context(|| format!("cannot use the program given to {flag}"))?;
    }
    Ok(())
}

fn random_seed() -> u64 {
    use std::hash::BuildHasher;
    std::hash::RandomState::new().hash_one(std::process::id())
}
