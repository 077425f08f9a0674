//! Finds the crashes to replay, and the command for each.

use std::ffi::OsString;
use std::path::Path;

use anyhow::{Context, Result};

use crate::config::Remote;
use crate::log;
use crate::omissions::{Omission, Omissions};
use crate::problem::Problem;
use crate::store::{layout, read};
use crate::sync::remote;
use crate::target::TargetSpec;
use crate::triage::{Crashes, ReplayTarget, instance_of};

/// Each instance has its own recorded command: a campaign may mix builds.
pub fn in_directory(
    output: &Path,
    command: &[OsString],
    template: &TargetSpec,
) -> Result<Vec<Crashes>> {
    let (mut sets, mut omissions) = (Vec::new(), Omissions::default());
    for instance in read::instances(output)? {
        let children = instance.dir.join(layout::CRASHES).read_dir();
        for child in children.into_iter().flatten().flatten() {
            note_omission(&child.path(), &mut omissions);
        }
        let files = instance.crashes();
        if files.is_empty() {
            continue;
        }
        let target = target_of(&instance, command, template)?;
        sets.push(Crashes { target, files });
    }
    omissions.report("Crash files");
    Ok(sets)
}

/// An empty crash is replayed like any other, and the README is no input.
fn note_omission(path: &Path, omissions: &mut Omissions) {
    match read::omission(path) {
        None | Some(Omission::Empty | Omission::Readme | Omission::BesideCrash) => {}
        Some(reason) => omissions.note(reason, path),
    }
}

pub fn one_crash(
    crash: &Path,
    command: &[OsString],
    template: &TargetSpec,
) -> Result<Vec<Crashes>> {
    read::input(crash).with_context(|| format!("cannot read the crash {}", crash.display()))?;
    if Omission::of_file(crash) == Some(Omission::Cut) {
        log::warn("Only the first MiB of the crash is replayed");
    }
    let target = match instance_of(crash) {
        Some(instance) => target_of(&instance, command, template)?,
        None => ReplayTarget::of(None, command, template)?,
    };
    let files = vec![crash.into()];
    Ok(vec![Crashes { target, files }])
}

fn target_of(
    instance: &read::Instance,
    command: &[OsString],
    template: &TargetSpec,
) -> Result<ReplayTarget> {
    let target = ReplayTarget::of(Some(instance), command, template)
        .with_context(|| format!("cannot replay the crashes of {}", instance.dir.display()))?;
    if let Some(file) = target
        .fixed_file()
        .filter(|_| template.input.file.is_none() && instance.is_running())
    {
        let what = format!(
            "the target reads {}, which the running campaign is using",
            file.display()
        );
        return Err(Problem::new(what)
            .cure("stop the campaign first, or name a command with @@ after --")
            .into());
    }
    Ok(target)
}

/// Downloads into `directory/crashes`, so that `directory` can be triaged again like an instance.
pub fn in_store(
    store: &Remote,
    directory: &Path,
    command: &[OsString],
    template: &TargetSpec,
) -> Result<Vec<Crashes>> {
    let target = ReplayTarget::of(None, command, template)?;
    let files = remote::download_crashes(store, &directory.join(layout::CRASHES))?;
    Ok(vec![Crashes { target, files }])
}
