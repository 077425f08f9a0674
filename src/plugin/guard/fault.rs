//! The first failure of a mutator library, and the error that describes it.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use nix::sys::signal::Signal;

use super::allocator;
use super::calls::CallSite;
use crate::problem::Problem;

static FIRST: OnceLock<(MutatorFault, Option<&'static CallSite>)> = OnceLock::new();
static LIBRARIES: OnceLock<String> = OnceLock::new();

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum MutatorFault {
    Crash(Signal),
    Exit,
    /// A call was given up after this long.
    Hang(Duration),
    /// The stop cut short a call of a mutator that is known to be slow, which is no error.
    CutShort,
}

/// For a fault outside any call, which can be pinned on no single one.
pub fn name_libraries(names: String) {
    let _ = LIBRARIES.set(names);
}

/// Async-signal-safe: only one caller ever sets the cell, so none waits for it.
pub fn record(fault: MutatorFault, site: Option<&'static CallSite>) {
    static IS_TAKEN: AtomicBool = AtomicBool::new(false);
    if !IS_TAKEN.swap(true, Ordering::Relaxed) {
        allocator::avoid_malloc();
        let _ = FIRST.set((fault, site));
    }
}

pub fn first() -> Option<(MutatorFault, Option<&'static CallSite>)> {
    FIRST.get().copied()
}

pub fn problem() -> Option<Problem> {
    let (fault, site) = first()?;
    let (library, place) = match site {
        Some(site) => (site.library, format!("in {}", site.function)),
        None => (LIBRARIES.get()?.as_str(), "outside its hooks".to_owned()),
    };
    let problem = |what: String| Problem::new(format!("the custom mutator {library} {what}"));
    Some(match fault {
        MutatorFault::Crash(signal) if site.is_none() => {
            problem(format!("seems to have crashed {place} ({signal})"))
                .evidence("a thread of its own crashed, or rfuzz did on memory that it damaged")
                .cure("test it under gdb or ASan; if rfuzz also crashes without it, report that")
        }
        MutatorFault::Crash(signal) => problem(format!("crashed {place} ({signal})")).cure(
            "a mutator that reads afl-fuzz's internal state (afl_state_t) cannot work with rfuzz; \
             debug any other under gdb, then resume with -i -",
        ),
        MutatorFault::Exit => problem(format!("called exit {place}"))
            .cure("mend what it complained of, then resume with -i -"),
        MutatorFault::Hang(time) => problem(format!("hung {place}"))
            .evidence(format!(
                "the call was given up after {:.1} s",
                time.as_secs_f64()
            ))
            .cure("if it is only slow, raise RFUZZ_MUTATOR_TIMEOUT (in ms); resume with -i -"),
        MutatorFault::CutShort => return None,
    })
}
