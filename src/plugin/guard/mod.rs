//! Turns a crash, a hang or an `exit` in a mutator library into an error of the call.
//!
//! A library runs on the campaign's thread, since any other place would cost each call two context
//! switches. A signal handler jumps out of a failed call, and no library is called again.

mod allocator;
mod calls;
mod fault;
mod watchdog;

use std::ffi::{c_int, c_void};
use std::sync::OnceLock;

use anyhow::{Context, Result};
use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, sigaction};
use nix::unistd::{Pid, getpid, gettid, pause};

pub use calls::CallSite;

use crate::fatal_signals::{self, Duty};
use fault::MutatorFault;
use watchdog::INTERRUPT;

/// The process and the thread that call libraries. A forked child inherits the handlers too.
static CALLER: OnceLock<(Pid, Pid)> = OnceLock::new();

unsafe extern "C" {
    fn rfuzz_escapable_call(
        function: extern "C-unwind" fn(*mut c_void),
        argument: *mut c_void,
    ) -> c_int;
    fn rfuzz_escape();
}

/// To be called before any library is loaded, on the thread that will call them.
pub fn install(libraries: String) -> Result<()> {
    if CALLER.set((getpid(), gettid())).is_err() {
        return Ok(());
    }
    fault::name_libraries(libraries);
    let handler = SigHandler::Handler(on_interrupt);
    let action = SigAction::new(handler, SaFlags::SA_ONSTACK, SigSet::empty());
    // SAFETY: the handlers use only atomics and async-signal-safe calls.
    unsafe {
        fatal_signals::assign(Duty::Recover, on_crash);
        sigaction(INTERRUPT, &action)?;
        libc::atexit(on_exit);
    }
    SigSet::from(INTERRUPT).thread_unblock()?;
    watchdog::start(gettid()).context("cannot start a thread to watch the custom mutator")
}

/// Runs `work`, unless a library has failed before. None if it was not run, or did not finish.
///
/// # Safety
///
/// `work` may be left at any point, so it must hold no lock and nothing that must be dropped.
pub unsafe fn call<T>(site: &'static CallSite, mut work: impl FnMut() -> T) -> Option<T> {
    extern "C-unwind" fn run(closure: *mut c_void) {
        // SAFETY: `call` passes a pointer to its own variable of this type.
        unsafe { (*closure.cast::<&mut dyn FnMut()>())() }
    }
    if fault::first().is_some() {
        return None;
    }
    let mut result = None;
    let mut closure: &mut dyn FnMut() = &mut || result = Some(work());
    calls::begin(site);
    // SAFETY: the closure outlives the call, and the caller allows for a jump out of it.
    let has_escaped = unsafe { rfuzz_escapable_call(run, (&raw mut closure).cast()) } != 0;
    calls::end();
    if has_escaped {
        // The handler's own signal is still blocked, as may be any that the library blocked.
        let _ = SigSet::all().thread_unblock();
        return None;
    }
    result
}

/// Fails if a library has.
pub fn check() -> Result<()> {
    fault::problem().map_or(Ok(()), |problem| Err(problem.into()))
}

/// None in a forked child, whose end is its own affair.
fn is_calling_thread() -> Option<bool> {
    let &(process, thread) = CALLER.get()?;
    (process == getpid()).then(|| thread == gettid())
}

fn escape() {
    // SAFETY: whoever began the call has allowed for this.
    unsafe { rfuzz_escape() }
}

extern "C" fn on_interrupt(_: c_int) {
    if fault::first().is_some() {
        escape();
    }
}

fn on_crash(signal: Signal) {
    if let Some(is_caller) = is_calling_thread() {
        fail(MutatorFault::Crash(signal), is_caller);
    }
}

extern "C" fn on_exit() {
    match is_calling_thread() {
        Some(true) if calls::current().is_none() => {}
        Some(is_caller) => fail(MutatorFault::Exit, is_caller),
        None => {}
    }
}

/// A thread with no call to leave sleeps for good, and the watchdog takes over.
fn fail(fault: MutatorFault, is_caller: bool) -> ! {
    fault::record(fault, calls::current().filter(|_| is_caller));
    if is_caller {
        escape();
        watchdog::note_caller_lost();
    }
    loop {
        pause();
    }
}
