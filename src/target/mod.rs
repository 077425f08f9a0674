//! Runs the target: spawning, handshake, input delivery, timeouts and the accelerator.
//!
//! From the top: the [`Executor`] picks an engine. The `plain` one runs an input at a time on a
//! `forkserver`, which a `rig` of shared memory, input file and environment starts.

mod accel;
mod affinity;
mod channel;
mod cmplog;
mod diagnosis;
mod environment;
mod executor;
mod forkserver;
mod handshake;
mod history;
mod ijon;
mod input;
mod launcher;
mod machine;
mod outcome;
mod plain;
mod process;
mod program;
mod rig;
mod sanitizers;
mod scratch;
mod segment;
mod sight;
mod spec;
mod transcript;

pub use affinity::{allowed_cores, bind_to_core, run_as_batch_work};
pub use environment::Environment;
pub use executor::Executor;
pub use input::InputFile;
pub use machine::note_machine;
pub use outcome::{Notable, Run, Verdict};
pub use plain::{TargetInfo, last_words};
pub use program::{Mark, Program};
pub use scratch::Scratch;
pub use sight::{Feature, Sight};
pub use spec::{InputSpec, Launcher, MemoryLimit, TargetSpec};
