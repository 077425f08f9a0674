//! Expands a quoted shell pattern, as afl-cmin does for `-i`.
//!
//! This is libc's `glob`, as the pure Rust crates lack `[[:digit:]]` and skip names that are not UTF-8.

use std::ffi::{CStr, CString, OsStr};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

/// The paths that match. A path that exists, or that matches nothing, stands for itself.
pub fn expand(pattern: &Path) -> Vec<PathBuf> {
    let existing = pattern.ancestors().find(|part| part.exists());
    let literal_len = existing.map_or(0, |part| part.as_os_str().len());
    let (literal, rest) = pattern.as_os_str().as_bytes().split_at(literal_len);
    let mut escaped = Vec::new();
    for &byte in literal {
        escaped.extend(b"*?[\\".contains(&byte).then_some(b'\\'));
        escaped.push(byte);
    }
    escaped.extend(rest);
    let paths = CString::new(escaped).map_or(Vec::new(), |pattern| glob(&pattern));
    if paths.is_empty() {
        vec![pattern.into()]
    } else {
        paths
    }
}

fn glob(pattern: &CStr) -> Vec<PathBuf> {
    // SAFETY: all zeros is an empty `glob_t`, and its strings are copied before it is freed.
    unsafe {
        let mut found: libc::glob_t = std::mem::zeroed();
        libc::glob(pattern.as_ptr(), 0, None, &raw mut found);
        let names = (0..found.gl_pathc).map(|index| CStr::from_ptr(*found.gl_pathv.add(index)));
        let paths = names
            .map(|name| OsStr::from_bytes(name.to_bytes()).into())
            .collect();
        libc::globfree(&raw mut found);
        paths
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_folder_that_exists_is_taken_literally_and_hidden_names_are_not_matched() {
        let root = tempfile::tempdir().unwrap();
        let folder = root.path().join("run[1]");
        for name in ["a1", "a2", "ab", ".a3"] {
            std::fs::create_dir_all(folder.join(name)).unwrap();
        }
        assert_eq!(
            expand(&folder.join("*[[:digit:]]")),
            ["a1", "a2"].map(|it| folder.join(it))
        );
        assert_eq!(expand(&folder), [folder.as_path()]);
        assert_eq!(expand(&folder.join("z*")), [folder.join("z*")]);
    }
}
