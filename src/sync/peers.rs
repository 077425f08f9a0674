//! Finds what sibling instances and `-F` directories have that this instance has not run.

use std::collections::HashSet;
use std::ffi::OsString;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::Result;

use super::Import;
use super::main_role::MainRole;
use super::seen::Seen;
use super::skipped::SkippedImports;
use super::source::{self, PeerFolder, SyncContext};
use super::watch::{FileEvent, ListingClock, Notifier};
use crate::config::Config;
use crate::log;
use crate::store::layout::{QUEUE, SEEN, SYNCED};
use crate::store::{self, Pace, SeedRecord, atomic, read};

/// So many directories get a `stat` in each poll, in turn, however many there are.
const VISITS_PER_POLL: usize = 8;
/// A poll ends after this long or this much data, even if it has found nothing to run.
const POLL_TIME_MAX: Duration = Duration::from_millis(25);
const POLL_BYTES_MAX: usize = 16 << 20;
/// Cursors only save reading: the hashes of content are what keeps an input from running twice.
const CURSOR_INTERVAL: Duration = Duration::from_secs(60);

pub struct Peers {
    is_enabled: bool,
    root: PathBuf,
    root_clock: ListingClock,
    /// The children of the root that are sources already, and our own name.
    known_children: HashSet<OsString>,
    sources: Vec<PeerFolder>,
    /// One for each source.
    cursors: Vec<Cursor>,
    next_visit: usize,
    notifier: Notifier,
    context: SyncContext,
    seen: Seen,
    skipped: SkippedImports,
    /// None for an instance that `-M` made the main one.
    main_role: Option<MainRole>,
}

#[derive(Default)]
struct Cursor {
    committed: u32,
    saved: u32,
    pace: Pace,
}

impl Peers {
    pub fn new(config: &Config, instance_dir: &Path) -> Self {
        let (output, sharing) = (&config.output, &config.sharing);
        let mut peers = Self::of(
            &output.root,
            &output.instance,
            instance_dir,
            Notifier::new(),
        );
        peers.is_enabled = !sharing.disabled;
        peers.main_role = peers.main_role.take().filter(|_| !output.is_main);
        if peers.is_enabled {
            peers.add_foreign(&sharing.foreign);
        }
        peers
    }

    fn of(root: &Path, name: &str, instance_dir: &Path, notifier: Notifier) -> Self {
        let mut context = SyncContext {
            own_seeds: SeedRecord::load(instance_dir).and_then(|record| record.copied),
            cursors: instance_dir.join(SYNCED),
            ..SyncContext::default()
        };
        if let Ok(queue) = instance_dir.join(QUEUE).metadata() {
            context
                .queue_births
                .insert(store::label(name), source::birth_of(&queue));
        }
        Self {
            is_enabled: true,
            root: absolute(root),
            root_clock: ListingClock::default(),
            known_children: HashSet::from([name.into()]),
            sources: Vec::new(),
            cursors: Vec::new(),
            next_visit: 0,
            notifier,
            seen: Seen::load(context.cursors.join(SEEN)),
            skipped: SkippedImports::default(),
            context,
            main_role: Some(MainRole::new(instance_dir)),
        }
    }

    fn add_foreign(&mut self, folders: &[PathBuf]) {
        for (index, folder) in folders.iter().enumerate() {
            if !folder.is_dir() {
                log::warn(format!(
                    "-F {folder:?} is not a directory. It will be read when it becomes one."
                ));
            }
            let base = folder.file_name().unwrap_or_default().to_string_lossy();
            let is_vague = matches!(&*base, "" | "queue" | "out" | "default");
            let name = format!("{}_{index}", if is_vague { "foreign" } else { &base });
            self.add(PeerFolder::foreign(store::label(&name), absolute(folder)));
        }
    }

    fn add(&mut self, mut source: PeerFolder) {
        source.visit(self.sources.len(), &mut self.notifier, &mut self.context);
        self.sources.push(source);
        self.cursors.push(Cursor::default());
    }

    /// Up to `limit` inputs whose content has never run here. Never waits.
    pub fn poll(&mut self, limit: usize) -> Vec<Import> {
        if !self.is_enabled {
            return Vec::new();
        }
        self.discover_siblings();
        self.visit_some();
        self.take_events();
        if let Some(role) = &mut self.main_role {
            role.review(
                self.sources
                    .iter()
                    .filter_map(|source| source.instance.as_deref()),
            );
        }
        let imports = self.read_ready(limit);
        for source in &mut self.sources {
            self.skipped.suspect(source.take_passed_over());
        }
        self.skipped.review();
        imports
    }

    pub fn is_enabled(&self) -> bool {
        self.is_enabled
    }

    /// Lists every directory that sends no events, whatever its time of change says.
    pub fn list_again(&mut self) {
        self.root_clock = ListingClock::default();
        for (key, source) in self.sources.iter_mut().enumerate() {
            source.forget_listing();
            source.visit(key, &mut self.notifier, &mut self.context);
        }
    }

    /// Whether the last poll left nothing for the next one.
    pub fn is_idle(&self) -> bool {
        self.sources.iter().all(PeerFolder::is_drained)
    }

    /// Marks content of this instance's own, so that it is never imported.
    pub fn note_own(&mut self, data: &[u8]) {
        self.seen.insert(data);
    }

    /// Whether an input from elsewhere has yet to run here. It is then taken to have run.
    pub fn admit(&mut self, data: &[u8]) -> bool {
        self.seen.insert(data)
    }

    /// Records that every input handed out so far has run.
    pub fn commit(&mut self) -> Result<()> {
        for (source, cursor) in self.sources.iter().zip(&mut self.cursors) {
            cursor.committed = source.cursor().unwrap_or(cursor.committed);
        }
        let saved = self
            .seen
            .save()
            .and_then(|()| self.save_cursors(CURSOR_INTERVAL));
        match saved {
            // If more than this folder has gone, the store says so.
            Err(error) if error.kind() == ErrorKind::NotFound => {
                let _ = std::fs::create_dir(&self.context.cursors);
                Ok(())
            }
            Err(error) => Err(store::write_problem(&self.context.cursors, &error).into()),
            Ok(()) => Ok(()),
        }
    }

    fn save_cursors(&mut self, interval: Duration) -> io::Result<()> {
        for (source, cursor) in self.sources.iter().zip(&mut self.cursors) {
            if cursor.committed != cursor.saved && cursor.pace.take(interval) {
                let path = self.context.cursors.join(&source.name);
                atomic::replace(&path, &cursor.committed.to_ne_bytes())?;
                cursor.saved = cursor.committed;
            }
        }
        Ok(())
    }

    fn discover_siblings(&mut self) {
        let Ok(version) = self.root.metadata().and_then(|root| root.modified()) else {
            return;
        };
        let children = self
            .root_clock
            .list_if_due(version, || source::list(&self.root));
        for child in children.into_iter().flatten() {
            let path = self.root.join(&child);
            if !read::is_hidden(&child) && !self.known_children.contains(&child) && path.is_dir() {
                self.add(PeerFolder::sibling(
                    store::label(&child.to_string_lossy()),
                    path,
                ));
                self.known_children.insert(child);
            }
        }
    }

    fn visit_some(&mut self) {
        for _ in 0..VISITS_PER_POLL.min(self.sources.len()) {
            self.next_visit = (self.next_visit + 1) % self.sources.len();
            let source = &mut self.sources[self.next_visit];
            source.visit(self.next_visit, &mut self.notifier, &mut self.context);
        }
    }

    fn take_events(&mut self) {
        for (key, change) in self.notifier.changes() {
            let is_lost = change == FileEvent::Lost;
            self.sources[key].note(change);
            if is_lost {
                self.sources[key].visit(key, &mut self.notifier, &mut self.context);
            }
        }
    }

    /// Takes from the sources in turn, so that a large backlog in one does not delay the others.
    fn read_ready(&mut self, limit: usize) -> Vec<Import> {
        let start = Instant::now();
        let mut busy: Vec<usize> = (0..self.sources.len()).collect();
        let (mut imports, mut bytes) = (Vec::new(), 0);
        let mut turn = self.next_visit;
        while !busy.is_empty() && imports.len() < limit && bytes < POLL_BYTES_MAX {
            turn %= busy.len();
            let source = &mut self.sources[busy[turn]];
            if !source.has_ready(start) {
                busy.swap_remove(turn);
                continue;
            }
            let import = source.next(&self.context);
            if let Some(import) = import.filter(|import| self.seen.insert(&import.data)) {
                bytes += import.data.len();
                imports.push(import);
            }
            if start.elapsed() > POLL_TIME_MAX {
                break;
            }
            turn += 1;
        }
        imports
    }
}

impl Drop for Peers {
    fn drop(&mut self) {
        let _ = self.save_cursors(Duration::ZERO);
    }
}

fn absolute(path: &Path) -> PathBuf {
    std::path::absolute(path).unwrap_or_else(|_| path.to_owned())
}

#[cfg(test)]
mod tests;
