//! Finding, reading and writing the files of the corpus tools.

use std::collections::HashSet;
use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use tempfile::NamedTempFile;

use crate::batch::MAX_INPUT_LEN;
use crate::log;

const MAX_NAME_LEN: usize = 255;

/// A regular file that is not empty.
pub struct Input {
    pub path: PathBuf,
    pub len: u64,
}

impl Input {
    pub fn at(path: PathBuf) -> Option<Self> {
        let facts = path
            .metadata()
            .ok()
            .filter(|facts| facts.is_file() && facts.len() > 0)?;
        Some(Self {
            path,
            len: facts.len(),
        })
    }

    pub fn name(&self) -> &OsStr {
        self.path.file_name().unwrap_or_default()
    }

    /// Reads as much as a campaign would. Returns false, with a warning, if that fails.
    pub fn read(&self, data: &mut Vec<u8>) -> bool {
        data.resize(self.len.min(MAX_INPUT_LEN as u64) as usize, 0);
        let read = File::open(&self.path).and_then(|mut file| file.read_exact(data));
        read.inspect_err(|error| log::warn(format!("skipped {}: {error}", self.path.display())))
            .is_ok()
    }
}

pub fn is_hidden(name: &OsStr) -> bool {
    name.as_bytes().starts_with(b".")
}

/// The inputs at or below `root`, in order of their paths. An instance directory means its queue.
pub fn list(root: &Path) -> Result<Vec<Input>> {
    if root.is_file() {
        return Ok(Vec::from_iter(Input::at(root.into())));
    }
    let queue = root.join("queue");
    let (mut inputs, mut folders) = (
        Vec::new(),
        vec![if queue.is_dir() { queue } else { root.into() }],
    );
    while let Some(folder) = folders.pop() {
        let entries =
            fs::read_dir(&folder).with_context(|| format!("cannot read {}", folder.display()))?;
        for entry in entries.flatten() {
            // Links to directories are not followed, so there can be no loop.
            if !entry.file_type().is_ok_and(|kind| kind.is_dir()) {
                inputs.extend(Input::at(entry.path()));
            } else if !is_hidden(&entry.file_name()) {
                folders.push(entry.path());
            }
        }
    }
    inputs.sort_unstable_by(|left, right| left.path.as_os_str().cmp(right.path.as_os_str()));
    Ok(inputs)
}

/// Hands out each name once, so that files from different folders do not overwrite each other.
#[derive(Default)]
pub struct Names(HashSet<OsString>);

impl Names {
    pub fn claim(&mut self, wanted: &OsStr) -> OsString {
        let mut suffix = String::new();
        loop {
            let stem = &wanted.as_bytes()[..wanted.len().min(MAX_NAME_LEN - suffix.len())];
            let name = OsStr::from_bytes(&[stem, suffix.as_bytes()].concat()).to_owned();
            if self.0.insert(name.clone()) {
                return name;
            }
            suffix = format!("{suffix}.{}", self.0.len());
        }
    }
}

pub fn create_folder(path: &Path) -> Result<()> {
    fs::create_dir_all(path).with_context(|| format!("cannot create {}", path.display()))
}

pub fn folder_of(path: &Path) -> &Path {
    path.parent()
        .filter(|parent| !parent.as_os_str().is_empty())
        .unwrap_or(".".as_ref())
}

/// Writes to stdout for `-`. A regular file is replaced whole, and other links to it are unharmed.
pub fn save(path: &Path, bytes: &[u8]) -> Result<()> {
    let write = || -> io::Result<()> {
        if path == Path::new("-") {
            let mut stdout = io::stdout().lock();
            return stdout.write_all(bytes).and_then(|()| stdout.flush());
        }
        if !path.symlink_metadata().is_ok_and(|facts| facts.is_file()) {
            return fs::write(path, bytes);
        }
        let mut staged = NamedTempFile::new_in(folder_of(path))?;
        staged.write_all(bytes)?;
        Ok(staged.persist(path).map(drop)?)
    };
    match write() {
        // The reader, such as `head`, has seen enough.
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        written => written.with_context(|| format!("cannot write {}", path.display())),
    }
}
