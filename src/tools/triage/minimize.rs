//! Shrinks each bug's input, keeping only changes after which it is still the same bug.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use crate::log::{self, harmless};
use crate::store::{atomic, layout};
use crate::tools::replay::progress::ProgressMeter;
use crate::tools::tmin;
use crate::triage::{Bug, Replayer, Settings};
use crate::{parallel, signals};

/// A candidate that takes this many times as long as the bug's own input is given up as a hang.
const MAX_SLOWDOWN: u32 = 10;
const SHORTEST_TIMEOUT: Duration = Duration::from_millis(250);
/// One long input must not keep the other bugs waiting.
const TIME_PER_BUG: Duration = Duration::from_secs(60);

/// A stop request keeps what has been gained so far.
pub fn all(bugs: &mut [Bug], settings: Settings, jobs: usize) -> Result<()> {
    let progress = ProgressMeter::new(None, false);
    let jobs = (bugs.iter()).fold(jobs, |jobs, bug| bug.target.limit_jobs(jobs));
    parallel::share(bugs.iter_mut(), jobs, |bugs| {
        for bug in bugs.filter(|bug| bug.can_shrink() && !signals::stop_requested()) {
            progress.describe(&harmless(&bug.fault.signature.title));
            minimize(bug, settings, &progress)?;
        }
        Ok(())
    })?;
    Ok(())
}

fn minimize(bug: &mut Bug, settings: Settings, progress: &ProgressMeter) -> Result<()> {
    let mut small = bug.read_input()?;
    let timeout = (bug.slowest_replay * MAX_SLOWDOWN).max(SHORTEST_TIMEOUT);
    let settings = Settings {
        timeout: timeout.min(settings.timeout),
        ..settings
    };
    let mut replayer = Replayer::new(bug.target, settings);
    let (started, mut is_overdue) = (Instant::now(), false);
    let search = tmin::minimize(&mut small, 1, &mut |candidate| {
        is_overdue = started.elapsed() > TIME_PER_BUG;
        ensure!(!signals::stop_requested() && !is_overdue, "stopped");
        progress.step();
        bug.is_shown_by(candidate, &mut replayer)
    });
    if !signals::stop_requested() && !is_overdue {
        search?;
    }
    let instance = bug.input.ancestors().nth(2).unwrap_or(".".as_ref());
    let folder = instance.join(layout::MINIMIZED);
    let path = folder.join(bug.input.file_name().unwrap_or_default());
    atomic::create_dirs(&folder)
        .and_then(|()| atomic::replace(&path, &small))
        .with_context(|| format!("cannot write {}", path.display()))?;
    if is_overdue {
        log::info(format!(
            "{} still has {} bytes after a minute; `rfuzz tmin` can shrink it further",
            path.display(),
            small.len()
        ));
    }
    (bug.input, bug.size) = (path, small.len());
    Ok(())
}
