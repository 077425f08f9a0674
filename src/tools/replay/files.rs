//! Finding, reading and writing the tools' files.

use std::collections::HashSet;
use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use nix::unistd::{AccessFlags, access};

use crate::batch::MAX_INPUT_LEN;
use crate::omissions::{Omission, Omissions};
use crate::store::read::{is_hidden, note_beside_queue};
use crate::store::{atomic, layout};

const MAX_NAME_LEN: usize = 255;

/// A regular file that is not empty.
pub struct Input {
    pub path: PathBuf,
    pub len: u64,
}

impl Input {
    /// Notes why, if the file is unfit or will be cut.
    pub fn at(path: PathBuf, omissions: &mut Omissions) -> Option<Self> {
        if let Some(reason) = Omission::of_file(&path) {
            omissions.note(reason, &path);
            if reason != Omission::Cut {
                return None;
            }
        }
        let len = path.metadata().ok()?.len();
        Some(Self { path, len })
    }

    pub fn name(&self) -> &OsStr {
        self.path.file_name().unwrap_or_default()
    }

    /// Reads as much as a campaign would. False if the file has changed so that this fails.
    pub fn read(&self, data: &mut Vec<u8>, omissions: &mut Omissions) -> bool {
        data.resize(self.len.min(MAX_INPUT_LEN as u64) as usize, 0);
        let read = File::open(&self.path).and_then(|mut file| file.read_exact(data));
        read.inspect_err(|_| omissions.note(Omission::Unreadable, &self.path))
            .is_ok()
    }
}

/// What the corpus tools call their files when they report omissions.
pub const SUBJECT: &str = "Input files";

/// Collects the inputs below the paths that the user gave, and notes what it leaves out.
pub struct InputFinder {
    /// A tool's own reason to skip a file.
    rule: fn(&Path) -> Option<Omission>,
    pub omissions: Omissions,
}

impl InputFinder {
    pub fn new(rule: fn(&Path) -> Option<Omission>) -> Self {
        Self {
            rule,
            omissions: Omissions::default(),
        }
    }

    /// As [`Self::walk`], but an instance directory means its queue.
    pub fn list(&mut self, root: &Path) -> Result<Vec<Input>> {
        let queue = root.join(layout::QUEUE);
        if !queue.is_dir() {
            return self.walk(root);
        }
        note_beside_queue(&queue, None, &mut self.omissions);
        self.walk(&queue)
    }

    /// The inputs at or below `root`, in order of their paths.
    pub fn walk(&mut self, root: &Path) -> Result<Vec<Input>> {
        if root.is_file() {
            return Ok(Vec::from_iter(self.admit(root.into())));
        }
        let (mut inputs, mut folders) = (Vec::new(), vec![root.to_owned()]);
        while let Some(folder) = folders.pop() {
            let entries = fs::read_dir(&folder)
                .with_context(|| format!("cannot read {}", folder.display()))?;
            for entry in entries.flatten() {
                let path = entry.path();
                match entry.file_type().is_ok_and(|kind| kind.is_dir()) {
                    true if is_hidden(&entry.file_name()) => {
                        self.omissions.note(Omission::InHiddenFolder, &path);
                    }
                    true => folders.push(path),
                    // Links to directories are not followed, so there can be no loop.
                    false if path.is_dir() => self.omissions.note(Omission::InLinkedFolder, &path),
                    false => inputs.extend(self.admit(path)),
                }
            }
        }
        inputs.sort_unstable_by(|left, right| left.path.as_os_str().cmp(right.path.as_os_str()));
        Ok(inputs)
    }

    fn admit(&mut self, path: PathBuf) -> Option<Input> {
        if let Some(reason) = (self.rule)(&path) {
            self.omissions.note(reason, &path);
            return None;
        }
        Input::at(path, &mut self.omissions)
    }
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
    if path == Path::new("-") {
        return print(bytes);
    }
    let written = if is_replaced(path) {
        atomic::replace(path, bytes)
    } else {
        fs::write(path, bytes)
    };
    ignore_closed_pipe(written).with_context(|| format!("cannot write {}", path.display()))
}

pub fn print(bytes: impl AsRef<[u8]>) -> Result<()> {
    let mut stdout = io::stdout().lock();
    let written = stdout.write_all(bytes.as_ref());
    ignore_closed_pipe(written.and_then(|()| stdout.flush())).context("cannot write to stdout")
}

/// A reader such as `head` may stop early.
fn ignore_closed_pipe(written: io::Result<()>) -> io::Result<()> {
    match written {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        written => written,
    }
}
