//! Says so when a mutator library crashes rfuzz, which would otherwise die without a word.

use std::cell::Cell;
use std::sync::OnceLock;

use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, raise, sigaction};

const FAULTS: [Signal; 5] = [
    Signal::SIGSEGV,
    Signal::SIGBUS,
    Signal::SIGILL,
    Signal::SIGFPE,
    Signal::SIGABRT,
];

static EARLIER_HANDLERS: OnceLock<[Option<SigAction>; FAULTS.len()]> = OnceLock::new();

thread_local! {
    /// The library that this thread is in, and the function of it.
    static CULPRIT: Cell<Option<(&'static str, &'static str)>> = const { Cell::new(None) };
}

/// Runs `call`, and names the library and its function if that crashes.
pub fn during<T>(library: &'static str, function: &'static str, call: impl FnOnce() -> T) -> T {
    EARLIER_HANDLERS.get_or_init(|| {
        let handler = SigHandler::Handler(on_fault);
        let action = SigAction::new(handler, SaFlags::SA_ONSTACK, SigSet::empty());
        // SAFETY: `on_fault` reads plain data and makes only async-signal-safe calls.
        FAULTS.map(|signal| unsafe { sigaction(signal, &action) }.ok())
    });
    CULPRIT.set(Some((library, function)));
    let result = call();
    CULPRIT.set(None);
    result
}

/// Explains, then lets the signal take the course that it would have taken.
extern "C" fn on_fault(number: libc::c_int) {
    if let Some((library, function)) = CULPRIT.get() {
        let advice = "\n  try: a mutator that reads afl-fuzz's internal state (afl_state_t) cannot \
                      work with rfuzz; debug any other under gdb\n";
        let parts = [
            "error: the custom mutator ",
            library,
            " crashed in ",
            function,
            advice,
        ];
        for part in parts {
            let _ = nix::unistd::write(std::io::stderr(), part.as_bytes());
        }
    }
    let default = SigAction::new(SigHandler::SigDfl, SaFlags::empty(), SigSet::empty());
    let Some(index) = FAULTS
        .iter()
        .position(|&fault| fault as libc::c_int == number)
    else {
        return;
    };
    let earlier = EARLIER_HANDLERS.get().and_then(|handlers| handlers[index]);
    // SAFETY: this puts back the handler that was there before ours.
    let _ = unsafe { sigaction(FAULTS[index], &earlier.unwrap_or(default)) };
    let _ = raise(FAULTS[index]);
}
