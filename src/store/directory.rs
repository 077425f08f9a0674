//! The locked instance directory. Every write goes through it, and every failed one is explained.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::Result;
use nix::errno::Errno;
use nix::fcntl::{Flock, FlockArg};

use super::{atomic, files, layout};
use crate::log;
use crate::problem::Problem;

/// A killed instance holds its lock until the kernel has torn it down.
const LOCK_PATIENCE: Duration = Duration::from_millis(750);
const LOCK_RETRY: Duration = Duration::from_millis(10);

pub struct Directory {
    path: PathBuf,
    /// Device and inode, which tell this directory from a new one of the same name.
    identity: (u64, u64),
    _lock: Option<Flock<File>>,
}

impl Directory {
    /// Creates the directory with its parents, and takes the lock that afl-fuzz takes.
    pub fn lock(path: &Path) -> Result<Self> {
        let cannot_create = |error: io::Error| {
            Problem::new(format!("cannot create the output directory {path:?}"))
                .evidence(error.to_string())
                .cure("give -o a directory that you can write to")
        };
        atomic::create_dirs(path).map_err(cannot_create)?;
        let handle = File::open(path).map_err(cannot_create)?;
        let metadata = handle.metadata()?;
        Ok(Self {
            // Custom mutators run in this process and may change its working directory.
            path: std::path::absolute(path)?,
            identity: (metadata.dev(), metadata.ino()),
            _lock: acquire(handle, path)?,
        })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn join(&self, name: impl AsRef<Path>) -> PathBuf {
        self.path.join(name)
    }

    /// Writes a new file. One that has the name already is kept, and the result is false.
    pub fn create(&self, name: impl AsRef<Path>, data: &[u8]) -> Result<bool> {
        self.write(name, |path| match atomic::create(path, data) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(false),
            result => result.map(|()| true),
        })
    }

    pub fn replace(&self, name: impl AsRef<Path>, data: &[u8]) -> Result<()> {
        self.write(name, |path| atomic::replace_through(&self.path, path, data))
    }

    /// Runs `action` on the path of `name`, first making its folder if that is missing.
    pub fn write<T>(
        &self,
        name: impl AsRef<Path>,
        action: impl Fn(&Path) -> io::Result<T>,
    ) -> Result<T> {
        self.check_present()?;
        let path = self.join(name);
        let result = match action(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                self.check_present()?;
                let folder = path.parent().unwrap_or(&self.path);
                atomic::create_dirs(folder).and_then(|()| action(&path))
            }
            result => result,
        };
        result.or_else(|error| {
            self.check_present()?;
            Err(write_problem(&path, &error).into())
        })
    }

    pub fn remove(&self, name: &str) {
        if self.check_present().is_ok() {
            let _ = fs::remove_file(self.join(name));
        }
    }

    pub fn check_present(&self) -> Result<(), Problem> {
        let evidence = match fs::metadata(&self.path) {
            Ok(found) if (found.dev(), found.ino()) == self.identity => return Ok(()),
            Ok(_) => "another directory has taken its name".to_owned(),
            Err(error) => error.to_string(),
        };
        let what = format!("the output directory {:?} has vanished", self.path);
        Err(Problem::new(what).evidence(evidence).cure(
            "if it was moved or unmounted, it is whole: resume it with `-i -` and its new path",
        ))
    }
}

fn acquire(mut handle: File, path: &Path) -> Result<Option<Flock<File>>, Problem> {
    let deadline = Instant::now() + LOCK_PATIENCE;
    loop {
        match Flock::lock(handle, FlockArg::LockExclusiveNonblock) {
            Ok(lock) => return Ok(Some(lock)),
            Err((_, Errno::EWOULDBLOCK)) if Instant::now() > deadline => return Err(in_use(path)),
            Err((returned, Errno::EWOULDBLOCK | Errno::EINTR)) => handle = returned,
            Err((_, error)) => {
                log::warn(format!(
                    "This file system cannot lock {path:?} ({error}): start no second instance on it."
                ));
                return Ok(None);
            }
        }
        std::thread::sleep(LOCK_RETRY);
    }
}

fn in_use(path: &Path) -> Problem {
    let mut problem = Problem::new(format!("{path:?} is in use by another running fuzzer"));
    let stats = files::input(&path.join(layout::STATS)).unwrap_or_default();
    let stats = String::from_utf8_lossy(&stats);
    let pid = stats
        .lines()
        .find_map(|line| line.strip_prefix("fuzzer_pid")?.split(": ").nth(1));
    if let Some(pid) = pid.and_then(|pid| pid.parse::<u32>().ok()) {
        problem = problem.evidence(format!("its last status came from process {pid}"));
    }
    problem.cure("stop that one, join it under another name with `-S NAME`, or use another -o")
}

pub fn write_problem(path: &Path, error: &io::Error) -> Problem {
    let is_full = matches!(
        error.kind(),
        ErrorKind::StorageFull | ErrorKind::QuotaExceeded
    );
    let (what, remedy) = if is_full {
        ("the disk is full: cannot write", "free some space")
    } else {
        ("cannot write", "mend that")
    };
    Problem::new(format!("{what} {path:?}"))
        .evidence(error.to_string())
        .cure(format!(
            "{remedy}, then resume with `-i -`; every saved file is whole"
        ))
}
