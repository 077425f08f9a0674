//! A forked copy of rfuzz that runs one function, deaf to signals.

use std::ffi::CStr;
use std::fs::File;
use std::io;
use std::os::fd::RawFd;
use std::os::unix::fs::FileExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::{Duration, Instant};

use nix::sys::signal::{SigSet, SigmaskHow};
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::{ForkResult, Pid, fork};

use super::procfs;

/// Short enough for rfuzz to stop within a second. A slower helper finishes by itself.
const EXIT_PATIENCE: Duration = Duration::from_millis(400);

/// Dropping it waits for the function to return.
pub struct Helper(Pid);

impl Helper {
    /// `work` may allocate, but must take no lock that another thread could hold, so cannot log.
    pub fn fork(name: &CStr, work: impl FnOnce()) -> io::Result<Self> {
        let mask = SigSet::all().thread_swap_mask(SigmaskHow::SIG_SETMASK)?;
        // SAFETY: the child takes no lock but the allocator's, which glibc and musl both keep
        // usable across `fork`, and it never returns into the parent's code.
        let forked = unsafe { fork() }.map(|side| match side {
            ForkResult::Parent { child } => Self(child),
            ForkResult::Child => {
                rename(name);
                // A signal to rfuzz's process group must not reach it either.
                let _ = nix::unistd::setpgid(Pid::from_raw(0), Pid::from_raw(0));
                let _ = catch_unwind(AssertUnwindSafe(work));
                exit(0)
            }
        });
        mask.thread_set_mask()?;
        Ok(forked?)
    }

    pub fn pid(&self) -> Pid {
        self.0
    }
}

impl Drop for Helper {
    fn drop(&mut self) {
        let started = Instant::now();
        while waitpid(self.0, Some(WaitPidFlag::WNOHANG)) == Ok(WaitStatus::StillAlive)
            && started.elapsed() < EXIT_PATIENCE
        {
            std::thread::sleep(started.elapsed() / 4 + Duration::from_micros(100));
        }
    }
}

/// Takes a new name and command line. Under rfuzz's own, a helper would pass for another instance,
/// and `pkill -9 -f rfuzz` would kill it before it has tidied up.
fn rename(name: &CStr) {
    let _ = nix::sys::prctl::set_name(name);
    if let Some(arguments) = procfs::own_argument_addresses()
        && let Ok(memory) = File::options().write(true).open("/proc/self/mem")
    {
        let mut line = name.to_bytes().to_vec();
        // The kernel reads on into the environment unless the last byte stays zero.
        line.resize(arguments.len().saturating_sub(1), 0);
        let _ = memory.write_all_at(&line, arguments.start as u64);
    }
}

/// Ends a forked copy without running rfuzz's exit handlers or flushing its buffers again.
pub fn exit(code: i32) -> ! {
    // SAFETY: `_exit` has no preconditions.
    unsafe { libc::_exit(code) }
}

/// Lets go of rfuzz's descriptors: its locks, its terminal and the lifelines of other helpers.
///
/// For forked copies only, which never use or drop the owners of those descriptors again.
pub fn close_all_but(kept: &[RawFd]) {
    for fd in open_descriptors() {
        if !kept.contains(&fd) {
            // SAFETY: nothing in this process uses the descriptor again.
            unsafe { libc::close(fd) };
        }
    }
}

fn open_descriptors() -> Vec<RawFd> {
    const USUAL_LIMIT: RawFd = 1024;
    match std::fs::read_dir("/proc/self/fd") {
        Ok(listing) => listing
            .filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok())
            .collect(),
        Err(_) => (0..USUAL_LIMIT).collect(),
    }
}
