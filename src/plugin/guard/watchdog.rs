//! The thread that interrupts a call which takes too long, and ends rfuzz if a failed library has
//! left it unable to end by itself.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Barrier};
use std::thread;
use std::time::Duration;

use nix::sys::signal::Signal;
use nix::unistd::{Pid, getpid};

use super::calls;
use super::fault::{self, MutatorFault};
use crate::heartbeat::{self, Heartbeat};
use crate::plugin::hook::Hook;
use crate::stopwatch::Stopwatch;
use crate::{fatal_signals, log, signals};

/// Linux never sends it, and no runtime that a library may bring along uses it.
pub const INTERRUPT: Signal = Signal::SIGSTKFLT;
const POLL_INTERVAL: Duration = Duration::from_millis(50);
/// From a request to stop. With the time to save, this and the next fit in the ten seconds that
/// wrappers leave between SIGTERM and SIGKILL.
const LIMIT_WHEN_STOPPING: Duration = Duration::from_secs(3);
const DEINIT_LIMIT_WHEN_STOPPING: Duration = Duration::from_secs(7);
/// A mutator that has come back from a call this long is slow, and need not be hung at a stop.
const SLOW_CALL: Duration = Duration::from_secs(1);
/// After a fault, a campaign with no heartbeat for this long waits for a lock that the library held.
const SAVING_LIMIT: Duration = Duration::from_secs(5);

static IS_CALLER_LOST: AtomicBool = AtomicBool::new(false);

/// To be called on the thread `caller`.
pub fn start(caller: Pid) -> io::Result<()> {
    let heartbeat = Heartbeat::of_this_thread();
    let thread = thread::Builder::new().name("mutator-watchdog".into());
    let has_started = Arc::new(Barrier::new(2));
    let theirs = Arc::clone(&has_started);
    let watch = move || {
        theirs.wait();
        watch_calls();
        watch_saving(caller, heartbeat);
        give_up()
    };
    thread.spawn(watch)?;
    // A thread's start needs the loader's lock, which a library holds during its constructors.
    has_started.wait();
    Ok(())
}

/// The calling thread has crashed where it cannot go on.
pub fn note_caller_lost() {
    IS_CALLER_LOST.store(true, Ordering::Relaxed);
}

/// Returns once there is a fault.
fn watch_calls() {
    let mut stopwatch = Stopwatch::start();
    let (mut count, mut is_slow) = (0, false);
    let (mut in_call, mut since_stop) = (Duration::ZERO, Duration::ZERO);
    while fault::first().is_none() {
        thread::sleep(POLL_INTERVAL);
        let (lap, site) = (stopwatch.lap(), calls::current());
        let is_same_call = std::mem::replace(&mut count, calls::count()) == count;
        let Some(site) = site.filter(|_| is_same_call) else {
            is_slow |= in_call >= SLOW_CALL;
            (in_call, since_stop) = (Duration::ZERO, Duration::ZERO);
            continue;
        };
        heartbeat::beat_by_proxy();
        in_call += lap;
        if signals::stop_requested() {
            since_stop += lap;
        }
        let is_overdue = match site.function == Hook::Deinit.name() {
            true => since_stop >= DEINIT_LIMIT_WHEN_STOPPING,
            false => since_stop >= LIMIT_WHEN_STOPPING,
        };
        if in_call >= site.limit || (is_overdue && !is_slow) {
            fault::record(MutatorFault::Hang(in_call), Some(site));
        } else if is_overdue {
            fault::record(MutatorFault::CutShort, Some(site));
            log::warn(format!(
                "The stop cut short {} of the custom mutator {}",
                site.function, site.library
            ));
        }
    }
}

/// Returns only if the campaign cannot end by itself.
fn watch_saving(caller: Pid, mut heartbeat: Heartbeat) {
    // No hook may be due to return the error.
    signals::request_stop();
    let (mut stopwatch, mut silence) = (Stopwatch::start(), Duration::ZERO);
    while silence < SAVING_LIMIT && !IS_CALLER_LOST.load(Ordering::Relaxed) {
        if calls::current().is_some() {
            let (process, thread) = (getpid().as_raw(), caller.as_raw());
            // SAFETY: the call takes plain integers.
            unsafe { libc::syscall(libc::SYS_tgkill, process, thread, INTERRUPT as i32) };
        }
        thread::sleep(POLL_INTERVAL);
        silence += stopwatch.lap();
        if heartbeat.has_beaten() {
            silence = Duration::ZERO;
        }
    }
}

/// Each file is written whole or not at all, and helpers remove the target and its files.
fn give_up() -> ! {
    fatal_signals::restore_terminal();
    let problem = fault::problem();
    if let Some(problem) = &problem {
        // Not through the log, whose lock the lost thread may hold.
        let text = format!("error: {problem}\n");
        let _ = nix::unistd::write(io::stderr(), text.as_bytes());
    }
    // SAFETY: `_exit` has no preconditions.
    unsafe { libc::_exit(problem.is_some().into()) }
}
