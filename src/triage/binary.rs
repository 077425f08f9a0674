//! What triage reads from an executable file.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use object::Object;

use crate::mapped::map;

const SYSTEM_DEBUG_FILES: &str = "/usr/lib/debug/.build-id";

pub fn contains_any(path: &Path, texts: &[&str]) -> bool {
    map(path).is_some_and(|file| {
        texts
            .iter()
            .any(|text| memchr::memmem::find(&file, text.as_bytes()).is_some())
    })
}

/// The file to which a binary's debug information was moved, by its link or its build id.
pub fn debug_file(path: &Path) -> Option<PathBuf> {
    let file = map(path)?;
    let elf = object::File::parse(&*file).ok()?;
    if elf.has_debug_symbols() {
        return None;
    }
    let mut candidates = Vec::new();
    if let Ok(Some((name, _))) = elf.gnu_debuglink() {
        let name = OsStr::from_bytes(name);
        candidates.push(path.with_file_name(name));
        candidates.push(path.with_file_name(".debug").join(name));
    }
    if let Ok(Some([first, rest @ ..])) = elf.build_id() {
        let rest: String = rest.iter().map(|byte| format!("{byte:02x}")).collect();
        candidates.push(format!("{SYSTEM_DEBUG_FILES}/{first:02x}/{rest}.debug").into());
    }
    candidates.into_iter().find(|candidate| candidate.is_file())
}
