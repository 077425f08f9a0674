//! What must still be done when a fatal signal ends the process.
//!
//! A signal has only one handler, so every such duty is carried out by the one here.

use std::ffi::{c_int, c_void};
use std::sync::{Once, OnceLock};

use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, raise, sigaction};

const FATAL_SIGNALS: [Signal; 8] = [
    Signal::SIGQUIT,
    Signal::SIGABRT,
    Signal::SIGSEGV,
    Signal::SIGBUS,
    Signal::SIGILL,
    Signal::SIGFPE,
    Signal::SIGTRAP,
    Signal::SIGSYS,
];

/// Indexed by [`Duty`].
static DUTIES: [OnceLock<fn(Signal)>; 2] = [const { OnceLock::new() }; 2];

pub enum Duty {
    /// Only for a signal that the process brought on itself. If this returns, the process dies.
    Recover,
    RestoreTerminal,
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
            if let Some(SigHandler::SigIgn) = set(signal, SigHandler::SigAction(on_fatal_signal)) {
                set(signal, SigHandler::SigIgn);
            }
        }
    });
}

/// For a process that is about to end without dropping its screen.
pub fn restore_terminal() {
    carry_out(Duty::RestoreTerminal, Signal::SIGABRT);
}

fn carry_out(duty: Duty, signal: Signal) {
    if let Some(action) = DUTIES[duty as usize].get() {
        action(signal);
    }
}

/// Returns the handler that was replaced.
fn set(signal: Signal, handler: SigHandler) -> Option<SigHandler> {
    let action = SigAction::new(handler, SaFlags::SA_ONSTACK, SigSet::empty());
    // SAFETY: `on_fatal_signal` is async-signal-safe if the duties are, which `assign` demands,
    // and the replaced handler is never called.
    let previous = unsafe { sigaction(signal, &action) };
    previous.ok().map(|previous| previous.handler())
}

extern "C" fn on_fatal_signal(number: c_int, info: *mut libc::siginfo_t, _: *mut c_void) {
    let Ok(signal) = Signal::try_from(number) else {
        return;
    };
    // SAFETY: the kernel passes a valid `info`, which names the sender unless its code is positive.
    let is_own = unsafe { (*info).si_code > 0 || (*info).si_pid() == libc::getpid() };
    if is_own && signal != Signal::SIGQUIT {
        carry_out(Duty::Recover, signal);
    }
    set(signal, SigHandler::SigDfl);
    carry_out(Duty::RestoreTerminal, signal);
    let _ = raise(signal);
}
