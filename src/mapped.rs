//! Reads an executable file in place, however large it is.

use std::fs::File;
use std::path::Path;

use memmap2::Mmap;

pub fn map(path: &Path) -> Option<Mmap> {
    let file = File::open(path).ok()?;
    // SAFETY: the mapping is only read. Linkers replace binaries; they do not rewrite them.
    unsafe { Mmap::map(&file) }.ok()
}
