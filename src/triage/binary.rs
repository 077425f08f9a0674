//! What triage reads from an executable file.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

use object::Object;

use crate::log;
use crate::mapped::map;

const SYSTEM_DEBUG_FILES: &str = "/usr/lib/debug/.build-id";

pub fn contains_any(path: &Path, texts: &[&str]) -> bool {
    map(path).is_some_and(|file| {
        texts
            .iter()
            .any(|text| memchr::memmem::find(&file, text.as_bytes()).is_some())
    })
}

/// The file to which a binary's debug information was moved, by its link or its build id. One that
/// was left by another build would name the wrong functions, and is refused.
pub fn debug_file(path: &Path) -> Option<PathBuf> {
    let file = map(path)?;
    let elf = object::File::parse(&*file).ok()?;
    if elf.has_debug_symbols() {
        return None;
    }
    let (link, build_id) = (elf.gnu_debuglink().ok()?, elf.build_id().ok().flatten());
    let mut candidates = Vec::new();
    if let Some((name, _)) = link {
        let name = OsStr::from_bytes(name);
        candidates.push(path.with_file_name(name));
        candidates.push(path.with_file_name(".debug").join(name));
    }
    if let Some([first, rest @ ..]) = build_id {
        let rest = hex::encode(rest);
        candidates.push(format!("{SYSTEM_DEBUG_FILES}/{first:02x}/{rest}.debug").into());
    }
    candidates.retain(|candidate| candidate.is_file() && candidate != path);
    let belongs = |candidate: &&PathBuf| {
        map(candidate).is_some_and(|debug| {
            let its_id = object::File::parse(&*debug).and_then(|elf| elf.build_id());
            link.is_some_and(|(_, sum)| checksum(&debug) == sum)
                || link.is_none_or(|_| candidate.starts_with(SYSTEM_DEBUG_FILES))
                    && its_id.is_ok_and(|id| id == build_id)
        })
    };
    let found = candidates.iter().find(belongs);
    if let (None, Some(stale)) = (found, candidates.first()) {
        warn_once(stale, path);
    }
    found.cloned()
}

fn checksum(bytes: &[u8]) -> u32 {
    let mut sum = flate2::Crc::new();
    sum.update(bytes);
    sum.sum()
}

fn warn_once(stale: &Path, binary: &Path) {
    static WARNED: Mutex<BTreeSet<PathBuf>> = Mutex::new(BTreeSet::new());
    let mut warned = WARNED.lock().unwrap_or_else(PoisonError::into_inner);
    if warned.insert(stale.into()) {
        log::warn(format!(
            "ignoring {}: it is not the debug file of this build of {}; make it again with objcopy --only-keep-debug",
            stale.display(),
            binary.display()
        ));
    }
}
