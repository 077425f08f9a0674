//! What becomes of an earlier campaign in the instance directory: resumed, set aside or protected.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::Result;
use xxhash_rust::xxh3::xxh3_64;

use super::directory::Directory;
use super::layout::{self, AFL_PARKED_QUEUE, CRASHES, HANGS, PREVIOUS, QUEUE, SEEDS, STATS};
use super::names::{Name, NameSuffix, Origin};
use super::queue::QueueFolder;
use super::read::{self, Instance};
use super::{atomic, seeds};
use crate::config::Config;
use crate::log;
use crate::problem::Problem;

/// afl-fuzz overwrites a shorter campaign and refuses to overwrite a longer one.
const PROTECTED_AFTER_MINUTES: u64 = 25;

/// Locks the instance directory and makes it ready. True if its campaign goes on.
pub fn claim(config: &Config) -> Result<(Directory, bool)> {
    let path = instance_path(config);
    let Some(source) = &config.seeds.path else {
        if !holds_campaign(&path) {
            return Err(nothing_to_resume(&path, &config.output.root).into());
        }
        return Ok((Directory::lock(&path)?, true));
    };
    if config.seeds.auto_resume && got_past_its_seeds(&path) {
        return Ok((Directory::lock(&path)?, true));
    }
    let mut source = seeds::locate(source)?;
    if !holds_campaign(&path) && path.canonicalize().is_ok_and(|path| path == source) {
        let what = format!("{path:?} cannot hold both the seeds and the results");
        return Err(Problem::new(what).cure("give -o another directory").into());
    }
    let directory = Directory::lock(&path)?;
    if holds_campaign(&path) {
        refuse_if_valuable(&path)?;
        let previous = set_aside(&directory)?;
        source = follow_move(source, &directory, &previous);
    }
    seeds::announce(&directory, &source)?;
    Ok((directory, false))
}

/// A campaign in AFL's flat layout is resumed where it is.
fn instance_path(config: &Config) -> PathBuf {
    let (output, seeds) = (&config.output, &config.seeds);
    let nested = layout::instance_dir(output);
    let may_resume =
        seeds.path.is_none() || (seeds.auto_resume && output.root.join(STATS).exists());
    let is_flat = output.instance == layout::DEFAULT_INSTANCE
        && !holds_campaign(&nested)
        && holds_campaign(&output.root);
    if may_resume && is_flat {
        output.root.clone()
    } else {
        nested
    }
}

fn holds_campaign(path: &Path) -> bool {
    let signs = [STATS, SEEDS, QUEUE, AFL_PARKED_QUEUE, CRASHES, HANGS];
    signs.iter().any(|sign| path.join(sign).exists())
}

/// A campaign that failed on its seeds is better started afresh: they may have been mended since.
fn got_past_its_seeds(path: &Path) -> bool {
    let is_find = |file: &PathBuf| {
        Name::parse(file.file_name().unwrap_or_default())
            .seed
            .is_none()
    };
    path.join(STATS).exists() || Instance::at(path).queue().iter().any(is_find)
}

fn nothing_to_resume(path: &Path, root: &Path) -> Problem {
    let problem = Problem::new(format!("there is no campaign to resume in {path:?}"));
    match read::instances(root) {
        Ok(others) => {
            let names: Vec<&String> = others.iter().map(|other| &other.name).collect();
            problem
                .evidence(format!("the instances in {root:?} are {names:?}"))
                .cure("name one with `-M NAME` or `-S NAME`, or start a new one with `-i SEEDS`")
        }
        Err(_) => problem.cure("check -o, or start a campaign with `-i SEEDS`"),
    }
}

fn refuse_if_valuable(path: &Path) -> Result<(), Problem> {
    if !path.join(STATS).exists() {
        return Ok(());
    }
    let evidence = match Instance::at(path).stats() {
        Some(status) => {
            let timing = status.timing;
            let last_run = timing.now.saturating_sub(timing.start_time);
            let seconds = last_run.max(timing.run_time_ms / 1000);
            if seconds <= PROTECTED_AFTER_MINUTES * 60 {
                return Ok(());
            }
            format!("it ran for {} minutes", seconds / 60)
        }
        None => format!("its {STATS} is damaged, so it may have run for long"),
    };
    Err(
        Problem::new(format!("{path:?} holds the results of an earlier campaign"))
            .evidence(evidence)
            .cure("resume it with `-i -` or AFL_AUTORESUME=1, or give -o another directory"),
    )
}

/// Moves the campaign's files to `previous/<time>/`. The user's own files stay.
fn set_aside(directory: &Directory) -> Result<PathBuf> {
    let time = chrono::Local::now().format("%Y-%m-%dT%H-%M-%S").to_string();
    let mut folder = Path::new(PREVIOUS).join(&time);
    for attempt in 2.. {
        if !directory.join(&folder).exists() {
            break;
        }
        folder.set_file_name(format!("{time}.{attempt}"));
    }
    directory.write(&folder, atomic::create_dirs)?;
    let children: Vec<_> = fs::read_dir(directory.path())?.flatten().collect();
    for child in children {
        let name = child.file_name();
        if layout::belongs_to_campaign(&name.to_string_lossy()) {
            directory.write(folder.join(name), |to| fs::rename(child.path(), to))?;
        }
    }
    let folder = directory.join(folder);
    log::info(format!(
        "An earlier short run was moved to {folder:?}. `-i -` resumes a run instead."
    ));
    Ok(folder)
}

/// The seeds may be the very queue or crashes that were just set aside.
fn follow_move(source: PathBuf, directory: &Directory, previous: &Path) -> PathBuf {
    let instance = directory.path().canonicalize().unwrap_or_default();
    let moved = source
        .strip_prefix(instance)
        .map(|rest| previous.join(rest));
    moved.ok().filter(|path| path.exists()).unwrap_or(source)
}

/// afl-fuzz, killed as it resumed, leaves the queue spread over two folders.
pub fn recover_parked_queue(directory: &Directory, queue: &mut QueueFolder) -> Result<()> {
    let parked = directory.join(AFL_PARKED_QUEUE);
    if !parked.is_dir() {
        return Ok(());
    }
    if fs::rename(&parked, directory.join(QUEUE)).is_ok() {
        return queue.load(directory);
    }
    read::report_omissions(&parked);
    let present = queue.content_hashes(directory);
    for file in read::inputs_in(&parked) {
        let Ok(data) = read::input(&file) else {
            continue;
        };
        if !data.is_empty() && !present.contains(&xxh3_64(&data)) {
            let name = file.file_name().unwrap_or_default();
            queue.add(directory, &data, &Origin::Seed { name }, NameSuffix::Plain)?;
        }
        let _ = fs::remove_file(file);
    }
    let _ = fs::remove_dir_all(parked.join(".state"));
    let _ = fs::remove_dir(parked);
    Ok(())
}
