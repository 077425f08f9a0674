//! From crashing inputs to distinct bugs.
//!
//! A [`ReplayTarget`] says how to run the target, and a [`Replayer`] runs it on one input under the
//! `tracer`. The faulting `stack` and the `crash_report` on stderr make a [`Fault`], whose signature
//! says which [`Bug`] it is. [`Live`] does the same during a campaign, through a helper process.

mod binary;
mod bugs;
mod class;
mod crash_report;
mod fault;
mod helper;
mod launch;
mod live;
mod ptrace;
mod replayer;
mod runtime;
mod signature;
mod stack;
mod symbols;
mod target;
mod tracer;

use std::path::Path;

pub use binary::debug_file;
pub use bugs::{Bug, Crashes, find_bugs};
pub use helper::serve;
pub use live::Live;
pub use replayer::{Replayer, Settings, replay_in_one_process};
pub use runtime::is_source as is_toolchain_source;
pub use symbols::{Frame, readable as readable_name};
pub use target::ReplayTarget;

use crate::store::read;
use crate::target::TargetSpec;

/// A shell command that replays one of the crashes under `output`.
pub fn replay_hint(target: &TargetSpec, output: &Path) -> Option<String> {
    let instances = read::instances(output).ok()?;
    let crash = instances.iter().flat_map(read::Instance::crashes).next()?;
    Some(
        ReplayTarget::new(target.clone(), None)
            .ok()?
            .replay_command(&crash),
    )
}
