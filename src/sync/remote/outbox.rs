//! Finds what this host has yet to publish. The output directory's files are the truth.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use super::PEER_NAME;
use super::format::{MAX_BATCH_BYTES, MAX_BATCH_INPUTS, ObjectKind, USUAL_BATCH_BYTES};
use super::journal::{Journal, JournalKey};
use crate::batch::MAX_INPUT_LEN;
use crate::log;
use crate::store::read::{self, Instance};
use crate::store::{self, layout};
use crate::sync::watch::ListingClock;

const _: () = assert!(2 * (USUAL_BATCH_BYTES + MAX_INPUT_LEN) <= MAX_BATCH_BYTES as usize);

/// Files that are batched together.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Lane {
    Crashes,
    Finds,
    /// What other hosts probably have too.
    Seeds,
}

impl Lane {
    pub fn kind(self) -> ObjectKind {
        match self {
            Self::Crashes => ObjectKind::Crashes,
            Self::Finds | Self::Seeds => ObjectKind::Queue,
        }
    }
}

/// The next files of a lane, read. They stay in the lane until [`Outbox::remove`].
#[derive(Default)]
pub struct Draft {
    /// Ordered by content, so that hosts with the same seeds make the same batch.
    pub inputs: BTreeMap<JournalKey, Vec<u8>>,
    pub files: Vec<JournalKey>,
}

pub struct Outbox {
    root: PathBuf,
    lanes: [VecDeque<PathBuf>; 3],
    folders: HashMap<PathBuf, ListingClock>,
    /// The bucket may not be the one that earlier imports came from.
    offer_imports: bool,
}

impl Outbox {
    pub fn new(root: &Path, journal: &Journal) -> Self {
        Self {
            root: root.to_owned(),
            lanes: Default::default(),
            folders: HashMap::new(),
            offer_imports: journal.is_empty(),
        }
    }

    pub fn waiting(&self) -> usize {
        self.lanes.iter().map(VecDeque::len).sum()
    }

    pub fn has(&self, lane: Lane) -> bool {
        !self.lanes[lane as usize].is_empty()
    }

    /// Looks through every instance for new files. Only the `last` scan is sure to see them all.
    pub fn scan(&mut self, kind: ObjectKind, journal: &mut Journal, last: bool) {
        if last {
            self.folders.clear();
        }
        let instances = read::instances(&self.root).unwrap_or_default();
        let siblings: Vec<String> = instances
            .iter()
            .map(|one| store::label(&one.name))
            .collect();
        for instance in &instances {
            for file in self.list_if_changed(instance, kind).unwrap_or_default() {
                let key = self.key_of(&file);
                if journal.knows(key) {
                    continue;
                }
                if let Some(lane) = self.lane_for(kind, &file, &siblings) {
                    journal.note(key);
                    self.lanes[lane as usize].push_back(file);
                }
            }
        }
        self.offer_imports &= kind != ObjectKind::Queue;
    }

    fn list_if_changed(&mut self, instance: &Instance, kind: ObjectKind) -> Option<Vec<PathBuf>> {
        let (folder, list): (_, fn(&Instance) -> _) = match kind {
            ObjectKind::Crashes => (layout::CRASHES, Instance::crashes),
            _ => (layout::QUEUE, Instance::queue),
        };
        let folder = instance.dir.join(folder);
        let version = folder.metadata().and_then(|meta| meta.modified()).ok()?;
        self.folders
            .entry(folder)
            .or_default()
            .list_if_due(version, || list(instance))
    }

    /// None for a copy of what is, or will be, published from somewhere else.
    fn lane_for(&self, kind: ObjectKind, file: &Path, siblings: &[String]) -> Option<Lane> {
        if kind == ObjectKind::Crashes {
            return Some(Lane::Crashes);
        }
        let name = store::Name::parse(file.file_name()?);
        match name.peer {
            Some(peer) if peer == PEER_NAME => self.offer_imports.then_some(Lane::Seeds),
            Some(peer) if siblings.contains(&peer) => None,
            _ if name.seed.is_some() => Some(Lane::Seeds),
            _ => Some(Lane::Finds),
        }
    }

    /// Reads a batch's worth of `lane`, leaving out what the bucket holds already.
    pub fn draft(&self, lane: Lane, journal: &Journal) -> Draft {
        let mut draft = Draft::default();
        let mut bytes = 0;
        for file in self.lanes[lane as usize].iter().take(MAX_BATCH_INPUTS) {
            draft.files.push(self.key_of(file));
            let Some(data) = read_input(file) else {
                continue;
            };
            let key = JournalKey::of_input(lane.kind(), &data);
            if !journal.knows(key) && !draft.inputs.contains_key(&key) {
                bytes += data.len();
                draft.inputs.insert(key, data);
            }
            if bytes >= USUAL_BATCH_BYTES {
                break;
            }
        }
        draft
    }

    pub fn remove(&mut self, lane: Lane, draft: &Draft) {
        self.lanes[lane as usize].drain(..draft.files.len());
    }

    fn key_of(&self, file: &Path) -> JournalKey {
        JournalKey::of_file(file.strip_prefix(&self.root).unwrap_or(file))
    }
}

fn read_input(file: &Path) -> Option<Vec<u8>> {
    let input = read::input(file).inspect_err(|error| {
        if error.kind() != ErrorKind::NotFound {
            log::warn(format!("{file:?} cannot be published: {error}"));
        }
    });
    input.ok()
}
