//! What the kernel says about this process and about others.

use std::fs;

use nix::sched::{CpuSet, sched_getaffinity};
use nix::unistd::Pid;

/// The cores on which this process may run, in order.
pub fn allowed_cores() -> Vec<usize> {
    let allowed = sched_getaffinity(Pid::from_raw(0)).unwrap();
    Vec::from_iter((0..CpuSet::count()).filter(|&core| allowed.is_set(core).unwrap()))
}

/// All that a process has started, and then itself.
pub fn with_descendants(pid: Pid) -> Vec<Pid> {
    let threads = fs::read_dir(format!("/proc/{pid}/task")).into_iter();
    let lists = (threads.flatten().flatten())
        .map(|thread| fs::read_to_string(thread.path().join("children")).unwrap_or_default());
    let children = String::from_iter(lists);
    let children = (children.split_whitespace()).map(|id| Pid::from_raw(id.parse().unwrap()));
    children.flat_map(with_descendants).chain([pid]).collect()
}
