//! Removes rfuzz's temporary files and half-made segments when it ends, even by SIGKILL.

use std::ffi::OsStr;
use std::hash::{BuildHasher, RandomState};
use std::io::{self, PipeReader, PipeWriter, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::time::Duration;

use nix::unistd::{Pid, getpid};

use super::helper::{Helper, close_all_but};

/// A dying target may still be creating files in a directory, so removal is tried again.
const REMOVAL_ATTEMPTS: u32 = 50;

/// One process serves all who hold it.
pub struct Janitor {
    segment_key: Mutex<libc::key_t>,
    // Fields drop in order: the pipe must close before the helper is waited for.
    orders: PipeWriter,
    _helper: Helper,
}

impl Janitor {
    pub fn shared() -> io::Result<Arc<Self>> {
        static CURRENT: Mutex<Weak<Janitor>> = Mutex::new(Weak::new());
        let mut current = CURRENT.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(janitor) = current.upgrade() {
            return Ok(janitor);
        }
        let janitor = Arc::new(Self::start()?);
        *current = Arc::downgrade(&janitor);
        Ok(janitor)
    }

    fn start() -> io::Result<Self> {
        let owner = getpid();
        let key = RandomState::new().hash_one(owner) as libc::key_t | 1;
        let (inbox, orders) = io::pipe()?;
        Ok(Self {
            segment_key: Mutex::new(key),
            orders,
            _helper: Helper::fork(c"target-janitor", move || tidy_up(inbox, key, owner))?,
        })
    }

    /// Call this before creating the directory, so that there is no moment when it could leak.
    pub fn remove_at_exit(&self, directory: &Path) {
        // Without a janitor the directory is still removed on every exit but by SIGKILL.
        let _ = (&self.orders).write_all(&[directory.as_os_str().as_bytes(), b"\0"].concat());
    }

    /// Lends the key under which the janitor looks for a segment that is not yet marked as removed.
    pub fn with_segment_key<T>(&self, create: impl FnOnce(libc::key_t) -> T) -> T {
        create(
            *self
                .segment_key
                .lock()
                .unwrap_or_else(PoisonError::into_inner),
        )
    }
}

fn tidy_up(mut inbox: PipeReader, key: libc::key_t, owner: Pid) {
    close_all_but(&[inbox.as_raw_fd()]);
    let mut orders = Vec::new();
    let _ = inbox.read_to_end(&mut orders);

    remove_segment(key, owner);
    // An order with no end was cut short, and would name some other directory.
    let whole = orders.split_inclusive(|&byte| byte == 0);
    for path in whole.filter_map(|order| order.strip_suffix(b"\0")) {
        for _ in 0..REMOVAL_ATTEMPTS {
            match std::fs::remove_dir_all(OsStr::from_bytes(path)) {
                Err(error) if error.kind() == io::ErrorKind::DirectoryNotEmpty => {
                    std::thread::sleep(Duration::from_millis(10));
                }
                _ => break,
            }
        }
    }
}

fn remove_segment(key: libc::key_t, owner: Pid) {
    // SAFETY: all zeros is a valid `shmid_ds`, and it outlives the call that fills it.
    unsafe {
        let id = libc::shmget(key, 0, 0);
        let mut facts: libc::shmid_ds = std::mem::zeroed();
        if libc::shmctl(id, libc::IPC_STAT, &raw mut facts) == 0 && facts.shm_cpid == owner.as_raw()
        {
            libc::shmctl(id, libc::IPC_RMID, std::ptr::null_mut());
        }
    }
}
