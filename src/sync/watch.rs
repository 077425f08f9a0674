//! Learns of new files without listing directories: from inotify, or else from directory times.

use std::collections::HashMap;
use std::ffi::OsString;
use std::os::fd::AsRawFd;
use std::path::Path;
use std::time::{Duration, Instant, SystemTime};

use nix::errno::Errno;
use nix::sys::inotify::{AddWatchFlags as Flags, InitFlags, Inotify, WatchDescriptor};

use crate::store::read;

#[derive(Debug, PartialEq, Eq)]
pub enum FileEvent {
    /// The name is new: linked to a whole file, or just opened for writing.
    Created(OsString),
    /// A writer is at work on it.
    Modified(OsString),
    /// Its writer has finished.
    Closed(OsString),
    /// Renamed into place.
    MovedIn(OsString),
    /// Events were lost, or the directory is gone.
    Lost,
}

/// Watches directories, each known by its caller's number for it.
pub struct Notifier {
    /// None when the user has used up the system's allowance.
    inotify: Option<Inotify>,
    watches: HashMap<WatchDescriptor, usize>,
}

impl Notifier {
    pub fn new() -> Self {
        Self {
            inotify: Inotify::init(InitFlags::IN_NONBLOCK | InitFlags::IN_CLOEXEC).ok(),
            watches: HashMap::new(),
        }
    }

    /// False if changes to `folder` will not be reported.
    pub fn watch(&mut self, key: usize, folder: &Path) -> bool {
        let Some(inotify) = &self.inotify else {
            return false;
        };
        self.watches.retain(|&watch, &mut owner| {
            if owner == key {
                let _ = inotify.rm_watch(watch);
            }
            owner != key
        });
        let writes = Flags::IN_CREATE | Flags::IN_MODIFY | Flags::IN_CLOSE_WRITE;
        let only_named = Flags::from_bits_retain(libc::IN_EXCL_UNLINK);
        let events = writes | Flags::IN_MOVED_TO | Flags::IN_MOVE_SELF | only_named;
        is_local(folder)
            && inotify
                .add_watch(folder, events)
                .is_ok_and(|watch| *self.watches.entry(watch).or_insert(key) == key)
    }

    /// What has happened since the last call. One system call when nothing has.
    pub fn changes(&self) -> Vec<(usize, FileEvent)> {
        /// Others may write faster than we read.
        const READS_MAX: usize = 1024;
        let read = || self.inotify.as_ref()?.read_events().ok();
        let mut changes = Vec::new();
        for event in std::iter::from_fn(read).take(READS_MAX).flatten() {
            if event.mask.contains(Flags::IN_Q_OVERFLOW) {
                changes.extend(self.watches.values().map(|&key| (key, FileEvent::Lost)));
            } else if let Some(&key) = self.watches.get(&event.wd) {
                let change = match event.name {
                    None => FileEvent::Lost,
                    Some(name) if event.mask.contains(Flags::IN_CREATE) => FileEvent::Created(name),
                    Some(name) if event.mask.contains(Flags::IN_MODIFY) => {
                        FileEvent::Modified(name)
                    }
                    Some(name) if event.mask.contains(Flags::IN_MOVED_TO) => {
                        FileEvent::MovedIn(name)
                    }
                    Some(name) => FileEvent::Closed(name),
                };
                changes.push((key, change));
            }
        }
        changes
    }
}

/// inotify accepts a network file system, but hears only this machine's writes to it.
fn is_local(folder: &Path) -> bool {
    const EXT4: u32 = 0xef53;
    const XFS: u32 = 0x5846_5342;
    const BTRFS: u32 = 0x9123_683e;
    const TMPFS: u32 = 0x0102_1994;
    const RAMFS: u32 = 0x8584_58f6;
    const OVERLAY: u32 = 0x794c_7630;
    const F2FS: u32 = 0xf2f5_2010;
    const ZFS: u32 = 0x2fc1_2fc1;
    const BCACHEFS: u32 = 0xca45_1a4e;
    let local = [EXT4, XFS, BTRFS, TMPFS, RAMFS, OVERLAY, F2FS, ZFS, BCACHEFS];
    nix::sys::statfs::statfs(folder)
        .is_ok_and(|system| local.contains(&(system.filesystem_type().0 as u32)))
}

/// Whether any process has the file open for writing. None if the kernel will not say, as for
/// another user's file.
///
/// It grants a read lease only on a file with no writer. Closing the file ends the lease.
pub fn has_writer(path: &Path) -> Option<bool> {
    const F_SETSIG: libc::c_int = 10;
    let file = read::open_regular(path).ok()?;
    let control = |command, value: libc::c_int| {
        // SAFETY: the descriptor is open, and both commands take a plain integer.
        Errno::result(unsafe { libc::fcntl(file.as_raw_fd(), command, value) })
    };
    // A writer that comes during the lease raises a signal. This one is ignored; SIGIO would kill.
    control(F_SETSIG, libc::SIGURG).ok()?;
    match control(libc::F_SETLEASE, libc::F_RDLCK) {
        Ok(_) => Some(false),
        Err(error) => (error == Errno::EAGAIN).then_some(true),
    }
}

/// Tells from a directory's modification time when it is worth listing again.
#[derive(Default)]
pub struct ListingClock {
    listed_version: Option<SystemTime>,
    /// Times are coarse: a file may arrive after a listing without moving the directory's.
    confirm_at: Option<Instant>,
    rest_until: Option<Instant>,
}

impl ListingClock {
    const COARSEST_TIME: Duration = Duration::from_secs(2);
    /// After a listing comes a rest this many times as long, so that a large one slows nobody.
    const REST_FACTOR: u32 = 25;
    const REST_MAX: Duration = Duration::from_secs(10);

    /// Calls `list` if the directory, last modified at `version`, may have changed.
    pub fn list_if_due<T>(&mut self, version: SystemTime, list: impl FnOnce() -> T) -> Option<T> {
        let now = Instant::now();
        let has_changed = self.listed_version != Some(version);
        let is_due = has_changed || self.confirm_at.is_some_and(|time| now >= time);
        if !is_due || self.rest_until.is_some_and(|time| now < time) {
            return None;
        }
        let listing = list();
        self.listed_version = Some(version);
        self.confirm_at = has_changed.then(|| now + Self::COARSEST_TIME);
        self.rest_until = Some(now + (now.elapsed() * Self::REST_FACTOR).min(Self::REST_MAX));
        Some(listing)
    }
}

#[cfg(test)]
impl Notifier {
    /// As on a network file system.
    pub fn without_events() -> Self {
        Self {
            inotify: None,
            watches: HashMap::new(),
        }
    }
}
