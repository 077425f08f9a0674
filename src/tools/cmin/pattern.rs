//! Expands a quoted shell pattern, as afl-cmin does for `-i`.

use std::ffi::{CString, OsStr};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

/// The paths that match. A path that exists, or that matches nothing, stands for itself.
pub fn expand(pattern: &Path) -> Vec<PathBuf> {
    let mut paths = vec![PathBuf::new()];
    for part in pattern {
        paths = paths
            .iter()
            .flat_map(|folder| matches_in(folder, part))
            .collect();
    }
    paths.sort();
    if paths.is_empty() {
        vec![pattern.into()]
    } else {
        paths
    }
}

fn matches_in(folder: &Path, pattern: &OsStr) -> Vec<PathBuf> {
    let literal = folder.join(pattern);
    if literal.exists() {
        return vec![literal];
    }
    let entries = Path::new(".")
        .join(folder)
        .read_dir()
        .into_iter()
        .flatten()
        .flatten();
    let names = entries.map(|entry| entry.file_name());
    names
        .filter(|name| matches(pattern, name))
        .map(|name| folder.join(name))
        .collect()
}

fn matches(pattern: &OsStr, name: &OsStr) -> bool {
    let [Ok(pattern), Ok(name)] = [pattern, name].map(|text| CString::new(text.as_bytes())) else {
        return false;
    };
    // SAFETY: both are valid C strings for the length of the call.
    unsafe { libc::fnmatch(pattern.as_ptr(), name.as_ptr(), libc::FNM_PERIOD) == 0 }
}
