//! What the bucket is known to hold, so that nothing travels twice, even after a resume.
//!
//! Its file is a cache: a header, then 64-bit keys. Losing it costs one more download.

use std::collections::HashSet;
use std::fs::{File, OpenOptions};
use std::io::{self, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::format::{ObjectKind, ObjectName};
use crate::log;
use crate::store::layout::BUCKET_STATE;

const MAGIC: &[u8; 8] = b"RFUZZJ1\n";

/// Stands for one input, one batch, or one file of the output directory.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct JournalKey(u64);

impl JournalKey {
    pub fn of_input(kind: ObjectKind, data: &[u8]) -> Self {
        Self(xxh3_64_with_seed(
            data,
            u64::from(kind == ObjectKind::Crashes),
        ))
    }

    /// Equal for equal batches, whoever published them.
    pub fn of_batch(name: &ObjectName) -> Self {
        let seed = 2 + u64::from(name.kind == ObjectKind::Crashes);
        Self(xxh3_64_with_seed(name.sha1.as_bytes(), seed))
    }

    /// By name alone, so that an entry is not published again once it has been trimmed.
    pub fn of_file(path_under_root: &Path) -> Self {
        Self(xxh3_64_with_seed(path_under_root.as_os_str().as_bytes(), 4))
    }
}

pub struct Journal {
    keys: HashSet<JournalKey>,
    has_records: bool,
    header: Vec<u8>,
    /// None once writing has failed.
    file: Option<File>,
}

impl Journal {
    /// Starts empty unless the file was written for the same `url`.
    pub fn open(instance_dir: &Path, url: &str) -> Self {
        let store = xxh3_64(url.trim_end_matches('/').as_bytes());
        let mut journal = Self {
            keys: HashSet::new(),
            has_records: false,
            header: [*MAGIC, store.to_le_bytes()].concat(),
            file: None,
        };
        if let Err(error) = journal.load(&instance_dir.join(BUCKET_STATE)) {
            warn_of(&error);
        }
        journal
    }

    fn load(&mut self, path: &Path) -> io::Result<()> {
        let mut options = OpenOptions::new();
        let mut file = options
            .read(true)
            .append(true)
            .create(true)
            .mode(0o600)
            .open(path)?;
        let mut saved = Vec::new();
        file.read_to_end(&mut saved)?;
        match saved.strip_prefix(self.header.as_slice()) {
            Some(body) => {
                let (keys, torn) = body.as_chunks();
                self.keys
                    .extend(keys.iter().map(|key| JournalKey(u64::from_le_bytes(*key))));
                self.has_records = !keys.is_empty();
                file.set_len((saved.len() - torn.len()) as u64)?;
            }
            None => restart(&mut file, &self.header)?,
        }
        self.file = Some(file);
        Ok(())
    }

    /// Whether nothing has been recorded.
    pub fn is_empty(&self) -> bool {
        !self.has_records
    }

    pub fn knows(&self, key: JournalKey) -> bool {
        self.keys.contains(&key)
    }

    /// Remembers `key` until this process ends. True if it was new.
    pub fn note(&mut self, key: JournalKey) -> bool {
        self.keys.insert(key)
    }

    /// Remembers `keys` for later runs too.
    pub fn record(&mut self, keys: &[JournalKey]) {
        self.keys.extend(keys);
        self.has_records |= !keys.is_empty();
        let bytes: Vec<u8> = keys.iter().flat_map(|key| key.0.to_le_bytes()).collect();
        self.write(|file, _| file.write_all(&bytes));
    }

    pub fn forget(&mut self) {
        self.keys.clear();
        self.has_records = false;
        self.write(restart);
    }

    fn write(&mut self, change: impl FnOnce(&mut File, &[u8]) -> io::Result<()>) {
        if let Some(Err(error)) = self.file.as_mut().map(|file| change(file, &self.header)) {
            warn_of(&error);
            self.file = None;
        }
    }
}

fn restart(file: &mut File, header: &[u8]) -> io::Result<()> {
    file.set_len(0)?;
    file.write_all(header)
}

fn warn_of(error: &io::Error) {
    log::warn(format!(
        "{BUCKET_STATE} cannot be written ({error}), so a resume will download batches again."
    ));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn recorded_keys_outlive_a_torn_write_but_not_a_change_of_store() {
        let dir = tempfile::tempdir().unwrap();
        let mut journal = Journal::open(dir.path(), "s3://a");
        journal.record(&[JournalKey(1)]);
        journal.note(JournalKey(2));
        journal.file.unwrap().write_all(b"cut").unwrap();

        Journal::open(dir.path(), "s3://a/").record(&[JournalKey(3)]);
        let keys = Journal::open(dir.path(), "s3://a").keys;
        assert_eq!(keys, HashSet::from([JournalKey(1), JournalKey(3)]));
        assert!(Journal::open(dir.path(), "s3://b").is_empty());
    }
}
