//! Finding, reading and writing the files of the corpus tools.

use std::collections::HashSet;
use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use nix::unistd::{AccessFlags, access};

use crate::batch::MAX_INPUT_LEN;
use crate::log;
use crate::store::read::is_hidden;
use crate::store::{atomic, layout};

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

/// As [`walk`], but an instance directory means its queue.
pub fn list(root: &Path) -> Result<Vec<Input>> {
    let queue = root.join(layout::QUEUE);
    walk(if queue.is_dir() { &queue } else { root })
}

/// The inputs at or below `root`, in order of their paths.
pub fn walk(root: &Path) -> Result<Vec<Input>> {
    if root.is_file() {
        return Ok(Vec::from_iter(Input::at(root.into())));
    }
    let (mut inputs, mut folders) = (Vec::new(), vec![root.to_owned()]);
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

fn folder_of(path: &Path) -> &Path {
    path.parent()
        .filter(|parent| !parent.as_os_str().is_empty())
        .unwrap_or(".".as_ref())
}

/// Whether [`save`] replaces the file, and does not write into it.
fn is_replaced(path: &Path) -> bool {
    path.symlink_metadata().is_ok_and(|facts| facts.is_file())
}

/// Finds out whether [`save`] is allowed now, rather than when the work is done.
pub fn check_writable(path: &Path) -> Result<()> {
    if path == Path::new("-") {
        return Ok(());
    }
    if path.is_dir() {
        bail!("cannot write {}: it is a directory", path.display());
    }
    if path.exists() {
        access(path, AccessFlags::W_OK)
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    if !path.exists() || is_replaced(path) {
        let folder = folder_of(path);
        access(folder, AccessFlags::W_OK)
            .with_context(|| format!("cannot write {} in {}", path.display(), folder.display()))?;
    }
    Ok(())
}

/// Writes to stdout for `-`. A regular file is replaced whole, and other links to it are unharmed.
pub fn save(path: &Path, bytes: &[u8]) -> Result<()> {
    let written = if path == Path::new("-") {
        let mut stdout = io::stdout().lock();
        stdout.write_all(bytes).and_then(|()| stdout.flush())
    } else if is_replaced(path) {
        atomic::replace(path, bytes)
    } else {
        fs::write(path, bytes)
    };
    match written {
        // The reader, such as `head`, has seen enough.
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        written => written.with_context(|| format!("cannot write {}", path.display())),
    }
}
