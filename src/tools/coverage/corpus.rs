//! Finds the inputs to replay, and the target for them.

use std::collections::HashSet;
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Result;
use xxhash_rust::xxh3::xxh3_128;

use crate::log;
use crate::problem::Problem;
use crate::source_coverage::CorpusInput;
use crate::store::layout;
use crate::store::read::{self, Instance};
use crate::target::TargetSpec;
use crate::tools::replay::files::{self, InputFinder};
use crate::triage::ReplayTarget;

const LEAST_TIMEOUT: Duration = Duration::from_secs(1);

pub struct CoverageJob {
    pub target: ReplayTarget,
    pub inputs: Vec<CorpusInput>,
    pub timeout: Duration,
    /// The lowest that any instance measured, in percent.
    pub stability: Option<f64>,
}

impl CoverageJob {
    /// `folders` and `command` each replace the campaign's, unless they are empty.
    pub fn new(
        campaign: Option<&Path>,
        folders: &[PathBuf],
        command: &[OsString],
        template: &TargetSpec,
    ) -> Result<Self> {
        let instances = campaign
            .map(read::instances)
            .transpose()?
            .unwrap_or_default();
        let (mut inputs, mut finder) = (Vec::new(), InputFinder::new(|_| None));
        for folder in folders {
            inputs.extend(in_folder(folder, &mut finder)?);
        }
        finder.omissions.report(files::SUBJECT);
        if folders.is_empty() {
            inputs = in_campaign(&instances);
        }
        if inputs.is_empty() {
            let place = folders.first().map(PathBuf::as_path).or(campaign);
            let what = format!(
                "{} holds no inputs",
                place.unwrap_or(".".as_ref()).display()
            );
            return Err(Problem::new(what)
                .cure("name a campaign's output directory, or with -i a folder of files that are not empty")
                .into());
        }
        let figures: Vec<_> = instances.iter().filter_map(Instance::snapshot).collect();
        let longest = figures.iter().map(|it| it.runs.timeout_ms).max();
        let stabilities = figures.iter().map(|it| it.coverage.stability_percent());
        Ok(Self {
            target: target(&instances, command, template)?,
            inputs,
            // The counters slow the target.
            timeout: Duration::from_millis(longest.unwrap_or(0).min(u32::MAX.into()) * 2)
                .max(LEAST_TIMEOUT),
            stability: stabilities.reduce(f64::min),
        })
    }
}

/// That of most instances, since a campaign may mix builds.
fn target(
    instances: &[Instance],
    command: &[OsString],
    template: &TargetSpec,
) -> Result<ReplayTarget> {
    let recorded = instances
        .iter()
        .filter_map(|it| Some((it, it.command()?.argv)));
    let recorded: Vec<_> = recorded.filter(|(_, argv)| !argv.is_empty()).collect();
    let users = |program: &OsString| recorded.iter().filter(|it| it.1[0] == *program).count();
    let chosen = recorded
        .iter()
        .rev()
        .max_by_key(|(_, argv)| users(&argv[0]));
    match chosen {
        _ if !command.is_empty() => {}
        None => {
            return Err(Problem::new("no target is recorded with these inputs")
                .cure("name it after --, as in: rfuzz coverage -i corpus -- ./target @@")
                .into());
        }
        Some((_, argv)) if users(&argv[0]) < recorded.len() => log::warn(format!(
            "the instances ran different programs; all inputs are replayed on {}, unless you name another target after --",
            argv[0].display()
        )),
        Some(_) => {}
    }
    let target = ReplayTarget::of(chosen.map(|it| it.0), command, template)?;
    let is_contested = template.input.file.is_none() && instances.iter().any(Instance::is_running);
    match target.fixed_file().filter(|_| is_contested) {
        Some(file) => Err(Problem::new(format!(
            "a running instance needs {} for its own inputs",
            file.display()
        ))
        .cure("stop the campaign first, or name a command with @@ after --")
        .into()),
        None => Ok(target),
    }
}

fn in_folder(folder: &Path, finder: &mut InputFinder) -> Result<Vec<CorpusInput>> {
    let instances = read::instances(folder).unwrap_or_default();
    if instances
        .iter()
        .any(|it| it.dir.join(layout::QUEUE).is_dir())
    {
        return Ok(in_campaign(&instances));
    }
    let inputs = finder.list(folder)?.into_iter().map(|input| CorpusInput {
        path: input.path,
        size: input.len,
        is_hang: false,
    });
    Ok(inputs.collect())
}

/// Instances copy each other's finds, so each content is taken once.
fn in_campaign(instances: &[Instance]) -> Vec<CorpusInput> {
    let queues = instances.iter().flat_map(Instance::queue);
    let ending = queues.chain(instances.iter().flat_map(Instance::crashes));
    let hangs = instances.iter().flat_map(Instance::hangs);
    let all = ending
        .map(|path| (path, false))
        .chain(hangs.map(|path| (path, true)));
    let mut seen = HashSet::new();
    let distinct = all.filter_map(|(path, is_hang)| {
        let mut input = CorpusInput {
            path,
            size: 0,
            is_hang,
        };
        let data = input.read()?;
        input.size = data.len() as u64;
        seen.insert(xxh3_128(&data)).then_some(input)
    });
    distinct.collect()
}
