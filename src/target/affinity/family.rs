//! rfuzz and the processes below it.

use nix::unistd::Pid;

use crate::target::process::procfs;

/// Far more than a target that is worth fuzzing has.
const MAX_PROCESSES: usize = 1024;

/// `root` and its descendants, each after its parent.
pub fn family(root: Pid) -> Vec<Pid> {
    let (mut members, mut next) = (vec![root], 0);
    while let Some(&member) = members.get(next).filter(|_| next < MAX_PROCESSES) {
        members.extend(procfs::children(member));
        next += 1;
    }
    members
}

pub fn threads(process: Pid) -> impl Iterator<Item = Pid> {
    let entries = std::fs::read_dir(format!("/proc/{process}/task"));
    let entries = entries.into_iter().flatten().flatten();
    entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok().map(Pid::from_raw))
}
