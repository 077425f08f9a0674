//! System V shared memory, private to the user, which vanishes with its last process.

use std::io;
use std::ptr::NonNull;

use anyhow::Result;
use nix::errno::Errno;

use super::process::Janitor;
use crate::problem::Problem;
use crate::shared_bytes::SharedBytes;

/// Starts as zeros. Pages that are never touched cost nothing.
///
/// The target can write to it at any time, so nothing read from it may be trusted.
pub struct Segment {
    id: i32,
    start: NonNull<u8>,
    len: usize,
}

// SAFETY: the mapping belongs to the process, not to a thread.
unsafe impl Send for Segment {}

impl Segment {
    /// `user` is the target's, when that is not rfuzz's.
    pub fn new(len: usize, user: Option<u32>) -> Result<Self> {
        Self::create(len, user).map_err(|error| {
            Problem::new(format!("cannot get {len} bytes of shared memory: {error}"))
                .cure(
                    "compare `ipcs -mu` with `ipcs -ml`, and raise kernel.shmmni, shmmax or shmall",
                )
                .into()
        })
    }

    fn create(len: usize, user: Option<u32>) -> io::Result<Self> {
        let segment =
            Janitor::shared()?.with_segment_key(|key| match Self::attach_new(key, len) {
                Err(Errno::EEXIST) => Self::attach_new(libc::IPC_PRIVATE, len),
                other => other,
            })?;
        if let Some(user) = user {
            segment.give_to(user)?;
        }
        Ok(segment)
    }

    /// Marks the segment as removed at once, which frees the key. Linux still lets others attach it.
    fn attach_new(key: libc::key_t, len: usize) -> nix::Result<Self> {
        let flags = libc::IPC_CREAT | libc::IPC_EXCL | libc::SHM_NORESERVE | 0o600;
        // SAFETY: the kernel picks the address, and the advice covers only the new mapping.
        unsafe {
            let id = Errno::result(libc::shmget(key, len, flags))?;
            let attached = Errno::result(libc::shmat(id, std::ptr::null(), 0));
            libc::shmctl(id, libc::IPC_RMID, std::ptr::null_mut());
            let start = NonNull::new(attached?.cast()).ok_or(Errno::EFAULT)?;
            // Otherwise each helper that rfuzz forks would keep the memory alive.
            libc::madvise(attached?, len, libc::MADV_DONTFORK);
            Ok(Self { id, start, len })
        }
    }

    fn give_to(&self, user: u32) -> nix::Result<()> {
        // SAFETY: all zeros is a valid `shmid_ds`, and it outlives both calls.
        unsafe {
            let mut facts: libc::shmid_ds = std::mem::zeroed();
            Errno::result(libc::shmctl(self.id, libc::IPC_STAT, &raw mut facts))?;
            facts.shm_perm.uid = user;
            Errno::result(libc::shmctl(self.id, libc::IPC_SET, &raw mut facts)).map(drop)
        }
    }

    pub fn id(&self) -> i32 {
        self.id
    }

    #[inline]
    pub fn bytes(&self) -> SharedBytes<'_> {
        // SAFETY: the mapping is `len` bytes long, lives as long as `self`, and is reached only so.
        unsafe { SharedBytes::new(self.start, self.len) }
    }
}

impl Drop for Segment {
    fn drop(&mut self) {
        // SAFETY: `shmat` returned this address, and no borrow of the bytes is left.
        unsafe { libc::shmdt(self.start.as_ptr().cast()) };
    }
}
