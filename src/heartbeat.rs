//! Shows other threads that the campaign's thread is not hung.
//!
//! Every loop and every wait of that thread looks for a request to stop, and each look is a beat.
//! So the beats go on through a run or a handshake of any length.

use std::cell::Cell;
use std::sync::atomic::{AtomicU64, Ordering};

static BEATS: AtomicU64 = AtomicU64::new(0);

thread_local! {
    static IS_WATCHED: Cell<bool> = const { Cell::new(false) };
}

/// Does nothing on a thread that no [`Heartbeat`] watches.
#[inline]
pub fn beat() {
    if IS_WATCHED.get() {
        beat_by_proxy();
    }
}

/// For a thread that enforces a deadline on what the watched thread is doing.
#[inline]
pub fn beat_by_proxy() {
    // Only a change matters, so a lost update does no harm and a locked addition is not needed.
    BEATS.store(BEATS.load(Ordering::Relaxed) + 1, Ordering::Relaxed);
}

pub struct Heartbeat {
    seen: u64,
}

impl Heartbeat {
    pub fn of_this_thread() -> Self {
        IS_WATCHED.set(true);
        Self { seen: 0 }
    }

    /// Whether there was a beat since the last call.
    pub fn has_beaten(&mut self) -> bool {
        let beats = BEATS.load(Ordering::Relaxed);
        std::mem::replace(&mut self.seen, beats) != beats
    }
}
