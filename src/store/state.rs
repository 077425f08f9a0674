//! Saved state: a cache that spares a resumed campaign its dry run while the target is the same.

use std::fs::File;
use std::io::Read;
use std::path::PathBuf;

use anyhow::Result;
use xxhash_rust::xxh3::Xxh3;

use super::directory::Directory;
use super::envelope::{Envelope, EnvelopeError};
use super::layout::STATE;
use super::read;
use crate::config::Config;
use crate::log;

pub struct SavedState {
    /// Taken at the start: the binary may be rebuilt while the old one is still being fuzzed.
    target: u64,
    disabled: bool,
    accepts_any_target: bool,
}

impl SavedState {
    pub fn new(config: &Config) -> Self {
        Self {
            target: hash_target(config),
            disabled: config.seeds.ignore_saved_state,
            accepts_any_target: config.seeds.force_saved_state,
        }
    }

    pub fn save(&self, directory: &Directory, content: &[u8]) -> Result<()> {
        if self.disabled {
            return Ok(());
        }
        let target = self.target;
        directory.replace(STATE, &Envelope { target, content }.seal())
    }

    pub fn load(&self, directory: &Directory) -> Option<Vec<u8>> {
        if self.disabled {
            return None;
        }
        let bytes = read::bounded(&directory.join(STATE), u64::MAX).ok()?;
        let reason = match Envelope::open(&bytes) {
            Ok(saved) if saved.target == self.target || self.accepts_any_target => {
                return Some(saved.content.to_vec());
            }
            Ok(_) => "The target has changed".to_owned(),
            Err(EnvelopeError::Damaged) => format!("{STATE} is damaged"),
            Err(EnvelopeError::Version(version)) => {
                format!("{STATE} has the unknown version {version}")
            }
        };
        log::info(format!("{reason}, so the queue is run again."));
        None
    }
}

/// Covers the program and whatever else on the command line changes what an input does.
fn hash_target(config: &Config) -> u64 {
    let target = &config.target;
    let mut hasher = Xxh3::new();
    let mut block = vec![0; 1 << 16];
    if let Some(mut program) = open_program(config) {
        while let Ok(len @ 1..) = program.read(&mut block) {
            hasher.update(&block[..len]);
        }
    }
    let pairs = target.extra_environment.iter();
    let variables = pairs.flat_map(|(name, value)| [name, value]);
    for word in target.args.iter().chain(&target.preload).chain(variables) {
        hasher.update(word.as_encoded_bytes());
        hasher.update(&[0]);
    }
    let crash_mode = config.search.explore_crashes;
    hasher.update(&[target.uninstrumented.into(), crash_mode.into()]);
    hasher.digest()
}

fn open_program(config: &Config) -> Option<File> {
    let program = &config.target.program;
    if program.components().count() > 1 {
        return read::open_regular(program).ok();
    }
    let mut variables = config.target.environment.iter();
    let (_, search_path) = variables.find(|(name, _)| name == "PATH")?;
    std::env::split_paths(search_path)
        .find_map(|folder: PathBuf| read::open_regular(&folder.join(program)).ok())
}
