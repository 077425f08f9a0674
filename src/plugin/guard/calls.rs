//! Which call of a library is in progress, for signal handlers and the watchdog to see.

use std::ptr;
use std::sync::atomic::{AtomicPtr, AtomicU64, Ordering};
use std::time::Duration;

static CURRENT: AtomicPtr<CallSite> = AtomicPtr::new(ptr::null_mut());
static COUNT: AtomicU64 = AtomicU64::new(0);

/// One function of one library.
pub struct CallSite {
    pub library: &'static str,
    pub function: &'static str,
    pub limit: Duration,
}

pub fn begin(site: &'static CallSite) {
    COUNT.store(count() + 1, Ordering::Relaxed);
    CURRENT.store(ptr::from_ref(site).cast_mut(), Ordering::Release);
}

pub fn end() {
    CURRENT.store(ptr::null_mut(), Ordering::Release);
}

pub fn current() -> Option<&'static CallSite> {
    // SAFETY: only `begin` stores a pointer, from a reference that lasts for good.
    unsafe { CURRENT.load(Ordering::Acquire).as_ref() }
}

/// The number of calls begun, which tells one long call from many short ones.
pub fn count() -> u64 {
    COUNT.load(Ordering::Relaxed)
}
