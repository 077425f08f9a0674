//! A private directory for the input, and for whatever the target writes beside it.

use std::ffi::OsString;
use std::fs::{self, DirBuilder, File, Permissions};
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt, chown};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Once};
use std::time::Duration;

use nix::fcntl::{Flock, FlockArg};

use super::process::Janitor;
use super::spec::TargetSpec;
use crate::log;

pub const FOLDER_MODE: u32 = 0o700;
/// For the longest input, and as much output.
const ROOM_MB: u64 = 2;
const PREFIX: &str = "rfuzz-input-";
/// A directory this old was not caught between its creation and its lock.
const STALE_AGE: Duration = Duration::from_secs(60);

/// Removed when dropped; after SIGKILL, by the janitor; failing that, by the next rfuzz.
pub struct Scratch {
    path: PathBuf,
    user: Option<u32>,
    /// Tells other instances that it is in use. Some file systems have no locks.
    lock: Option<Flock<File>>,
    /// What a sweep leaves alone.
    kept: Vec<OsString>,
    /// Its size and time of change when it was last swept.
    swept: (u64, i64, i64),
    has_leftovers: bool,
    _janitor: Arc<Janitor>,
}

impl Scratch {
    /// `user` is the target's, when that is not rfuzz's.
    pub fn within(parent: &Path, user: Option<u32>) -> io::Result<Self> {
        remove_stale(parent);
        // Always of one length, as the length of its path can change the target's trace.
        let name = format!("{PREFIX}{:016x}", RandomState::new().hash_one(()));
        let path = std::path::absolute(parent.join(name))?;
        let janitor = Janitor::shared()?;
        janitor.remove_at_exit(&path);
        let mut scratch = Self {
            path,
            user,
            lock: None,
            kept: Vec::new(),
            swept: (0, 0, 0),
            has_leftovers: false,
            _janitor: janitor,
        };
        scratch.renew()?;
        Ok(scratch)
    }

    /// In RAM, unless the user chose a place or the machine has none. An error names the place.
    pub fn for_target(spec: &TargetSpec) -> Result<Self, (PathBuf, io::Error)> {
        let within =
            |parent: &Path| Self::within(parent, spec.user).map_err(|error| (parent.into(), error));
        let (memory, disk) = (
            Path::new("/dev/shm"),
            Path::new(spec.variable("TMPDIR").unwrap_or("/tmp".as_ref())),
        );
        match &spec.input.directory {
            Some(parent) => within(parent),
            None if is_nearly_full(memory) => {
                let scratch = within(disk).or_else(|error| within(memory).map_err(|_| error))?;
                static SAID: Once = Once::new();
                let place = scratch.path.parent().unwrap_or(disk).display();
                SAID.call_once(|| {
                    log::warn(format!(
                        "/dev/shm has under {ROOM_MB} MB free, and the target's files go to {place}"
                    ))
                });
                Ok(scratch)
            }
            None => within(memory).or_else(|_| within(disk)),
        }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Has sweeps leave alone all that is there now.
    pub fn keep_contents(&mut self) {
        self.kept = self.contents().map(|entry| entry.file_name()).collect();
    }

    /// Whether a sweep has ever found anything.
    pub fn has_leftovers(&self) -> bool {
        self.has_leftovers
    }

    /// Removes what runs have left, which would fill the memory or stand in a later run's way.
    pub fn sweep(&mut self) {
        let facts = self
            .lock
            .as_ref()
            .map_or_else(|| self.path.metadata(), |it| it.metadata());
        let now = facts.map_or((0, 0, 0), |it| (it.len(), it.mtime(), it.mtime_nsec()));
        // The time is too coarse to show a change that closely follows a sweep.
        if self.kept.is_empty()
            || (std::mem::replace(&mut self.swept, now) == now && !self.has_leftovers)
        {
            return;
        }
        let leftovers = self
            .contents()
            .filter(|entry| !self.kept.contains(&entry.file_name()));
        for path in Vec::from_iter(leftovers.map(|entry| entry.path())) {
            self.has_leftovers = true;
            remove(&path);
        }
    }

    fn contents(&self) -> impl Iterator<Item = fs::DirEntry> + use<> {
        // The target may have put a link to some other folder in its place.
        let listing = is_folder(&self.path).then(|| fs::read_dir(&self.path).ok());
        listing.flatten().into_iter().flatten().flatten()
    }

    /// Makes the directory empty, and anew if it has gone.
    pub fn renew(&mut self) -> io::Result<()> {
        // A confined target's right to write is tied to this very directory.
        if is_folder(&self.path) && open_up(&self.path).is_ok() {
            self.contents().for_each(|entry| remove(&entry.path()));
            return Ok(());
        }
        let _ = fs::remove_dir_all(&self.path);
        DirBuilder::new().mode(FOLDER_MODE).create(&self.path)?;
        self.lock = lock(&self.path);
        self.user
            .map_or(Ok(()), |_| chown(&self.path, self.user, None))
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        remove(&self.path);
    }
}

/// Removes a file or a whole folder, even one that the target has closed to its owner.
pub fn remove(path: &Path) {
    let removed = fs::remove_file(path).or_else(|_| fs::remove_dir_all(path));
    if removed.is_err_and(|error| error.kind() == io::ErrorKind::PermissionDenied) {
        let mut waiting = vec![path.to_owned()];
        while let Some(folder) = waiting.pop() {
            if is_folder(&folder) && open_up(&folder).is_ok() {
                let entries = fs::read_dir(folder).into_iter().flatten().flatten();
                waiting.extend(entries.map(|entry| entry.path()));
            }
        }
        let _ = fs::remove_dir_all(path);
    }
}

/// A link to a folder is none.
fn is_folder(path: &Path) -> bool {
    path.symlink_metadata().is_ok_and(|it| it.is_dir())
}

fn open_up(folder: &Path) -> io::Result<()> {
    fs::set_permissions(folder, Permissions::from_mode(FOLDER_MODE))
}

/// A full tmpfs still takes a new directory and an empty file. One without a limit has no blocks.
fn is_nearly_full(folder: &Path) -> bool {
    nix::sys::statvfs::statvfs(folder).is_ok_and(|it| {
        it.blocks() > 0 && it.blocks_available().saturating_mul(it.fragment_size()) < ROOM_MB << 20
    })
}

fn lock(folder: &Path) -> Option<Flock<File>> {
    Flock::lock(File::open(folder).ok()?, FlockArg::LockExclusiveNonblock).ok()
}

/// Clears up after instances that were killed together with their janitors.
fn remove_stale(parent: &Path) {
    for entry in fs::read_dir(parent).into_iter().flatten().flatten() {
        let name = entry.file_name();
        let number = name.to_str().and_then(|name| name.strip_prefix(PREFIX));
        if number
            .is_some_and(|number| number.len() == 16 && u64::from_str_radix(number, 16).is_ok())
            && let Ok(facts) = entry.metadata()
            && facts.is_dir()
            && facts.uid() == nix::unistd::geteuid().as_raw()
            && facts
                .modified()
                .is_ok_and(|time| time.elapsed().is_ok_and(|age| age > STALE_AGE))
            && let Some(_unused) = lock(&entry.path())
        {
            remove(&entry.path());
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::SystemTime;

    use super::*;

    #[test]
    fn only_old_directories_of_ours_that_nobody_uses_are_swept() {
        let parent = tempfile::tempdir().unwrap();
        let in_use = Scratch::within(parent.path(), None).unwrap();
        let names = [
            "rfuzz-input-0123456789abcdef",
            "rfuzz-input-fedcba9876543210",
            "rfuzz-input-notes",
        ];
        let [stale, young, foreign] = names.map(|name| parent.path().join(name));
        for folder in [&stale, &young, &foreign] {
            fs::create_dir(folder).unwrap();
        }
        for folder in [&stale, &foreign, in_use.path()] {
            File::open(folder)
                .unwrap()
                .set_modified(SystemTime::UNIX_EPOCH)
                .unwrap();
        }
        remove_stale(parent.path());
        assert!(!stale.exists() && young.exists() && foreign.exists() && in_use.path().exists());
    }
}
