//! Gets findings onto the disk, where a power cut cannot take them, on a thread of its own:
//! `fsync` can take as long as a hundred thousand runs.

use std::fs::File;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};

use crate::log;

/// How long a stop waits for the disk. The kernel writes the rest in its own time.
const PATIENCE: Duration = Duration::from_millis(250);
/// The instance directory, `-o`, and the directory that holds `-o`.
const LEVELS_ABOVE_FOLDER: usize = 3;

pub struct Flusher {
    /// Dropping it lets the thread end.
    files: Option<Sender<PathBuf>>,
    /// Disconnects when the thread has ended.
    ended: Receiver<()>,
}

impl Flusher {
    pub fn start() -> Result<Self> {
        let (files, waiting) = mpsc::channel();
        let (running, ended) = mpsc::channel();
        let work = move || {
            flush_all(&waiting);
            drop(running);
        };
        (thread::Builder::new().name("flusher".into()).spawn(work))
            .context("cannot start the thread that flushes findings")?;
        let files = Some(files);
        Ok(Self { files, ended })
    }

    /// Returns at once.
    pub fn submit(&self, file: &Path) {
        if let Some(files) = &self.files {
            let _ = files.send(file.to_owned());
        }
    }
}

impl Drop for Flusher {
    fn drop(&mut self) {
        self.files = None;
        let _ = self.ended.recv_timeout(PATIENCE);
    }
}

/// A name is safe only once its folder is flushed, and the folders above may be new as well.
fn flush_all(files: &Receiver<PathBuf>) {
    let mut levels_above = LEVELS_ABOVE_FOLDER;
    for file in files {
        // The file and its folder each time, and the rest once.
        file.ancestors().take(2 + levels_above).for_each(flush);
        levels_above = 0;
    }
}

/// A file that the user has taken away, or a file system that cannot flush, is no failure.
fn flush(path: &Path) {
    let Ok(file) = File::open(path) else {
        return;
    };
    if let Err(error) = file.sync_all()
        && !matches!(
            error.kind(),
            ErrorKind::InvalidInput | ErrorKind::Unsupported | ErrorKind::ReadOnlyFilesystem
        )
    {
        log::warn(format!("{path:?} may not have reached the disk: {error}"));
    }
}
