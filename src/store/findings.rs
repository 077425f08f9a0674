//! A folder of crashes or hangs, which only ever grows.

use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::Result;

use super::directory::Directory;
use super::names::{Name, NameStyle, Origin};
use super::queue::sha1_name;
use crate::log;

pub struct FindingFolder {
    folder: &'static str,
    next_id: u32,
    style: NameStyle,
    sha1_names: bool,
}

impl FindingFolder {
    pub fn new(folder: &'static str, style: NameStyle, sha1_names: bool) -> Self {
        Self {
            folder,
            next_id: 0,
            style,
            sha1_names,
        }
    }

    /// Ids go on after those of `earlier`, and after any that were counted but since taken away.
    pub fn continue_after(&mut self, earlier: &[PathBuf], counted: u32) {
        let ids = earlier
            .iter()
            .filter_map(|path| Name::id_of(path.file_name()?));
        self.next_id = ids.map(|id| id.saturating_add(1)).fold(counted, u32::max);
    }

    pub fn add(
        &mut self,
        directory: &Directory,
        data: &[u8],
        signal: Option<i32>,
        origin: &Origin,
    ) -> Result<PathBuf> {
        loop {
            let name = if self.sha1_names {
                sha1_name(data)
            } else {
                self.style.finding(self.next_id, signal, origin)
            };
            self.next_id = self.next_id.wrapping_add(1);
            let name = Path::new(self.folder).join(name);
            let created = directory.create(&name, data);
            if created.inspect_err(|_| rescue(data))? || self.sha1_names {
                return Ok(directory.join(name));
            }
        }
    }
}

/// A finding that the output directory cannot take may still fit in the temporary one.
fn rescue(data: &[u8]) {
    let file = tempfile::Builder::new().prefix("rfuzz-finding-").tempfile();
    let written = file.and_then(|mut file| file.write_all(data).map(|()| file));
    if let Some((_, path)) = written.ok().and_then(|file| file.keep().ok()) {
        log::warn(format!(
            "The finding that could not be saved is in {path:?}."
        ));
    }
}
