//! The machine's System V shared memory.

use std::collections::HashSet;
use std::fs;
use std::sync::LazyLock;

use nix::unistd::Pid;

/// Columns of `/proc/sysvipc/shm`.
const ID: usize = 1;
const PERMISSIONS: usize = 2;
const CREATOR: usize = 4;

/// `afl-showmap -S` leaves a segment behind, and its process id comes round again.
static OLDER: LazyLock<HashSet<String>> =
    LazyLock::new(|| rows().iter().map(|row| row[ID].clone()).collect());

/// Call this before the first process is started.
pub(super) fn note_older_segments() {
    LazyLock::force(&OLDER);
}

/// The permissions of each segment that `creator` made.
pub fn segments(creator: Pid) -> Vec<String> {
    let mut rows = rows();
    rows.retain(|row| row[CREATOR] == creator.to_string() && !OLDER.contains(&row[ID]));
    rows.iter().map(|row| row[PERMISSIONS].clone()).collect()
}

fn rows() -> Vec<Vec<String>> {
    let table = fs::read_to_string("/proc/sysvipc/shm").unwrap();
    let cells = |line: &str| line.split_whitespace().map(String::from).collect();
    table.lines().skip(1).map(cells).collect()
}
