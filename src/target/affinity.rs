//! Binds rfuzz, and so the targets that it starts, to one core.

use std::collections::HashSet;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::sync::OnceLock;

use anyhow::Result;
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::{Pid, getpid};

use super::process::procfs::{self, Status};
use crate::log;
use crate::problem::Problem;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Affinity {
    #[default]
    FreeCore,
    /// `-b`.
    Core(usize),
    /// `AFL_NO_AFFINITY`.
    Unbound,
}

const THIS_THREAD: Pid = Pid::from_raw(0);

/// Marks the calling thread, and so the targets that it starts, as batch work. Waking one of them
/// then no longer preempts the waker, which saves about one context switch in each plain run.
pub fn run_as_batch_work() {
    // SAFETY: all zeros is a valid `sched_param`, and the calls only read it.
    unsafe {
        if libc::sched_getscheduler(0) == libc::SCHED_OTHER {
            libc::sched_setscheduler(0, libc::SCHED_BATCH, &std::mem::zeroed());
        }
    }
}

/// Binds the calling thread, and returns the core. Having no free core is only a note.
pub fn bind_to_core(affinity: Affinity) -> Result<Option<usize>> {
    let allowed = allowed_cores();
    let core = match (affinity, &allowed[..]) {
        (Affinity::Unbound, _) => return Ok(None),
        (Affinity::Core(core), _) => {
            if !allowed.contains(&core) || !bind(core) {
                return Err(Problem::new(format!("cannot bind to core {core}"))
                    .evidence(format!("the cores allowed to this process are {allowed:?}"))
                    .cure("give -b one of those, or leave it out")
                    .into());
            }
            claim(core);
            Some(core)
        }
        (Affinity::FreeCore, &[only]) => Some(only),
        (Affinity::FreeCore, _) => {
            let taken = taken_cores();
            let mut free = allowed.iter().copied().filter(|core| !taken.contains(core));
            free.find(|&core| claim(core) && bind(core))
        }
    };
    if core.is_none() {
        log::info("no core is free, so this instance is not bound to one");
    }
    Ok(core)
}

pub fn allowed_cores() -> Vec<usize> {
    let allowed = sched_getaffinity(THIS_THREAD).unwrap_or_default();
    (0..CpuSet::count())
        .filter(|&core| allowed.is_set(core) == Ok(true))
        .collect()
}

/// The cores to which some other program is bound.
fn taken_cores() -> HashSet<usize> {
    let others = procfs::all()
        .filter(|&pid| pid != getpid())
        .filter_map(Status::of);
    // Kernel threads, of which every core has some, have no memory of their own.
    let programs = others.filter(|status| status.field("VmSize").is_some());
    programs
        .filter_map(|status| status.number("Cpus_allowed_list"))
        .collect()
}

/// Settles a race between instances that start together, by a name that one process at a time
/// can hold and that is gone with it.
fn claim(core: usize) -> bool {
    static HELD: OnceLock<UnixDatagram> = OnceLock::new();
    let name = SocketAddr::from_abstract_name(format!("rfuzz-core-{core}"));
    match name.and_then(|name| UnixDatagram::bind_addr(&name)) {
        Ok(socket) => {
            let _ = HELD.set(socket);
            true
        }
        Err(error) => error.kind() != std::io::ErrorKind::AddrInUse,
    }
}

fn bind(core: usize) -> bool {
    let mut only = CpuSet::new();
    only.set(core)
        .and_then(|()| sched_setaffinity(THIS_THREAD, &only))
        .is_ok()
}
