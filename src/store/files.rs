//! Reads files that anyone may have replaced by something huge, or by something that is no file.

use std::fs::{File, OpenOptions};
use std::io::{self, Read};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use crate::batch::MAX_INPUT_LEN;

/// A saved input, cut to the longest that a target takes.
pub fn input(path: &Path) -> io::Result<Vec<u8>> {
    bounded(path, MAX_INPUT_LEN as u64)
}

/// At most the first `limit` bytes of a regular file.
pub fn bounded(path: &Path, limit: u64) -> io::Result<Vec<u8>> {
    let mut data = Vec::new();
    open_regular(path)?.take(limit).read_to_end(&mut data)?;
    Ok(data)
}

/// Refuses all but regular files, and does not wait for a FIFO's writer.
pub fn open_regular(path: &Path) -> io::Result<File> {
    let file = OpenOptions::new()
        .read(true)
        .custom_flags(libc::O_NONBLOCK | libc::O_NOCTTY)
        .open(path)?;
    if file.metadata()?.is_file() {
        Ok(file)
    } else {
        Err(io::Error::other("not a regular file"))
    }
}
