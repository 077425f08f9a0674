//! Shrinks each bug's input, keeping only changes after which it is still the same bug.

use anyhow::{Context, Result};

use super::progress;
use crate::signals;
use crate::store::{atomic, read};
use crate::tools::tmin;
use crate::triage::{Bug, Replayer, Settings};

/// Beside `crashes/`, where wrappers of afl-fuzz do not take its files for new crashes.
const FOLDER: &str = "minimized";

pub fn all(bugs: &mut [Bug], settings: Settings) -> Result<()> {
    let bar = progress("minimizing bugs", bugs.len());
    for bug in bar.wrap_iter(bugs.iter_mut()) {
        if bug.reproduces() && !bug.needs_history() && !signals::stop_requested() {
            minimize(bug, settings)?;
        }
    }
    bar.finish_and_clear();
    Ok(())
}

fn minimize(bug: &mut Bug, settings: Settings) -> Result<()> {
    let mut replayer = Replayer::new(bug.subject, settings)?;
    let small = tmin::minimize(read::input(&bug.input)?, &mut |candidate| {
        bug.is_shown_by(candidate, &mut replayer)
    })?;
    let instance = bug.input.ancestors().nth(2).unwrap_or(".".as_ref());
    let folder = instance.join(FOLDER);
    let path = folder.join(bug.input.file_name().unwrap_or_default());
    atomic::create_dirs(&folder)
        .and_then(|()| atomic::replace(&path, &small))
        .with_context(|| format!("cannot write {}", path.display()))?;
    (bug.input, bug.size) = (path, small.len());
    Ok(())
}
