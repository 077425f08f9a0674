//! Replays a campaign's crashes and groups them into bugs.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use super::command;
use super::fault::Fault;
use super::refusals;
use super::replayer::Replayer;
use super::settings::{Method, Settings};
use super::signature::Catalogue;
use super::target::ReplayTarget;
use crate::store::read;
use crate::{log, parallel, signals};

/// How often a bug's smallest input is run again, to see how reliable it is.
const CONFIRMATIONS: usize = 3;

/// Crashes that are replayed in the same way.
pub struct Crashes {
    pub target: ReplayTarget,
    pub files: Vec<PathBuf>,
}

struct Examined<'a> {
    target: &'a ReplayTarget,
    file: &'a Path,
    size: usize,
    fault: Fault,
    method: Option<Method>,
}

pub struct Bug<'a> {
    pub target: &'a ReplayTarget,
    /// As `input` shows it.
    pub fault: Fault,
    pub crashes: Vec<&'a Path>,
    /// The smallest of the crashes.
    pub input: PathBuf,
    pub size: usize,
    /// How many replays of `input` showed this bug, and how many there were.
    pub repeats: (usize, usize),
    /// Of those replays.
    pub slowest_replay: Duration,
    method: Option<Method>,
    settings: Settings,
}

impl Bug<'_> {
    pub fn reproduces(&self) -> bool {
        self.method.is_some()
    }

    pub fn needs_history(&self) -> bool {
        self.method == Some(Method::AfterHistory)
    }

    pub fn can_shrink(&self) -> bool {
        self.method.is_some_and(|method| !method.uses_forkserver())
    }

    /// A shell command that shows the fault, and leaves `input` as it is.
    pub fn replay_command(&self) -> String {
        let through_rfuzz =
            |flag| command::through_rfuzz(self.target, flag, &self.input, self.settings);
        let class = self.method.map(|_| self.fault.signature.class);
        match self.method {
            _ if self.fault.is_hidden => through_rfuzz("--trace"),
            Some(Method::UnderForkserver | Method::AfterHistory) => through_rfuzz("--replay"),
            // A shell would run the target unconfined.
            _ if self.target.spec.confinement.is_on() => through_rfuzz("--trace"),
            Some(Method::Named | Method::NamedLeakCheck) => {
                command::direct(&self.target.naming_input(), &self.input, class)
            }
            _ => command::direct(self.target, &self.input, class),
        }
    }

    pub fn read_input(&self) -> Result<Vec<u8>> {
        read::input(&self.input).with_context(|| format!("cannot read {}", self.input.display()))
    }

    /// Whether `data` in place of the bug's input shows this very bug.
    pub fn is_shown_by(&self, data: &[u8], replayer: &mut Replayer) -> Result<bool> {
        Ok(self.shown_by(data, replayer)?.is_some())
    }

    fn shown_by(&self, data: &[u8], replayer: &mut Replayer) -> Result<Option<Fault>> {
        let fault = replayer.run(self.method.unwrap_or(Method::Alone), &self.input, data)?;
        Ok(fault.filter(|fault| fault.signature.matches(&self.fault.signature)))
    }

    fn confirm(&mut self) -> Result<()> {
        let data = self.read_input()?;
        let mut replayer = Replayer::new(self.target, self.settings);
        for _ in 0..CONFIRMATIONS {
            let start = Instant::now();
            let shown = self.shown_by(&data, &mut replayer)?;
            self.slowest_replay = self.slowest_replay.max(start.elapsed());
            // A replay that was cut short says nothing of the bug.
            if signals::stop_requested() {
                break;
            }
            self.repeats.0 += usize::from(shown.is_some());
            self.fault.is_hidden |= shown.is_some_and(|fault| fault.is_hidden);
            self.repeats.1 += 1;
        }
        Ok(())
    }

    /// Puts it in the bug's detail if `--confine` has decided the replay.
    fn note_refusal(&mut self) {
        let (input, timeout) = (self.read_input().unwrap_or_default(), self.settings.timeout);
        if let Some(problem) = refusals::explain(self.target, &input, self.reproduces(), timeout) {
            problem.to_string().lines().for_each(log::warn);
            self.fault.detail = Some(problem.what);
        }
    }
}

/// The bugs, those that reproduce first and then the commonest. After a stop request, those so far.
pub fn find_bugs<'a>(
    sets: &'a [Crashes],
    settings: Settings,
    jobs: usize,
    advance: &(dyn Fn() + Sync),
) -> Result<Vec<Bug<'a>>> {
    let mut catalogue = Catalogue::default();
    let mut groups: Vec<Vec<Examined>> = Vec::new();
    for set in sets {
        for crash in examine_all(set, settings, jobs, advance)? {
            let index = catalogue.file(&crash.fault.signature);
            groups.resize_with(groups.len().max(index + 1), Vec::new);
            groups[index].push(crash);
        }
    }
    let mut bugs: Vec<Bug> = groups
        .into_iter()
        .filter_map(|group| represent(group, settings))
        .collect();
    for bug in bugs
        .iter_mut()
        .filter(|bug| bug.reproduces() && !signals::stop_requested())
    {
        bug.confirm()?;
    }
    for bug in bugs.iter_mut().take_while(|_| !signals::stop_requested()) {
        bug.note_refusal();
    }
    bugs.sort_by_key(|bug| (!bug.reproduces(), std::cmp::Reverse(bug.crashes.len())));
    Ok(bugs)
}

/// Picks the smallest input, among those that say where the bug is and are simplest to replay.
fn represent(group: Vec<Examined>, settings: Settings) -> Option<Bug> {
    let crashes = group.iter().map(|crash| crash.file).collect();
    let merit = |crash: &Examined| (!crash.fault.signature.is_placed(), crash.method, crash.size);
    let best = group.into_iter().min_by_key(merit)?;
    Some(Bug {
        target: best.target,
        fault: best.fault,
        crashes,
        input: best.file.into(),
        size: best.size,
        repeats: (0, 0),
        slowest_replay: Duration::ZERO,
        method: best.method,
        settings,
    })
}

/// In the order of the files, however many threads run them.
fn examine_all<'a>(
    set: &'a Crashes,
    settings: Settings,
    jobs: usize,
    advance: &(dyn Fn() + Sync),
) -> Result<Vec<Examined<'a>>> {
    let work = |files: &mut dyn Iterator<Item = &'a PathBuf>| {
        let mut replayer = Replayer::new(&set.target, settings);
        let mut done = Vec::new();
        for file in files {
            let examined = examine(&set.target, file, &mut replayer)?;
            if signals::stop_requested() {
                break;
            }
            done.extend(examined);
            advance();
        }
        Ok(done)
    };
    let parts = parallel::share(set.files.iter(), set.target.limit_jobs(jobs), work)?;
    let mut all = Vec::from_iter(parts.into_iter().flatten());
    all.sort_by_key(|crash| crash.file);
    Ok(all)
}

fn examine<'a>(
    target: &'a ReplayTarget,
    file: &'a Path,
    replayer: &mut Replayer,
) -> Result<Option<Examined<'a>>> {
    let data = match read::input(file) {
        Ok(data) => data,
        Err(error) => {
            log::warn(format!("skipping {}: {error}", file.display()));
            return Ok(None);
        }
    };
    let (fault, method) = replayer.examine(file, &data)?;
    Ok(Some(Examined {
        target,
        file,
        size: data.len(),
        fault,
        method,
    }))
}
