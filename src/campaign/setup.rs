//! Opens the output directory, starts the target and gathers the words to mutate with.

use anyhow::{Context, Result};

use super::Campaign;
use super::evaluator::Evaluator;
use super::executors::Executors;
use super::limits::Limits;
use super::monitor::Monitor;
use super::mutators::Mutators;
use super::objective::Objective;
use super::policy::Policy;
use super::stages::{self, Stages};
use crate::config::{CompareSource, Config, Technique};
use crate::corpus::Scheduler;
use crate::mutate::{self, Vocabulary};
use crate::plugin::Hooks;
use crate::plugin::harness::HarnessMutator;
use crate::rng::Rng;
use crate::status::Snapshot;
use crate::store::{Opened, Store};
use crate::target::{self, TargetSpec};
use crate::{log, mapped, triage};

impl<'a> Campaign<'a> {
    pub(super) fn prepare(
        config: &'a Config,
        observe: &'a mut dyn FnMut(&Snapshot),
    ) -> Result<(Self, Opened)> {
        let limits = Limits::start(&config.limits);
        let (table, policy) = match config.search.classic {
            true => (stages::CLASSIC, Policy::classic(&config.search)),
            false => (stages::ADAPTIVE, Policy::adaptive(&config.search)),
        };
        let mut rng = Rng::new(config.search.seed.unwrap_or_else(random_seed));
        // A typo in a dictionary or a program must show before an earlier run is moved aside.
        let mut vocabulary = Vocabulary::default();
        vocabulary.add_user(mutate::load_dictionaries(&config.search.dictionaries)?);
        vocabulary.add_user(config.search.extra_tokens.iter().cloned());

        inspect_programs(config, policy)?;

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
        let executors = Executors::start(config, policy, &spec, hooks)?;
        let info = executors.target.info();

        if !config.search.no_auto_dictionary && !info.auto_dictionary.is_empty() {
            log::info(format!(
                "The target offers {} tokens of its own",
                info.auto_dictionary.len()
            ));
            vocabulary.add_user(info.auto_dictionary.iter().cloned());
        }
        if policy.inspects_target && config.search.uses(Technique::BinaryTokens) {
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
        let mut objective = Objective::new(config, info.map_len, snapshot.findings.clone(), triage);
        for crash in &opened.crashes {
            objective.examine(crash.clone());
        }
        let harness = match policy.inspects_target && info.has_harness_mutator {
            true => HarnessMutator::start(&config.target, &info.path)?,
            false => None,
        };
        let scheduler = Scheduler::new(&config.search, policy.walks_queue, &snapshot.progress);
        let monitor = Monitor::new(snapshot, observe);
        let campaign = Self {
            config,
            scheduler,
            stages: Stages::new(table, config),
            mutators: Mutators::new(rng, vocabulary, harness),
            evaluator: Evaluator::new(
                config, policy, executors, objective, store, monitor, limits,
            )?,
            last_save: std::time::Instant::now(),
        };
        Ok((campaign, opened))
    }
}

fn inspect_programs(config: &Config, policy: Policy) -> Result<()> {
    target::Program::inspect(&config.target)?;
    let logger = match &config.search.compares.source {
        CompareSource::Program(_) | CompareSource::Target if !policy.inspects_target => {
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
