//! A folder that the target writes in, and that is put back as it was between runs.

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::fs::{self, DirBuilder, DirEntry, File, FileTimes, Metadata, Permissions};
use std::io;
use std::os::unix::fs::{DirBuilderExt, DirEntryExt, MetadataExt, PermissionsExt, fchown, symlink};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant, UNIX_EPOCH};

use nix::sys::statfs::{TMPFS_MAGIC, fstatfs};
use nix::sys::statvfs::FsFlags;
use nix::unistd::{UnlinkatFlags, unlinkat};

use crate::target::scratch::{FOLDER_MODE, remove};

/// A quick sweep misses a link that was replaced, so the folder is listed at least this often.
const LISTING_INTERVAL: Duration = Duration::from_millis(10);
const MAX_OUTPUTS: usize = 8;
/// A copy that runs only append to is made anew at this size.
const MAX_UNREAD_BYTES: u64 = 16 << 20;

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
    /// Reading a file sets its access time.
    shows_reads: bool,
    /// The files that runs have left most recently. Most targets write the same ones in every run.
    outputs: Vec<OsString>,
    /// When it was last listed, if that found nothing but outputs.
    listed: Option<Instant>,
    was_changed: bool,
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
        let system = fstatfs(&handle)?;
        let is_tmpfs = system.filesystem_type() == TMPFS_MAGIC;
        let mut folder = Self {
            counts_entries: is_tmpfs,
            shows_reads: is_tmpfs && !system.flags().contains(FsFlags::ST_NOATIME),
            path,
            handle,
            user,
            originals: HashMap::new(),
            links: HashMap::new(),
            copies: HashMap::new(),
            folders: HashMap::new(),
            swept: Stamp::default(),
            outputs: Vec::new(),
            listed: None,
            was_changed: false,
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

    /// Returns whether runs had done more than leave the known outputs.
    pub fn sweep(&mut self) -> bool {
        // The time is too coarse to show a change that closely follows a sweep.
        let is_suspect = self.was_changed || self.stamp() != self.swept;
        let mut is_unexpected = is_suspect && !self.sweep_quickly() && self.sweep_by_listing();
        for name in self.changed_copies(self.shows_reads) {
            self.restore(&name);
            self.swept = self.stamp();
            is_unexpected = true;
        }
        for folder in self.folders.values_mut() {
            is_unexpected |= folder.sweep();
        }
        is_unexpected
    }

    /// Adds the paths of the known outputs.
    pub fn list_outputs(&self, paths: &mut Vec<PathBuf>) {
        paths.extend(self.outputs.iter().map(|name| self.path.join(name)));
        self.folders.values().for_each(|it| it.list_outputs(paths));
    }

    /// Has sweeps leave alone all that the target has made or changed so far.
    pub fn keep_contents(&mut self) {
        let leftovers = self.contents().filter(|entry| !self.belongs(entry));
        let names = leftovers.map(|entry| entry.file_name());
        for name in Vec::from_iter(names.chain(self.changed_copies(false))) {
            self.links.remove(&name);
            self.copies.remove(&name);
            self.folders.remove(&name);
            self.originals.insert(name, None);
        }
        self.folders.values_mut().for_each(Self::keep_contents);
        self.outputs.retain(|it| !self.originals.contains_key(it));
        self.swept = self.stamp();
    }

    /// Adds what a sweep would remove.
    pub fn measure(&self, usage: &mut Usage) {
        let leftovers = self.contents().filter(|entry| !self.belongs(entry));
        let mut waiting = Vec::from_iter(leftovers.map(|entry| entry.path()));
        waiting.extend(
            self.changed_copies(false)
                .iter()
                .map(|it| self.path.join(it)),
        );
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

    /// True if removing the known outputs was enough.
    fn sweep_quickly(&self) -> bool {
        let is_recent = (self.listed).is_some_and(|it| it.elapsed() < LISTING_INTERVAL);
        if !self.counts_entries || !is_recent || self.outputs.is_empty() {
            return false;
        }
        for name in &self.outputs {
            let _ = unlinkat(&self.handle, name.as_os_str(), UnlinkatFlags::NoRemoveDir);
        }
        self.stamp().len == self.swept.len
    }

    /// Returns whether it found more than the known outputs.
    fn sweep_by_listing(&mut self) -> bool {
        let mut is_unexpected = false;
        if self.stamp().mode != self.swept.mode {
            let _ = (self.handle).set_permissions(Permissions::from_mode(FOLDER_MODE));
            is_unexpected = true;
        }
        let (own, leftovers): (Vec<_>, Vec<_>) = self.contents().partition(|it| self.belongs(it));
        for entry in &leftovers {
            is_unexpected |= !self.note_output(entry);
            remove(&entry.path());
        }
        if own.len() < self.originals.len() {
            let is_gone = |name: &&OsString| self.path.join(name).symlink_metadata().is_err();
            for name in Vec::from_iter(self.originals.keys().filter(is_gone).cloned()) {
                self.restore(&name);
                is_unexpected = true;
            }
        }
        self.swept = self.stamp();
        self.listed = (!is_unexpected).then(Instant::now);
        self.was_changed = is_unexpected || !leftovers.is_empty();
        is_unexpected
    }

    /// Returns whether it was known as an output.
    fn note_output(&mut self, entry: &DirEntry) -> bool {
        let name = entry.file_name();
        if self.originals.contains_key(&name) || entry.file_type().is_ok_and(|it| it.is_dir()) {
            return false;
        }
        let is_known = self.outputs.contains(&name);
        if !is_known {
            self.outputs.insert(0, name);
            self.outputs.truncate(MAX_OUTPUTS);
        }
        is_known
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

    /// With `excuses_unread`, not those that runs only write, as they do an output that existed.
    fn changed_copies(&self, excuses_unread: bool) -> Vec<OsString> {
        let has_changed = |name: &OsStr, was: Stamp| {
            let facts = self.path.join(name).symlink_metadata();
            let is_unread = facts.as_ref().is_ok_and(|it| it.atime() == 0);
            let now = Stamp::of(facts);
            let is_same_file = (now.inode, now.mode) == (was.inode, was.mode);
            now != was
                && !(excuses_unread && is_unread && is_same_file && now.len < MAX_UNREAD_BYTES)
        };
        let changed = self.copies.iter().filter(|it| has_changed(it.0, *it.1));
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
                let times = FileTimes::new().set_modified(facts.modified()?);
                copy.set_times(times.set_accessed(UNIX_EPOCH))?;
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
