//! Shrinks each bug's input, keeping only changes after which it is still the same bug.

use anyhow::{Context, Result, ensure};

use crate::log::harmless;
use crate::signals;
use crate::store::{atomic, layout};
use crate::tools::replay::progress::ProgressMeter;
use crate::tools::tmin;
use crate::triage::{Bug, Replayer, Settings};

/// A stop request keeps what has been gained so far.
pub fn all(bugs: &mut [Bug], settings: Settings) -> Result<()> {
    let progress = ProgressMeter::new(None, false);
    for bug in bugs {
        if bug.can_shrink() && !signals::stop_requested() {
            progress.describe(&harmless(&bug.fault.signature.title));
            minimize(bug, settings, &progress)?;
        }
    }
    Ok(())
}

fn minimize(bug: &mut Bug, settings: Settings, progress: &ProgressMeter) -> Result<()> {
    let mut replayer = Replayer::new(bug.target, settings);
    let mut small = bug.read_input()?;
    let search = tmin::minimize(&mut small, 1, &mut |candidate| {
        ensure!(!signals::stop_requested(), "stopped");
        progress.step();
        bug.is_shown_by(candidate, &mut replayer)
    });
    if !signals::stop_requested() {
        search?;
    }
    let instance = bug.input.ancestors().nth(2).unwrap_or(".".as_ref());
    let folder = instance.join(layout::MINIMIZED);
    let path = folder.join(bug.input.file_name().unwrap_or_default());
    atomic::create_dirs(&folder)
        .and_then(|()| atomic::replace(&path, &small))
        .with_context(|| format!("cannot write {}", path.display()))?;
    (bug.input, bug.size) = (path, small.len());
    Ok(())
}
