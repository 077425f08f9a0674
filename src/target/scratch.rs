//! A private directory for the input, and for whatever the target writes beside it.

use std::fs::{self, DirBuilder, File};
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, chown};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use nix::fcntl::{Flock, FlockArg};

use super::process::Janitor;

const PREFIX: &str = "rfuzz-input-";
/// A directory this old was not caught between its creation and its lock.
const STALE_AGE: Duration = Duration::from_secs(60);

/// Removed when dropped; after SIGKILL, by the janitor; failing that, by the next rfuzz.
pub struct Scratch {
    path: PathBuf,
    user: Option<u32>,
    /// Tells other instances that it is in use. Some file systems have no locks.
    lock: Option<Flock<File>>,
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
            _janitor: janitor,
        };
        scratch.renew()?;
        Ok(scratch)
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Makes the directory anew, and empty.
    pub fn renew(&mut self) -> io::Result<()> {
        let _ = fs::remove_dir_all(&self.path);
        DirBuilder::new().mode(0o700).create(&self.path)?;
        self.lock = lock(&self.path);
        self.user
            .map_or(Ok(()), |_| chown(&self.path, self.user, None))
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(&self.path);
    }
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
            let _ = fs::remove_dir_all(entry.path());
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
