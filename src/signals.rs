//! Requests from outside, as flags that any wait or loop can poll.

use std::sync::atomic::{AtomicBool, Ordering};

static STOP: AtomicBool = AtomicBool::new(false);
static SKIP: AtomicBool = AtomicBool::new(false);

pub fn request_stop() {
    STOP.store(true, Ordering::Relaxed);
}

pub fn stop_requested() -> bool {
    STOP.load(Ordering::Relaxed)
}

/// Whether SIGUSR1 asked, since the last call, to abandon the current entry.
pub fn take_skip_request() -> bool {
    SKIP.swap(false, Ordering::Relaxed)
}
