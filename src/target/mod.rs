//! Runs the target: spawning, handshake, input delivery, timeouts and the accelerator.
//!
//! The [`Executor`] runs inputs through the accelerator where it can. Otherwise the
//! `forkserver_executor` runs one at a time on a `forkserver`, which the `spawner` starts.

mod accel;
mod affinity;
mod cgroup;
mod channel;
mod cmplog;
mod confinement;
mod crash_sites;
mod diagnosis;
mod environment;
mod executor;
mod fault_watch;
mod fork_sample;
mod forkserver;
mod forkserver_executor;
mod handshake;
mod history;
mod info;
mod input;
mod inspector;
mod launcher;
mod machine;
mod observation;
mod outcome;
mod process;
mod program;
mod refusal_effect;
mod refusals;
mod sanitizers;
mod scratch;
mod segment;
mod spawner;
mod spec;
mod transcript;

pub use affinity::{Affinity, allowed_cores, bind_to_core, move_to_better_core, run_as_batch_work};
pub use cgroup::Cgroup;
pub use confinement::{Sandbox, check_kernel, note_confinement};
pub use crash_sites::CrashSites;
pub use environment::Environment;
pub use executor::Executor;
pub use info::TargetInfo;
pub use input::InputFile;
pub use inspector::{Inspection, Inspector};
pub use machine::note_machine;
pub use observation::{Feature, Observation};
pub use outcome::{CrashKind, Notable, Run, Verdict};
pub use process::procfs;
pub use program::{Mark, Program};
pub use refusal_effect::RefusalEffect;
pub use scratch::Scratch;
pub use spec::{Confinement, InputSpec, Launcher, MemoryLimit, TargetSpec};
