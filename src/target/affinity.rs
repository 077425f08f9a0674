//! Binds rfuzz, and so the targets that it starts, to one core.

mod load;
mod topology;

use std::cell::RefCell;
use std::collections::HashSet;
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::{Duration, Instant};

use anyhow::Result;
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::{Pid, getpid};

use self::load::{Loads, Ticks};
use self::topology::Topology;
use super::process::procfs::{self, Status};
use crate::log;
use crate::problem::Problem;
use crate::rng::Rng;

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

/// The shortest time over which a running instance compares its core with the others.
const REVIEW_INTERVAL: Duration = Duration::from_secs(1);
/// Up to this share of its core may be interrupts and kernel threads that work for the instance.
const KERNEL_WORK: f64 = 0.25;
/// Differences between the costs of two cores.
const ABOUT_EQUAL: f64 = 0.2;
const WORTH_MOVING: f64 = 0.3;

// A binding is a thread's.
thread_local! {
    /// Of the core that `-b` named.
    static CLAIM: RefCell<Option<Claim>> = const { RefCell::new(None) };
    static PLACEMENT: RefCell<Option<Placement>> = const { RefCell::new(None) };
}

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
            if !allowed.contains(&core) || !bind(THIS_THREAD, core) {
                return Err(Problem::new(format!("cannot bind to core {core}"))
                    .evidence(format!("the cores allowed to this process are {allowed:?}"))
                    .cure("give -b one of those, or leave it out")
                    .into());
            }
            CLAIM.set(Claim::take(core));
            Some(core)
        }
        (Affinity::FreeCore, &[only]) => Some(only),
        (Affinity::FreeCore, _) => {
            PLACEMENT.set(Placement::choose(&allowed));
            PLACEMENT.with_borrow(|placement| placement.as_ref().map(|it| it.core))
        }
    };
    if core.is_none() {
        log::info("no core is free, so this instance is not bound to one");
    }
    Ok(core)
}

/// Moves a thread whose core rfuzz chose, and its targets, if another core has become clearly
/// better. Returns the core if it did. Call it often: it looks only every second or two.
pub fn move_to_better_core() -> Option<usize> {
    PLACEMENT.with_borrow_mut(|placement| placement.as_mut()?.review())
}

pub fn allowed_cores() -> Vec<usize> {
    cores_of(THIS_THREAD)
}

struct Placement {
    core: usize,
    _claim: Claim,
    topology: Topology,
    ticks: Ticks,
    next_review: Instant,
    /// Not the campaign's: instances with one `-s` must still choose differently.
    rng: Rng,
}

impl Placement {
    fn choose(allowed: &[usize]) -> Option<Self> {
        let topology = Topology::of(allowed);
        let mut rng = Rng::new(RandomState::new().hash_one(()));
        let (core, claim) = claim_best(&topology, load::sample(), f64::INFINITY, &mut rng)?;
        bind(THIS_THREAD, core).then(|| Self {
            core,
            _claim: claim,
            topology,
            ticks: Ticks::now(),
            next_review: next_review(&mut rng),
            rng,
        })
    }

    fn review(&mut self) -> Option<usize> {
        if Instant::now() < self.next_review {
            return None;
        }
        self.next_review = next_review(&mut self.rng);
        let earlier = std::mem::replace(&mut self.ticks, Ticks::now());
        let mut loads = self.ticks.loads_since(&earlier, Some(self.core));
        // A rival that gets half of this core wants all of it.
        let rivals = loads.get_mut(&self.core)?;
        *rivals = match *rivals < KERNEL_WORK {
            true => 0.0,
            false => (*rivals * 2.0).min(1.0),
        };
        let ceiling = self.topology.cost(self.core, &loads) - WORTH_MOVING;
        let is_promising = |core| self.topology.cost(core, &loads) < ceiling;
        // Of two instances on one core, only one should leave. A user's `taskset -p` stands.
        if !self.topology.cores().any(is_promising)
            || self.rng.one_in(2)
            || allowed_cores() != [self.core]
        {
            return None;
        }
        let (core, claim) = claim_best(&self.topology, loads, ceiling, &mut self.rng)?;
        bind(THIS_THREAD, core).then_some(())?;
        // Twice, for a child that was forked while its parent was being moved.
        for _ in 0..2 {
            let all = procfs::tree(getpid()).into_iter().flat_map(procfs::threads);
            for thread in all.filter(|&thread| cores_of(thread) == [self.core]) {
                bind(thread, core);
            }
        }
        log::debug(format!("moved from core {} to {core}", self.core));
        (self.core, self._claim) = (core, claim);
        Some(core)
    }
}

fn next_review(rng: &mut Rng) -> Instant {
    Instant::now() + REVIEW_INTERVAL.mul_f64(1.0 + rng.fraction())
}

/// The cheapest core under `ceiling` that nobody is bound to. Chance decides between cores that are
/// about equal, or instances that cannot see each other would all take the same one.
fn claim_best(
    topology: &Topology,
    mut loads: Loads,
    ceiling: f64,
    rng: &mut Rng,
) -> Option<(usize, Claim)> {
    let mut taken = taken_cores();
    loop {
        taken.extend(
            topology
                .neighbourhood()
                .filter(|&core| Claim::is_held(core)),
        );
        // Our own core is no burden to its sibling, since we would leave it.
        let others = taken.iter().filter(|&&core| allowed_cores() != [core]);
        loads.extend(others.map(|&core| (core, 1.0)));
        let free = topology.cores().filter(|core| !taken.contains(core));
        let (core, _) = free
            .map(|core| (core, topology.cost(core, &loads)))
            .filter(|&(_, cost)| cost < ceiling)
            .map(|(core, cost)| (core, cost + ABOUT_EQUAL * rng.fraction()))
            .min_by(|left, right| left.1.total_cmp(&right.1))?;
        match Claim::take(core) {
            Some(claim) => return Some((core, claim)),
            None => taken.insert(core),
        };
    }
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
/// can hold and that is gone with it. Where sockets are forbidden, every claim succeeds.
struct Claim {
    _socket: Option<UnixDatagram>,
}

impl Claim {
    fn take(core: usize) -> Option<Self> {
        match Self::name(core).and_then(|name| UnixDatagram::bind_addr(&name)) {
            Err(error) if error.kind() == io::ErrorKind::AddrInUse => None,
            socket => Some(Self {
                _socket: socket.ok(),
            }),
        }
    }

    fn is_held(core: usize) -> bool {
        let connect = |name| UnixDatagram::unbound()?.connect_addr(&name);
        Self::name(core).and_then(connect).is_ok()
    }

    fn name(core: usize) -> io::Result<SocketAddr> {
        SocketAddr::from_abstract_name(format!("rfuzz-core-{core}"))
    }
}

fn cores_of(thread: Pid) -> Vec<usize> {
    let allowed = sched_getaffinity(thread).unwrap_or_default();
    (0..CpuSet::count())
        .filter(|&core| allowed.is_set(core) == Ok(true))
        .collect()
}

fn bind(thread: Pid, core: usize) -> bool {
    let mut only = CpuSet::new();
    only.set(core)
        .and_then(|()| sched_setaffinity(thread, &only))
        .is_ok()
}
