//! Says so when a mutator library crashes rfuzz, which would otherwise die without a word.

use std::cell::Cell;

use nix::sys::signal::Signal;

use crate::fatal_signals::{self, Duty};

thread_local! {
    /// The library that this thread is in, and the function of it.
    static CULPRIT: Cell<Option<(&'static str, &'static str)>> = const { Cell::new(None) };
}

/// To be called before any library is loaded.
pub fn watch() {
    // SAFETY: `name_culprit` reads plain data and calls only `write`.
    unsafe { fatal_signals::assign(Duty::NameCulprit, name_culprit) };
}

/// Runs `call`, and names the library and its function if that crashes.
pub fn during<T>(library: &'static str, function: &'static str, call: impl FnOnce() -> T) -> T {
    CULPRIT.set(Some((library, function)));
    let result = call();
    CULPRIT.set(None);
    result
}

fn name_culprit(signal: Signal) {
    let Some((library, function)) = CULPRIT.get().filter(|_| signal != Signal::SIGQUIT) else {
        return;
    };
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
