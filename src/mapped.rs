//! Reads an executable file in place, however large it is.

use std::fs::File;
use std::path::Path;

use memmap2::Mmap;

pub fn map(path: &Path) -> Option<Mmap> {
    let file = File::open(path).ok()?;
    // SAFETY: the mapping is only read, and the file is taken not to change under it: linkers
    // replace a binary, and Linux refuses writes to a program that is running.
    unsafe { Mmap::map(&file) }.ok()
}
