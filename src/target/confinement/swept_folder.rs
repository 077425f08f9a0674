//! A folder that the target writes in, and that is put back as it was between runs.

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::fs::{self, DirBuilder, DirEntry, File, Metadata, Permissions};
use std::io;
use std::os::unix::fs::{DirBuilderExt, DirEntryExt, MetadataExt, PermissionsExt, fchown, symlink};
use std::path::{Path, PathBuf};

use nix::sys::statfs::{TMPFS_MAGIC, fstatfs};
use nix::unistd::{UnlinkatFlags, unlinkat};

use crate::target::scratch::{FOLDER_MODE, remove};

/// A quick sweep misses a link that was replaced, so after this many the folder is listed.
const MAX_QUICK_SWEEPS: u32 = 64;

/// What an entry is made from.
#[derive(Clone)]
pub enum Original {
    Link(PathBuf),
    Copy(PathBuf),
    Folder(Vec<(OsString, Original)>),
}

#[derive(Default)]
pub struct Usage {
    pub files: u64,
    pub bytes: u64,
}

/// What changes when a file is written or replaced, or a folder gains or loses an entry.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Stamp {
    inode: u64,
    len: u64,
    mode: u32,
    modified: (i64, i64),
}

impl Stamp {
    fn of(facts: io::Result<Metadata>) -> Self {
        facts.map_or(Self::default(), |it| Self {
            inode: it.ino(),
            len: it.len(),
            mode: it.mode(),
            modified: (it.mtime(), it.mtime_nsec()),
        })
    }
}

pub struct SweptFolder {
    path: PathBuf,
    handle: File,
    user: Option<u32>,
    /// What belongs here. None for what the target made as it started, and may change as it likes.
    originals: HashMap<OsString, Option<Original>>,
    /// The inode of each link.
    links: HashMap<OsString, u64>,
    copies: HashMap<OsString, Stamp>,
    folders: HashMap<OsString, SweptFolder>,
    swept: Stamp,
    /// Its size tells how many entries it has, as on tmpfs.
    counts_entries: bool,
    /// What the last listing found. Most targets write the same files in every run.
    litter: Vec<OsString>,
    quick_sweeps: u32,
}

impl SweptFolder {
    /// `user` is the target's, when that is not rfuzz's.
    pub fn create(
        path: PathBuf,
        contents: Vec<(OsString, Original)>,
        user: Option<u32>,
    ) -> io::Result<Self> {
        DirBuilder::new().mode(FOLDER_MODE).create(&path)?;
        let handle = File::open(&path)?;
        user.map_or(Ok(()), |_| fchown(&handle, user, None))?;
        let mut folder = Self {
            counts_entries: fstatfs(&handle).is_ok_and(|it| it.filesystem_type() == TMPFS_MAGIC),
            path,
            handle,
            user,
            originals: HashMap::new(),
            links: HashMap::new(),
            copies: HashMap::new(),
            folders: HashMap::new(),
            swept: Stamp::default(),
            litter: Vec::new(),
            quick_sweeps: 0,
        };
        for (name, original) in contents {
            folder.originals.insert(name.clone(), Some(original));
            folder.make(&name)?;
        }
        folder.swept = folder.stamp();
        Ok(folder)
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Returns whether runs had changed anything.
    pub fn sweep(&mut self) -> bool {
        // The time is too coarse to show a change that closely follows a sweep.
        let is_suspect = !self.litter.is_empty() || self.stamp() != self.swept;
        let mut was_changed = is_suspect && (self.sweep_quickly() || self.sweep_by_listing());
        for name in self.changed_copies() {
            self.restore(&name);
            self.swept = self.stamp();
            was_changed = true;
        }
        for folder in self.folders.values_mut() {
            was_changed |= folder.sweep();
        }
        was_changed
    }

    /// Has sweeps leave alone all that the target has made or changed so far.
    pub fn keep_contents(&mut self) {
        let strangers = self.contents().filter(|entry| !self.belongs(entry));
        let names = strangers.map(|entry| entry.file_name());
        for name in Vec::from_iter(names.chain(self.changed_copies())) {
            self.links.remove(&name);
            self.copies.remove(&name);
            self.folders.remove(&name);
            self.originals.insert(name, None);
        }
        self.folders.values_mut().for_each(Self::keep_contents);
        self.litter.clear();
        self.swept = self.stamp();
    }

    /// Adds what a sweep would remove.
    pub fn measure(&self, usage: &mut Usage) {
        let strangers = self.contents().filter(|entry| !self.belongs(entry));
        let mut waiting = Vec::from_iter(strangers.map(|entry| entry.path()));
        waiting.extend(self.changed_copies().iter().map(|it| self.path.join(it)));
        while let Some(path) = waiting.pop() {
            let Ok(facts) = path.symlink_metadata() else {
                continue;
            };
            usage.files += 1;
            usage.bytes += facts.blocks() * 512;
            if facts.is_dir() {
                let entries = path.read_dir().into_iter().flatten().flatten();
                waiting.extend(entries.map(|entry| entry.path()));
            }
        }
        self.folders.values().for_each(|it| it.measure(usage));
    }

    /// True if removing the same files as last time was enough.
    fn sweep_quickly(&mut self) -> bool {
        self.quick_sweeps += 1;
        let unlink = |name: &OsString| {
            !self.originals.contains_key(name)
                && unlinkat(&self.handle, name.as_os_str(), UnlinkatFlags::NoRemoveDir).is_ok()
        };
        self.counts_entries
            && self.quick_sweeps <= MAX_QUICK_SWEEPS
            && !self.litter.is_empty()
            && self.litter.iter().all(unlink)
            && self.stamp().len == self.swept.len
    }

    fn sweep_by_listing(&mut self) -> bool {
        let had_litter = !self.litter.is_empty() && self.stamp() != self.swept;
        if self.stamp().mode != self.swept.mode {
            let _ = (self.handle).set_permissions(Permissions::from_mode(FOLDER_MODE));
        }
        let (own, strangers): (Vec<_>, Vec<_>) = self.contents().partition(|it| self.belongs(it));
        self.litter = strangers.iter().map(DirEntry::file_name).collect();
        strangers.iter().for_each(|entry| remove(&entry.path()));

        let mut has_restored = false;
        if own.len() < self.originals.len() {
            let is_gone = |name: &&OsString| self.path.join(name).symlink_metadata().is_err();
            for name in Vec::from_iter(self.originals.keys().filter(is_gone).cloned()) {
                self.restore(&name);
                has_restored = true;
            }
        }
        (self.swept, self.quick_sweeps) = (self.stamp(), 0);
        had_litter || has_restored || !self.litter.is_empty()
    }

    fn belongs(&self, entry: &DirEntry) -> bool {
        let name = entry.file_name();
        // A new file may get the inode of the one that it replaces.
        let is = |kind: fn(&fs::FileType) -> bool| entry.file_type().is_ok_and(|it| kind(&it));
        match self.originals.get(&name) {
            None => false,
            Some(Some(Original::Link(_))) => {
                is(fs::FileType::is_symlink) && self.links.get(&name) == Some(&entry.ino())
            }
            Some(Some(Original::Folder(_))) => {
                self.folders.get(&name).is_some_and(Self::is_in_place)
            }
            Some(Some(Original::Copy(_)) | None) => true,
        }
    }

    fn changed_copies(&self) -> Vec<OsString> {
        let now = |name: &OsStr| Stamp::of(self.path.join(name).symlink_metadata());
        let changed = self.copies.iter().filter(|(name, was)| now(name) != **was);
        changed.map(|(name, _)| name.clone()).collect()
    }

    fn restore(&mut self, name: &OsStr) {
        if self.is_in_place() {
            remove(&self.path.join(name));
            // If the original has gone, the target misses it as it would unconfined.
            let _ = self.make(name);
        }
    }

    fn make(&mut self, name: &OsStr) -> io::Result<()> {
        let path = self.path.join(name);
        match self.originals.get(name) {
            Some(Some(Original::Link(original))) => {
                symlink(original, &path)?;
                let inode = path.symlink_metadata()?.ino();
                self.links.insert(name.into(), inode);
            }
            Some(Some(Original::Copy(original))) => {
                let (mut source, mut copy) = (File::open(original)?, File::create_new(&path)?);
                let facts = source.metadata()?;
                io::copy(&mut source, &mut copy)?;
                copy.set_permissions(facts.permissions())?;
                // With the original's time, a write shows however soon it comes.
                copy.set_modified(facts.modified()?)?;
                (self.user).map_or(Ok(()), |_| fchown(&copy, self.user, None))?;
                self.copies.insert(name.into(), Stamp::of(copy.metadata()));
            }
            Some(Some(Original::Folder(contents))) => {
                let folder = Self::create(path, contents.clone(), self.user)?;
                self.folders.insert(name.into(), folder);
            }
            Some(None) | None => drop(self.originals.remove(name)),
        }
        Ok(())
    }

    fn stamp(&self) -> Stamp {
        Stamp::of(self.handle.metadata())
    }

    /// The target may have put a link to some other folder in its place.
    fn is_in_place(&self) -> bool {
        let identity = |facts: Metadata| (facts.dev(), facts.ino());
        let found = self.path.symlink_metadata().map(identity).ok();
        found.is_some() && found == self.handle.metadata().map(identity).ok()
    }

    fn contents(&self) -> impl Iterator<Item = DirEntry> + use<> {
        let listing = self.is_in_place().then(|| self.path.read_dir().ok());
        listing.flatten().into_iter().flatten().flatten()
    }
}
