//! Files that appear whole or not at all, private to the user.
//!
//! Data goes into an unnamed file (`O_TMPFILE`), which gets its name only when it is complete, so
//! neither a kill nor a full disk leaves part of it behind.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, ErrorKind, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use nix::fcntl::{AT_FDCWD, AtFlags};
use nix::unistd::linkat;

const FILE_MODE: u32 = 0o600;
const FOLDER_MODE: u32 = 0o700;
const STAGED_PREFIX: &str = ".rfuzz-staged";

pub fn create_dirs(path: &Path) -> io::Result<()> {
    DirBuilder::new()
        .recursive(true)
        .mode(FOLDER_MODE)
        .create(path)
}

/// Writes a new file, or fails with `AlreadyExists`.
pub fn create(path: &Path, data: &[u8]) -> io::Result<()> {
    match write_unnamed(folder_of(path), data).and_then(|file| give_name(&file, path)) {
        Err(error) if lacks_unnamed_files(&error) => write_named(folder_of(path), data)?
            .persist_noclobber(path)
            .map_err(|failure| failure.error),
        result => result,
    }
}

/// Writes a file in place of any that is there. Other links to the old file keep the old content.
pub fn replace(path: &Path, data: &[u8]) -> io::Result<()> {
    replace_through(folder_of(path), path, data)
}

/// As `replace`, but no second name shows in the file's own folder even for an instant.
pub fn replace_through(staging: &Path, path: &Path, data: &[u8]) -> io::Result<()> {
    let staged = staged_path(staging);
    let result = match write_unnamed(staging, data).and_then(|file| give_name(&file, &staged)) {
        Ok(()) => fs::rename(&staged, path).inspect_err(|_| drop(fs::remove_file(&staged))),
        // A killed process may have left the staged name taken: a container reuses its ids.
        Err(error) if lacks_unnamed_files(&error) || error.kind() == ErrorKind::AlreadyExists => {
            write_named(staging, data)?
                .persist(path)
                .map_err(|failure| failure.error)
        }
        Err(error) => Err(error),
    };
    match result {
        Err(error) if error.kind() == ErrorKind::CrossesDevices && staging != folder_of(path) => {
            replace(path, data)
        }
        result => result,
    }
}

/// Adds `record` to the end of a file, or leaves the file as it was.
pub fn append(path: &Path, record: &[u8]) -> io::Result<()> {
    let file = OpenOptions::new().write(true).open(path)?;
    let end = file.metadata()?.len();
    file.write_all_at(record, end)
        .inspect_err(|_| drop(file.set_len(end)))
}

/// Deletes the staged files that a killed process left in `folder`.
pub fn sweep(folder: &Path) {
    for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
        let name = entry.file_name();
        if name.as_encoded_bytes().starts_with(STAGED_PREFIX.as_ref()) {
            let _ = fs::remove_file(entry.path());
        }
    }
}

fn folder_of(path: &Path) -> &Path {
    match path.parent() {
        Some(parent) if !parent.as_os_str().is_empty() => parent,
        _ => Path::new("."),
    }
}

fn staged_path(folder: &Path) -> PathBuf {
    folder.join(format!("{STAGED_PREFIX}-{}", nix::unistd::gettid()))
}

fn write_unnamed(folder: &Path, data: &[u8]) -> io::Result<File> {
    let mut file = OpenOptions::new()
        .write(true)
        .mode(FILE_MODE)
        .custom_flags(libc::O_TMPFILE)
        .open(folder)?;
    file.write_all(data)?;
    Ok(file)
}

/// Goes through /proc, because linking by descriptor alone needs a capability before Linux 6.10.
fn give_name(file: &File, path: &Path) -> io::Result<()> {
    let source = format!("/proc/self/fd/{}", file.as_raw_fd());
    let follow = AtFlags::AT_SYMLINK_FOLLOW;
    Ok(linkat(AT_FDCWD, source.as_str(), AT_FDCWD, path, follow)?)
}

/// No `O_TMPFILE` (NFS, FUSE), no hard links (FAT), or no /proc.
fn lacks_unnamed_files(error: &io::Error) -> bool {
    use libc::{EINVAL, EISDIR, ENOENT, ENOSYS, EOPNOTSUPP, EPERM, EXDEV};
    matches!(
        error.raw_os_error(),
        Some(EOPNOTSUPP | EISDIR | EINVAL | ENOSYS | EPERM | ENOENT | EXDEV)
    )
}

fn write_named(folder: &Path, data: &[u8]) -> io::Result<tempfile::TempPath> {
    let mut file = tempfile::Builder::new()
        .prefix(STAGED_PREFIX)
        .tempfile_in(folder)?;
    file.as_file_mut().write_all(data)?;
    // A network file system reports a full disk only when the data is flushed.
    file.as_file().sync_data()?;
    Ok(file.into_temp_path())
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    fn names_in(folder: &Path) -> Vec<String> {
        let entries = fs::read_dir(folder).unwrap();
        let names = entries.map(|entry| entry.unwrap().file_name().into_string().unwrap());
        names.collect()
    }

    #[test]
    fn create_is_private_and_never_overwrites() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("find");
        create(&path, b"first").unwrap();
        let error = create(&path, b"second").unwrap_err();
        assert_eq!(error.kind(), ErrorKind::AlreadyExists);
        assert_eq!(fs::read(&path).unwrap(), b"first");
        assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o600);
        assert_eq!(names_in(folder.path()), ["find"]);
    }

    #[test]
    fn replace_leaves_a_hard_linked_seed_alone() {
        let folder = tempfile::tempdir().unwrap();
        let (seed, entry) = (folder.path().join("seed"), folder.path().join("entry"));
        fs::write(&seed, b"long original").unwrap();
        fs::hard_link(&seed, &entry).unwrap();
        replace(&entry, b"short").unwrap();
        assert_eq!(fs::read(&seed).unwrap(), b"long original");
        assert_eq!(fs::read(&entry).unwrap(), b"short");
        assert_eq!(names_in(folder.path()).len(), 2);
    }

    #[test]
    fn replace_works_beside_a_file_that_a_process_with_our_id_left_staged() {
        let folder = tempfile::tempdir().unwrap();
        create(&staged_path(folder.path()), b"abandoned").unwrap();
        let path = folder.path().join("record");
        replace(&path, b"new").unwrap();
        assert_eq!(fs::read(&path).unwrap(), b"new");
    }

    #[test]
    fn sweep_removes_an_abandoned_staged_file_and_nothing_else() {
        let folder = tempfile::tempdir().unwrap();
        create(&folder.path().join(".mine"), b"").unwrap();
        write_named(folder.path(), b"half").unwrap().keep().unwrap();
        sweep(folder.path());
        assert_eq!(names_in(folder.path()), [".mine"]);
    }
}
