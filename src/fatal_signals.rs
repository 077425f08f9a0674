//! What must still be done when a fatal signal ends the process.
//!
//! A signal has only one handler, so every such duty is carried out by the one here.

use std::sync::{Once, OnceLock};

use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, raise, sigaction};

const FATAL_SIGNALS: [Signal; 6] = [
    Signal::SIGQUIT,
    Signal::SIGABRT,
    Signal::SIGSEGV,
    Signal::SIGBUS,
    Signal::SIGILL,
    Signal::SIGFPE,
];

/// Indexed by [`Duty`].
static DUTIES: [OnceLock<fn(Signal)>; 2] = [const { OnceLock::new() }; 2];

/// In the order in which they are done: what is printed on the screen vanishes with it.
pub enum Duty {
    RestoreTerminal,
    NameCulprit,
}

/// Only the first call takes the signals over, so a handler that a library sets later stays.
///
/// # Safety
///
/// `action` must be async-signal-safe.
pub unsafe fn assign(duty: Duty, action: fn(Signal)) {
    static HANDLERS: Once = Once::new();
    let _ = DUTIES[duty as usize].set(action);
    HANDLERS.call_once(|| {
        for signal in FATAL_SIGNALS {
            // A shell starts its background jobs with SIGQUIT ignored.
            if let Some(SigHandler::SigIgn) = set(signal, SigHandler::Handler(on_fatal_signal)) {
                set(signal, SigHandler::SigIgn);
            }
        }
    });
}

/// Returns the handler that was replaced.
fn set(signal: Signal, handler: SigHandler) -> Option<SigHandler> {
    let action = SigAction::new(handler, SaFlags::SA_ONSTACK, SigSet::empty());
    // SAFETY: `on_fatal_signal` is async-signal-safe if the duties are, which `assign` demands,
    // and the replaced handler is never called.
    let previous = unsafe { sigaction(signal, &action) };
    previous.ok().map(|previous| previous.handler())
}

extern "C" fn on_fatal_signal(number: libc::c_int) {
    let Ok(signal) = Signal::try_from(number) else {
        return;
    };
    set(signal, SigHandler::SigDfl);
    for action in DUTIES.iter().filter_map(OnceLock::get) {
        action(signal);
    }
    let _ = raise(signal);
}
