//! Requests from outside, as flags that any wait or loop can poll.

use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Context, Result};
use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, sigaction};

static STOP: AtomicBool = AtomicBool::new(false);
static SYNC: AtomicBool = AtomicBool::new(false);
static SKIP: AtomicBool = AtomicBool::new(false);

/// From now on SIGINT, SIGTERM and SIGHUP request a stop, SIGUSR1 a skip and SIGUSR2 a sync.
///
/// The handlers lack `SA_RESTART`, so a blocking call on the main thread fails with `EINTR`.
/// SIGPIPE needs nothing: Rust ignores it from the start.
pub fn install() -> Result<()> {
    set(Signal::SIGINT, SigHandler::Handler(on_signal))?;
    set(Signal::SIGTERM, SigHandler::Handler(on_signal))?;
    set(Signal::SIGUSR1, SigHandler::Handler(on_signal))?;
    set(Signal::SIGUSR2, SigHandler::Handler(on_signal))?;
    // A write past `ulimit -f` then fails like one to a full disk. Targets would inherit
    // an ignored signal, but not a handler.
    set(Signal::SIGXFSZ, SigHandler::Handler(on_signal))?;
    let under_nohup = matches!(
        set(Signal::SIGHUP, SigHandler::Handler(on_signal))?,
        SigHandler::SigIgn
    );
    if under_nohup {
        set(Signal::SIGHUP, SigHandler::SigIgn)?;
    }
    // A parent's blocked signals survive exec.
    let ours = [
        Signal::SIGINT,
        Signal::SIGTERM,
        Signal::SIGHUP,
        Signal::SIGUSR1,
        Signal::SIGUSR2,
    ];
    SigSet::from_iter(ours)
        .thread_unblock()
        .context("cannot unblock signals")
}

/// An ignored SIGCHLD survives exec, and then no child's exit status can be had.
pub fn make_children_waitable() {
    let _ = set(Signal::SIGCHLD, SigHandler::SigDfl);
}

/// Returns the handler that was replaced.
fn set(signal: Signal, handler: SigHandler) -> Result<SigHandler> {
    let action = SigAction::new(handler, SaFlags::empty(), SigSet::empty());
    // SAFETY: `on_signal` only stores to atomics, and the replaced handler is never called.
    let previous = unsafe { sigaction(signal, &action) };
    Ok(previous
        .with_context(|| format!("cannot handle {signal}"))?
        .handler())
}

extern "C" fn on_signal(signal: libc::c_int) {
    match signal {
        libc::SIGUSR1 => SKIP.store(true, Ordering::Relaxed),
        libc::SIGUSR2 => SYNC.store(true, Ordering::Relaxed),
        libc::SIGXFSZ => {}
        _ => request_stop(),
    }
}

pub fn request_stop() {
    STOP.store(true, Ordering::Relaxed);
}

/// Lets the last work of a campaign run; another signal stops that too.
pub fn clear_stop() {
    STOP.store(false, Ordering::Relaxed);
}

/// Asking also shows that the caller is not hung.
pub fn stop_requested() -> bool {
    crate::heartbeat::beat();
    STOP.load(Ordering::Relaxed)
}

/// Whether SIGUSR1 asked, since the last call, to abandon the current entry.
pub fn take_skip_request() -> bool {
    SKIP.load(Ordering::Relaxed) && SKIP.swap(false, Ordering::Relaxed)
}

/// Whether SIGUSR2 asked, since the last call, to look for other instances' finds at once.
pub fn take_sync_request() -> bool {
    SYNC.swap(false, Ordering::Relaxed)
}
