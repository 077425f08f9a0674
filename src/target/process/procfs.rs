//! What `/proc` says about processes.

use std::fmt::Display;
use std::fs;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use nix::unistd::Pid;

/// The text of a process's `status` file.
pub struct Status(String);

impl Status {
    pub fn of(pid: Pid) -> Option<Self> {
        read_lossy(format!("/proc/{pid}/status")).map(Self)
    }

    /// The first word of a field.
    pub fn field(&self, name: &str) -> Option<&str> {
        let mut lines = self.0.lines();
        let value = lines.find_map(|line| line.strip_prefix(name)?.strip_prefix(':'))?;
        value.split_whitespace().next()
    }

    pub fn number<T: std::str::FromStr>(&self, name: &str) -> Option<T> {
        self.field(name)?.parse().ok()
    }
}

/// The text of a process's or a thread's `stat` file. Fields have proc_pid_stat(5)'s numbers.
pub struct Stat(String);

impl Stat {
    /// Of a folder in `/proc`, such as `self` or `12/task/12`.
    pub fn of(folder: impl Display) -> Option<Self> {
        read_lossy(format!("/proc/{folder}/stat")).map(Self)
    }

    /// As `ps` shows it.
    pub fn state(&self) -> Option<char> {
        const STATE: usize = 3;
        self.fields_from(STATE)?.next()?.chars().next()
    }

    /// Clock ticks in user mode and in the kernel, and then the same for reaped children.
    pub fn times(&self) -> Option<[u64; 4]> {
        const UTIME: usize = 14;
        self.numbers(UTIME)
    }

    fn numbers<const COUNT: usize>(&self, first: usize) -> Option<[u64; COUNT]> {
        let wanted = self.fields_from(first)?.take(COUNT);
        Vec::from_iter(wanted.flat_map(str::parse::<u64>))
            .try_into()
            .ok()
    }

    fn fields_from(&self, first: usize) -> Option<impl Iterator<Item = &str>> {
        /// The name may hold spaces and parentheses, so counting starts after it.
        const AFTER_NAME: usize = 3;
        let fields = self.0.rsplit_once(')')?.1.split_whitespace();
        Some(fields.skip(first - AFTER_NAME))
    }
}

/// A process's name need not be UTF-8.
fn read_lossy(path: String) -> Option<String> {
    Some(String::from_utf8_lossy(&fs::read(path).ok()?).into_owned())
}

pub fn all() -> impl Iterator<Item = Pid> {
    ids_in("/proc".into())
}

pub fn threads(process: Pid) -> impl Iterator<Item = Pid> {
    ids_in(format!("/proc/{process}/task"))
}

fn ids_in(folder: String) -> impl Iterator<Item = Pid> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok().map(Pid::from_raw))
}

pub fn parent(pid: Pid) -> Option<Pid> {
    Status::of(pid)?.number("PPid").map(Pid::from_raw)
}

/// Whether the process exists, and is neither stopped nor a zombie.
pub fn is_active(pid: Pid) -> bool {
    Status::of(pid).is_some_and(|status| !matches!(status.field("State"), Some("T" | "t" | "Z")))
}

pub fn catches(pid: Pid, signal: i32) -> bool {
    let mask = Status::of(pid).and_then(|it| u64::from_str_radix(it.field("SigCgt")?, 16).ok());
    mask.is_some_and(|mask| mask >> (signal - 1) & 1 == 1)
}

/// Of a thread that is stopped.
pub fn stack_pointer(thread: Pid) -> Option<u64> {
    let line = fs::read_to_string(format!("/proc/{thread}/syscall")).ok()?;
    let word = line.split_whitespace().nth_back(1)?;
    u64::from_str_radix(word.strip_prefix("0x")?, 16).ok()
}

pub fn read_memory<const LEN: usize>(thread: Pid, address: u64) -> Option<[u8; LEN]> {
    let (memory, mut bytes) = (
        fs::File::open(format!("/proc/{thread}/mem")).ok()?,
        [0; LEN],
    );
    memory
        .read_exact_at(&mut bytes, address)
        .ok()
        .map(|()| bytes)
}

/// How many processes the kernel has killed for want of memory since it started.
pub fn oom_kills() -> Option<u64> {
    let counters = fs::read_to_string("/proc/vmstat").ok()?;
    counters
        .lines()
        .find_map(|line| line.strip_prefix("oom_kill ")?.parse().ok())
}

pub fn rss_mb(pid: Pid) -> Option<u64> {
    Status::of(pid)?.number::<u64>("VmRSS").map(|kb| kb / 1024)
}

pub fn peak_rss_mb(pid: Pid) -> Option<u64> {
    Status::of(pid)?
        .number::<u64>("VmHWM")
        .map(|kb| kb.div_ceil(1024))
}

/// The children of a process with one thread. Quick, but some kernels are built without the list.
pub fn listed_children(pid: Pid) -> Option<Vec<Pid>> {
    let list = fs::read_to_string(format!("/proc/{pid}/task/{pid}/children")).ok()?;
    let children = list.split_whitespace().filter_map(|pid| pid.parse().ok());
    Some(children.map(Pid::from_raw).collect())
}

pub fn children(pid: Pid) -> Vec<Pid> {
    listed_children(pid)
        .unwrap_or_else(|| all().filter(|&other| parent(other) == Some(pid)).collect())
}

/// `root` and its descendants, each after its parent.
pub fn tree(root: Pid) -> Vec<Pid> {
    /// Far more than a target that is worth fuzzing has.
    const MAX_PROCESSES: usize = 1024;
    let (mut members, mut next) = (vec![root], 0);
    while let Some(&member) = members.get(next).filter(|_| next < MAX_PROCESSES) {
        members.extend(children(member));
        next += 1;
    }
    members
}

/// The clock ticks that a process and its reaped children have used.
pub fn cpu_ticks(pid: Pid) -> Option<u64> {
    Some(Stat::of(pid)?.times()?.iter().sum())
}

/// Where in this process's memory its command line lies.
pub fn own_argument_addresses() -> Option<Range<usize>> {
    const ARG_START: usize = 48;
    let [start, end] = Stat::of("self")?.numbers(ARG_START)?;
    Some(start as usize..end as usize)
}
