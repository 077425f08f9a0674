//! The files of `queue/`, by id.

use std::collections::{BTreeMap, HashSet};
use std::ffi::{OsStr, OsString};
use std::fs::{self, Metadata};
use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::Result;
use nix::unistd::{AccessFlags, access};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::directory::Directory;
use super::layout::{DETERMINISTIC_DONE, QUEUE};
use super::names::{Name, NameStyle, NameSuffix, Origin};
use super::read;
use crate::log;
use crate::problem::Problem;

/// No fuzzer reaches this id. A file with a greater one is renumbered, so that ids cannot run out.
const ID_MAX: u32 = u32::MAX / 2;

#[derive(Clone, Debug)]
pub struct StoredEntry {
    pub id: u32,
    pub is_seed: bool,
    pub parent: Option<u32>,
    pub deterministic_done: bool,
    /// Changes when the file's name, length or time does.
    pub stamp: u64,
}

struct EntryFile {
    name: OsString,
    stamp: u64,
}

impl EntryFile {
    fn new(name: OsString, file: &Metadata) -> Self {
        let facts = [file.len() as i64, file.mtime(), file.mtime_nsec()].map(i64::to_le_bytes);
        Self {
            stamp: xxh3_64_with_seed(name.as_encoded_bytes(), xxh3_64(facts.as_flattened())),
            name,
        }
    }

    /// The user may delete a file the moment it appears. `read` notices that later.
    fn just_written(directory: &Directory, name: OsString) -> Self {
        match directory.join(in_queue(&name)).metadata() {
            Ok(metadata) => Self::new(name, &metadata),
            Err(_) => Self { name, stamp: 0 },
        }
    }
}

pub struct QueueFolder {
    files: BTreeMap<u32, EntryFile>,
    next_id: u32,
    style: NameStyle,
    sha1_names: bool,
}

impl QueueFolder {
    pub fn new(style: NameStyle, sha1_names: bool) -> Self {
        Self {
            files: BTreeMap::new(),
            next_id: 0,
            style,
            sha1_names,
        }
    }

    /// Takes in the files on disk. One with no id of its own, added by hand, gets the next one.
    pub fn load(&mut self, directory: &Directory) -> Result<()> {
        read::report_omissions(&directory.join(QUEUE));
        let mut strays = Vec::new();
        for path in read::inputs_in(&directory.join(QUEUE)) {
            let (Some(name), Ok(metadata)) = (path.file_name(), path.metadata()) else {
                continue;
            };
            let id = Name::id_of(name).filter(|id| (self.next_id..=ID_MAX).contains(id));
            // An empty file keeps its id taken: a power cut can leave one.
            self.next_id = id.map_or(self.next_id, |id| id + 1);
            match id {
                _ if metadata.len() == 0 || access(&path, AccessFlags::R_OK).is_err() => {}
                Some(id) => drop(
                    self.files
                        .insert(id, EntryFile::new(name.into(), &metadata)),
                ),
                None => strays.push((metadata.modified().ok(), name.to_owned())),
            }
        }
        strays.sort();
        strays
            .iter()
            .try_for_each(|(_, name)| self.adopt(directory, name))
    }

    fn adopt(&mut self, directory: &Directory, name: &OsStr) -> Result<()> {
        if self.sha1_names {
            self.register(directory, name.to_owned());
            return Ok(());
        }
        let origin = Origin::Seed { name };
        let new_name = self.style.entry(self.next_id, &origin, NameSuffix::Plain);
        let old_path = directory.join(in_queue(name));
        directory.write(in_queue(&new_name), |path| fs::rename(&old_path, path))?;
        self.register(directory, new_name);
        Ok(())
    }

    fn register(&mut self, directory: &Directory, name: OsString) -> u32 {
        let id = self.next_id;
        self.files
            .insert(id, EntryFile::just_written(directory, name));
        self.next_id += 1;
        id
    }

    pub fn len(&self) -> usize {
        self.files.len()
    }

    pub fn is_empty(&self) -> bool {
        self.files.is_empty()
    }

    pub fn entries(&self, directory: &Directory) -> Vec<StoredEntry> {
        let markers = fs::read_dir(directory.join(DETERMINISTIC_DONE));
        let markers = markers.into_iter().flatten().flatten();
        let done: HashSet<OsString> = markers.map(|marker| marker.file_name()).collect();
        let describe = |(&id, file): (&u32, &EntryFile)| {
            let name = Name::parse(&file.name);
            StoredEntry {
                id,
                is_seed: name.seed.is_some() || name.id.is_none(),
                parent: name.parent.filter(|&parent| parent < id),
                deterministic_done: done.contains(&file.name),
                stamp: file.stamp,
            }
        };
        self.files.iter().map(describe).collect()
    }

    pub fn add(
        &mut self,
        directory: &Directory,
        data: &[u8],
        origin: &Origin,
        suffix: NameSuffix,
    ) -> Result<u32> {
        let name = if self.sha1_names {
            sha1_name(data)
        } else {
            self.style.entry(self.next_id, origin, suffix)
        };
        directory.create(in_queue(&name), data)?;
        Ok(self.register(directory, name))
    }

    pub fn replace(&mut self, directory: &Directory, id: u32, data: &[u8]) -> Result<()> {
        let Some(file) = self.files.get_mut(&id) else {
            return Ok(());
        };
        directory.replace(in_queue(&file.name), data)?;
        *file = EntryFile::just_written(directory, std::mem::take(&mut file.name));
        Ok(())
    }

    pub fn read(&self, directory: &Directory, id: u32) -> Result<Option<Vec<u8>>> {
        let Some(name) = self.name(id) else {
            return Ok(None);
        };
        let path = directory.join(in_queue(name));
        let error = match read::input(&path) {
            Ok(data) => return Ok(Some(data).filter(|data| !data.is_empty())),
            Err(error) => error,
        };
        directory.check_present()?;
        match error.kind() {
            ErrorKind::NotFound => {}
            ErrorKind::PermissionDenied => {
                log::warn(format!("The queue entry {path:?} is skipped: {error}"))
            }
            _ => {
                let problem = Problem::new(format!("cannot read the queue entry {path:?}"));
                let problem = problem.evidence(error.to_string());
                return Err(problem
                    .cure("mend or delete it, then resume with `-i -`")
                    .into());
            }
        }
        Ok(None)
    }

    /// The hash of each entry's content.
    pub fn content_hashes(&self, directory: &Directory) -> HashSet<u64> {
        let contents = self.files.keys().map(|&id| self.read(directory, id));
        let contents = contents.filter_map(|data| data.ok().flatten());
        contents.map(|data| xxh3_64(&data)).collect()
    }

    pub fn name(&self, id: u32) -> Option<&OsStr> {
        self.files.get(&id).map(|file| file.name.as_os_str())
    }

    pub fn stamp(&self, id: u32) -> u64 {
        self.files.get(&id).map_or(0, |file| file.stamp)
    }
}

pub fn sha1_name(data: &[u8]) -> OsString {
    sha1_smol::Sha1::from(data).digest().to_string().into()
}

fn in_queue(name: &OsStr) -> PathBuf {
    Path::new(QUEUE).join(name)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_entry_deleted_as_soon_as_it_is_written_is_only_missing() {
        let folder = tempfile::tempdir().unwrap();
        let directory = Directory::lock(folder.path()).unwrap();
        let mut queue = QueueFolder::new(NameStyle::default(), false);
        let id = queue.register(&directory, "id:000000,deleted".into());
        assert_eq!(queue.read(&directory, id).unwrap(), None);
    }
}
