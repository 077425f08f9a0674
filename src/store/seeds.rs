//! Copies the user's seeds into the queue, one at a time.
//!
//! They are copied and not linked, so that nothing done to the queue can reach them.

use std::collections::HashSet;
use std::ffi::OsStr;
use std::fs::{self, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::Result;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::directory::Directory;
use super::layout::{QUEUE, README, SEEDS};
use super::names::{NameSuffix, Origin};
use super::queue::QueueFolder;
use super::read;
use super::records::{self, JsonPath};
use crate::batch::MAX_INPUT_LEN;
use crate::config::Config;
use crate::omissions::{Omission, Omissions, is_beside_crash};
use crate::problem::Problem;
use crate::rng::Rng;
use crate::{log, signals};

/// Stands in when there is no seed: short, and a little of everything for the mutators to cut up.
const GENERATED_SEED: &[u8] = b"seed 0123456789\n";

/// Copying more seeds than this takes long enough to deserve a word.
const MANY_SEEDS: usize = 5000;

/// Where the seeds came from and, once all are in the queue, what they were.
#[derive(Serialize, Deserialize)]
pub struct SeedRecord {
    path: JsonPath,
    pub copied: Option<SeedSet>,
}

/// Equal for two instances whose first `count` entries are the same seeds.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SeedSet {
    pub count: u32,
    digest: String,
}

impl SeedRecord {
    pub fn load(instance: &Path) -> Option<Self> {
        records::load(&instance.join(SEEDS))
    }
}

/// The real path of `-i`.
pub fn locate(path: &Path) -> Result<PathBuf, Problem> {
    let found = path.metadata().and_then(|metadata| {
        if metadata.is_dir() {
            fs::read_dir(path)?;
        }
        path.canonicalize().or_else(|_| std::path::absolute(path))
    });
    found.map_err(|error| {
        Problem::new(format!("cannot read the seeds in {path:?}"))
            .evidence(error.to_string())
            .cure("give -i a directory of sample inputs, one such file, or an empty directory")
    })
}

/// Notes where the seeds are, so that a run killed while it copies them can finish on resuming.
pub fn announce(directory: &Directory, source: &Path) -> Result<()> {
    let (path, copied) = (JsonPath::new(source), None);
    records::save(directory, SEEDS, &SeedRecord { path, copied })
}

/// Copies whichever of the announced seeds the queue still lacks.
pub fn copy_announced(
    directory: &Directory,
    queue: &mut QueueFolder,
    config: &Config,
) -> Result<()> {
    let Some(SeedRecord { path, copied: None }) = SeedRecord::load(directory.path()) else {
        return Ok(());
    };
    let mut omissions = Omissions::default();
    let source: PathBuf = path.clone().restore();
    let files = list(&source, directory, config, &mut omissions);
    let present = queue.content_hashes(directory);
    let mut digest = present.iter().fold(0, |sum, hash| hash.wrapping_add(sum));
    for file in &files {
        if signals::stop_requested() && !queue.is_empty() {
            return Ok(());
        }
        let Some(data) = read_seed(file, &mut omissions) else {
            continue;
        };
        let hash = xxh3_64(&data);
        if !present.contains(&hash) {
            let name = file.file_name().unwrap_or_default();
            queue.add(directory, &data, &Origin::Seed { name }, NameSuffix::Plain)?;
            digest = digest.wrapping_add(hash);
        }
    }
    omissions.report("Seed files");
    let copied = Some(SeedSet {
        count: queue.len() as u32,
        digest: format!("{digest:016x}"),
    });
    records::save(directory, SEEDS, &SeedRecord { path, copied })
}

pub fn generate(directory: &Directory, queue: &mut QueueFolder) -> Result<()> {
    log::warn("There is no usable seed, so fuzzing starts from a generated one.");
    let name = OsStr::new("generated");
    let added = queue.add(
        directory,
        GENERATED_SEED,
        &Origin::Seed { name },
        NameSuffix::Plain,
    );
    added.map(drop)
}

fn list(
    source: &Path,
    directory: &Directory,
    config: &Config,
    omissions: &mut Omissions,
) -> Vec<PathBuf> {
    let nested_queue = source.join(QUEUE);
    let start = if nested_queue.is_dir() {
        read::note_beside_queue(&nested_queue, Some(&config.output.root), omissions);
        &nested_queue
    } else {
        source
    };
    let mut files = walk(start, &[directory.path(), &config.output.root], omissions);
    files.sort_unstable_by(|left, right| left.as_os_str().cmp(right.as_os_str()));
    if config.seeds.shuffle {
        let seed = config.search.seed.unwrap_or(std::process::id().into());
        Rng::new(seed).shuffle(&mut files);
    }
    if files.len() > MANY_SEEDS {
        log::info(format!("Copying {} seeds into the queue.", files.len()));
    }
    files
}

/// The regular files at or below `start`, through symbolic links, entering each directory once.
fn walk(start: &Path, excluded: &[&Path], omissions: &mut Omissions) -> Vec<PathBuf> {
    let identity = |metadata: &Metadata| (metadata.dev(), metadata.ino());
    let excluded = excluded.iter().filter_map(|path| path.metadata().ok());
    let mut entered: HashSet<_> = excluded.map(|metadata| identity(&metadata)).collect();
    let (mut files, mut waiting) = (Vec::new(), vec![start.to_owned()]);
    while let Some(path) = waiting.pop() {
        let name = path.file_name().filter(|_| path != start);
        match path.metadata() {
            Ok(file) if file.is_file() && name.is_some_and(is_readme) => {
                omissions.note(Omission::Readme, &path)
            }
            Ok(file) if file.is_file() && name.is_some() && is_beside_crash(&path) => {
                omissions.note(Omission::BesideCrash, &path)
            }
            Ok(file) if file.is_file() => files.push(path),
            Ok(other) if !other.is_dir() => omissions.note(Omission::Special, &path),
            Ok(folder) if name.is_some_and(read::is_hidden) => {
                if !entered.contains(&identity(&folder)) {
                    omissions.note(Omission::InHiddenFolder, &path);
                }
            }
            Ok(folder) if !entered.insert(identity(&folder)) && path != start => {}
            Ok(_) => match fs::read_dir(&path) {
                Ok(children) => waiting.extend(children.flatten().map(|child| child.path())),
                Err(_) => omissions.note(Omission::Unreadable, &path),
            },
            Err(_) => omissions.note(Omission::Unreadable, &path),
        }
    }
    files
}

/// The notes that come with AFL's sample seeds and with a folder of crashes.
fn is_readme(name: &OsStr) -> bool {
    name == README || name == "README.testcases"
}

fn read_seed(file: &Path, omissions: &mut Omissions) -> Option<Vec<u8>> {
    match read::bounded(file, MAX_INPUT_LEN as u64 + 1) {
        Ok(data) if data.is_empty() => omissions.note(Omission::Empty, file),
        Ok(mut data) => {
            if data.len() > MAX_INPUT_LEN {
                omissions.note(Omission::Cut, file);
                data.truncate(MAX_INPUT_LEN);
            }
            return Some(data);
        }
        Err(_) => omissions.note(Omission::Unreadable, file),
    }
    None
}
