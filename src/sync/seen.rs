//! The hashes of all content that has been queued or imported here, in this run or an earlier one.

use std::collections::HashSet;
use std::io::{self, ErrorKind};
use std::path::PathBuf;

use xxhash_rust::xxh3::xxh3_64;

use crate::store::{atomic, read};

/// The format and its version. Little-endian XXH3-64 hashes follow.
const HEADER: &[u8; 8] = b"rfseen1\n";

pub struct Seen {
    path: PathBuf,
    hashes: HashSet<u64>,
    unsaved: Vec<u8>,
    can_append: bool,
}

impl Seen {
    pub fn load(path: PathBuf) -> Self {
        let bytes = read::bounded(&path, u64::MAX).unwrap_or_default();
        let body = bytes.strip_prefix(HEADER);
        let (hashes, rest) = body.unwrap_or_default().as_chunks();
        Self {
            path,
            hashes: hashes.iter().copied().map(u64::from_le_bytes).collect(),
            unsaved: Vec::new(),
            can_append: body.is_some() && rest.is_empty(),
        }
    }

    /// True the first time that this content comes by.
    pub fn insert(&mut self, data: &[u8]) -> bool {
        let hash = xxh3_64(data);
        let is_new = self.hashes.insert(hash);
        if is_new {
            self.unsaved.extend(hash.to_le_bytes());
        }
        is_new
    }

    pub fn save(&mut self) -> io::Result<()> {
        if self.unsaved.is_empty() {
            return Ok(());
        }
        match self
            .can_append
            .then(|| atomic::append(&self.path, &self.unsaved))
        {
            Some(Err(error)) if error.kind() == ErrorKind::NotFound => self.rewrite()?,
            Some(result) => result?,
            None => self.rewrite()?,
        }
        self.unsaved.clear();
        Ok(())
    }

    fn rewrite(&mut self) -> io::Result<()> {
        let mut bytes = HEADER.to_vec();
        bytes.extend(self.hashes.iter().flat_map(|hash| hash.to_le_bytes()));
        atomic::replace(&self.path, &bytes)?;
        self.can_append = true;
        Ok(())
    }
}
