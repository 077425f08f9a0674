//! One directory that others write inputs into, and which of its files are still to be read.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::ffi::{OsStr, OsString};
use std::fs::{self, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant, SystemTime};

use xxhash_rust::xxh3::xxh3_64;

use super::Import;
use super::watch::{self, FileEvent, ListingClock, Notifier};
use crate::batch::MAX_INPUT_LEN;
use crate::omissions::is_beside_crash;
use crate::store::layout::{QUEUE, README, SEEDS};
use crate::store::read::{self, Instance};
use crate::store::{Name, SeedRecord, SeedSet};

/// With nothing better to go by, a file counts as whole once it has stayed the same for this long.
const SETTLING_TIME: Duration = Duration::from_millis(400);
/// Where no event says that a writer has finished, a file this young is read once more.
const SLOWEST_WRITER: Duration = Duration::from_secs(30);

/// What an instance knows of its campaign, which spares it reading what it can get first-hand.
#[derive(Default)]
pub struct SyncContext {
    pub own_seeds: Option<SeedSet>,
    /// When each instance's queue was created, by the name that imports from it carry.
    pub queue_births: HashMap<String, SystemTime>,
    /// Our `.synced/`.
    pub cursors: PathBuf,
}

/// Files are read in the order of their ids.
type FileKey = (u32, OsString);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Arrival {
    /// Reported by an event, and not being written.
    Whole,
    Listed,
    /// Listed, and this long when it was last looked at.
    Watched(u64),
}

pub struct PeerFolder {
    pub name: String,
    /// The directory of a sibling instance; none for `-F`.
    pub instance: Option<PathBuf>,
    folder: PathBuf,
    /// None until the folder exists.
    progress: Option<Progress>,
}

/// Starts anew whenever another directory takes the folder's name.
#[derive(Default)]
struct Progress {
    inode: (u64, u64),
    has_events: bool,
    clock: ListingClock,
    /// rfuzz writes its files whole and in order.
    is_rfuzz: bool,
    /// Lower ids were read in an earlier run, or are seeds that we have too.
    first_id: u32,
    next_id: u32,
    ready: BTreeMap<FileKey, Arrival>,
    /// Files to look at again, each with the time to do so.
    waiting: BTreeMap<(Instant, FileKey), Arrival>,
    being_written: BTreeSet<FileKey>,
    /// Hashes of the names that have been taken up.
    known: HashSet<u64>,
    /// Files that gave no input, for now or for good.
    passed_over: Vec<OsString>,
}

impl PeerFolder {
    pub fn sibling(name: String, instance: PathBuf) -> Self {
        Self {
            name,
            folder: instance.join(QUEUE),
            instance: Some(instance),
            progress: None,
        }
    }

    pub fn foreign(name: String, folder: PathBuf) -> Self {
        Self {
            name,
            instance: None,
            folder,
            progress: None,
        }
    }

    /// Notices a folder that has appeared, gone or been replaced, and lists one that has no events.
    pub fn visit(&mut self, key: usize, notifier: &mut Notifier, context: &mut SyncContext) {
        let folder = self.folder.metadata().ok().filter(Metadata::is_dir);
        let inode = folder.as_ref().map(|folder| (folder.dev(), folder.ino()));
        let is_same = inode == self.progress.as_ref().map(|progress| progress.inode);
        // A lost watch has dropped the progress already, so a folder that is gone looks the same.
        if !is_same || folder.is_none() {
            self.progress = None;
            context.queue_births.remove(&self.name);
        }
        let Some(folder) = folder else {
            return;
        };
        if !is_same {
            self.progress = self.begin(&folder, context);
        }
        let Some(progress) = &mut self.progress else {
            return;
        };
        if !is_same {
            // The watch comes before the listing, so that no file slips between them.
            progress.has_events = notifier.watch(key, &self.folder);
        } else if progress.has_events {
            return;
        }
        let version = folder.modified().unwrap_or(SystemTime::UNIX_EPOCH);
        let names = progress.clock.list_if_due(version, || list(&self.folder));
        for name in names.into_iter().flatten() {
            progress.offer_once(name, Arrival::Listed);
        }
    }

    /// Makes a listing due at the next visit.
    pub fn forget_listing(&mut self) {
        if let Some(progress) = &mut self.progress {
            progress.clock = ListingClock::default();
        }
    }

    /// None while a sibling is still copying seeds, which may turn out to be ours.
    fn begin(&self, folder: &Metadata, context: &mut SyncContext) -> Option<Progress> {
        let mut progress = Progress {
            inode: (folder.dev(), folder.ino()),
            ..Progress::default()
        };
        let Some(instance) = &self.instance else {
            return Some(progress);
        };
        let birth = birth_of(folder);
        let seeds = SeedRecord::load(instance).map(|record| record.copied);
        if seeds == Some(None) && Instance::at(instance).is_running() {
            return None;
        }
        context.queue_births.insert(self.name.clone(), birth);
        // afl-fuzz builds a new queue, perhaps with new ids, each time it starts.
        progress.is_rfuzz = written_since(&instance.join(SEEDS), birth);
        if progress.is_rfuzz {
            let shared = seeds
                .flatten()
                .filter(|set| Some(set) == context.own_seeds.as_ref());
            let cursor = read_cursor(&context.cursors.join(&self.name), birth);
            progress.first_id = cursor.max(shared.map_or(0, |set| set.count));
        }
        Some(progress)
    }

    pub fn note(&mut self, change: FileEvent) {
        let Some(progress) = &mut self.progress else {
            return;
        };
        match change {
            FileEvent::Lost => self.progress = None,
            // A sibling renames a file into place when it has trimmed it, which adds nothing.
            FileEvent::MovedIn(name) if self.instance.is_some() => {
                progress.offer_once(name, Arrival::Whole);
            }
            FileEvent::Created(name) | FileEvent::Closed(name) | FileEvent::MovedIn(name) => {
                progress.offer(name)
            }
            FileEvent::Modified(name) => {
                let file = key_of(name);
                progress.ready.remove(&file);
                progress.being_written.insert(file);
            }
        }
    }

    /// Whether `next` has a file to deal with.
    pub fn has_ready(&mut self, now: Instant) -> bool {
        self.progress.as_mut().is_some_and(|progress| {
            progress.wake(now);
            !progress.ready.is_empty()
        })
    }

    /// Whether every file that is known to be there has been dealt with.
    pub fn is_drained(&self) -> bool {
        self.progress.as_ref().is_none_or(|progress| {
            let mut waiting = progress.waiting.values();
            progress.ready.is_empty() && waiting.all(|arrival| *arrival == Arrival::Whole)
        })
    }

    /// Deals with one file, and returns it if it is worth running.
    pub fn next(&mut self, context: &SyncContext) -> Option<Import> {
        let progress = self.progress.as_mut()?;
        let (file, arrival) = progress.ready.pop_first()?;
        let path = self.folder.join(&file.1);
        if self.instance.is_some() && is_second_hand(&path, arrival, context) {
            return None;
        }
        if is_beside_crash(&path) {
            return None;
        }
        let data = (progress.is_rfuzz || progress.has_settled(&path, &file, arrival))
            .then(|| read::bounded(&path, MAX_INPUT_LEN as u64 + 1).ok())
            .flatten()
            .filter(|data| (1..=MAX_INPUT_LEN).contains(&data.len()));
        let Some(data) = data else {
            progress.passed_over.push(file.1);
            return None;
        };
        Some(Import {
            peer: self.name.clone(),
            source_id: file.0,
            data,
        })
    }

    /// The files that gave no input since the last call. A sibling's hidden files are its own affair.
    pub fn take_passed_over(&mut self) -> impl Iterator<Item = PathBuf> {
        let progress = self.progress.as_mut();
        let names = progress.map(|progress| std::mem::take(&mut progress.passed_over));
        (names.into_iter().flatten())
            .filter(|name| self.instance.is_none() || !read::is_hidden(name))
            .map(|name| self.folder.join(name))
    }

    /// The lowest id of a sibling's that has not been dealt with.
    pub fn cursor(&self) -> Option<u32> {
        let progress = self.progress.as_ref().filter(|_| self.instance.is_some())?;
        let waiting = progress.waiting.keys().map(|(_, file)| file);
        let open = (progress.ready.keys().take(1))
            .chain(progress.being_written.first())
            .chain(waiting);
        Some(open.map(|(id, _)| *id).fold(progress.next_id, u32::min))
    }
}

impl Progress {
    fn offer_once(&mut self, name: OsString, arrival: Arrival) {
        let is_old = match Name::id_of(&name) {
            Some(id) if id < self.first_id => {
                self.next_id = self.next_id.max(id + 1);
                true
            }
            Some(id) if self.arrives_in_order() => arrival == Arrival::Whole && id < self.next_id,
            _ => !self.known.insert(xxh3_64(name.as_encoded_bytes())),
        };
        if !is_old {
            self.enqueue(name, arrival);
        }
    }

    fn offer(&mut self, name: OsString) {
        if !self.arrives_in_order() || Name::id_of(&name).is_none() {
            self.known.insert(xxh3_64(name.as_encoded_bytes()));
        }
        self.enqueue(name, Arrival::Whole);
    }

    /// If so, `next_id` tells new from old, and nothing is remembered for each file.
    fn arrives_in_order(&self) -> bool {
        self.is_rfuzz && self.has_events
    }

    fn enqueue(&mut self, name: OsString, arrival: Arrival) {
        let after = Name::id_of(&name).map_or(0, |id| id.saturating_add(1));
        self.next_id = self.next_id.max(after);
        let file = key_of(name);
        self.being_written.remove(&file);
        if is_input(&file.1) {
            self.ready.insert(file, arrival);
        } else {
            self.passed_over.push(file.1);
        }
    }

    fn wake(&mut self, now: Instant) {
        while let Some(first) = self
            .waiting
            .first_entry()
            .filter(|first| first.key().0 <= now)
        {
            let ((_, file), arrival) = first.remove_entry();
            if !self.being_written.contains(&file) {
                self.ready.entry(file).or_insert(arrival);
            }
        }
    }

    /// False, with another look arranged, if the file's writer may not have finished.
    fn has_settled(&mut self, path: &Path, file: &FileKey, arrival: Arrival) -> bool {
        if arrival == Arrival::Whole {
            return true;
        }
        if let Some(has_writer) = self.has_events.then(|| watch::has_writer(path)).flatten() {
            self.being_written.extend(has_writer.then(|| file.clone()));
            return !has_writer;
        }
        let Ok(metadata) = path.metadata() else {
            return false;
        };
        // Another machine's clock may be ahead of ours, which gives no age at all.
        let age = metadata
            .modified()
            .ok()
            .and_then(|time| time.elapsed().ok());
        let is_older_than = |limit| age.is_some_and(|age| age >= limit);
        let len = metadata.len();
        let has_settled = arrival == Arrival::Watched(len) || is_older_than(SETTLING_TIME);
        let mut look_again = |delay, arrival| {
            self.waiting
                .insert((Instant::now() + delay, file.clone()), arrival);
        };
        if !has_settled {
            look_again(SETTLING_TIME, Arrival::Watched(len));
        } else if !self.has_events && !is_older_than(SLOWEST_WRITER) {
            look_again(SLOWEST_WRITER, Arrival::Whole);
        }
        has_settled
    }
}

/// Whether a sibling got this file from a queue that we read too. Skipping these is what keeps
/// the runs and reads of N instances at N for each find.
fn is_second_hand(path: &Path, arrival: Arrival, context: &SyncContext) -> bool {
    let peer = path.file_name().and_then(|name| Name::parse(name).peer);
    let birth = peer.and_then(|peer| context.queue_births.get(&peer));
    // An older copy came from an earlier queue of that name.
    birth.is_some_and(|&birth| arrival == Arrival::Whole || written_since(path, birth))
}

/// The start of time, on a file system that does not record it.
pub fn birth_of(folder: &Metadata) -> SystemTime {
    folder.created().unwrap_or(SystemTime::UNIX_EPOCH)
}

fn written_since(path: &Path, time: SystemTime) -> bool {
    let written = path.metadata().and_then(|file| file.modified());
    written.is_ok_and(|written| written >= time)
}

/// Zero unless the cursor is known to be about the queue that was created at `birth`.
fn read_cursor(path: &Path, birth: SystemTime) -> u32 {
    let is_current = birth != SystemTime::UNIX_EPOCH && written_since(path, birth);
    let bytes = read::bounded(path, 4).ok().filter(|_| is_current);
    let bytes = bytes.and_then(|bytes| bytes.try_into().ok());
    bytes.map_or(0, u32::from_ne_bytes)
}

fn key_of(name: OsString) -> FileKey {
    (Name::id_of(&name).unwrap_or(0), name)
}

fn is_input(name: &OsStr) -> bool {
    !read::is_hidden(name) && name != README
}

pub fn list(folder: &Path) -> Vec<OsString> {
    let children = fs::read_dir(folder).into_iter().flatten().flatten();
    children.map(|child| child.file_name()).collect()
}
