//! From crashing inputs to distinct bugs.
//!
//! A [`ReplayTarget`] says how to run the target, and a [`Replayer`] runs it on one input under the
//! `tracer`. The faulting `stack` and the reports on stderr are the `evidence`, in which the
//! `stack_reader` finds the frame at fault by the target's `code`. That makes a `Fault`, whose
//! signature says which [`Bug`] it is. [`Live`] does the same during a campaign, in a helper process.

mod binary;
mod bugs;
mod class;
mod code;
mod command;
mod crash_report;
mod evidence;
mod fault;
mod frame;
mod helper;
mod launch;
mod live;
mod process_tree;
mod refusals;
mod replayer;
mod runtime;
mod sanitizer_report;
mod settings;
mod signature;
mod stack;
mod stack_reader;
mod symbols;
mod target;
mod tracer;
mod watch;

use std::path::Path;

pub use binary::debug_file;
pub use bugs::{Bug, Crashes, find_bugs};
pub use frame::Frame;
pub use helper::serve;
pub use live::Live;
pub use replayer::{Replayer, instance_of, replay_in_one_process};
pub use runtime::is_source as is_toolchain_source;
pub use settings::{CRASHED, DEFAULT_TIMEOUT_MS, Settings};
pub use symbols::readable as readable_name;
pub use target::ReplayTarget;

use crate::store::read;
use crate::target::TargetSpec;

/// A shell command that replays one of the crashes under `output`.
pub fn replay_hint(target: &TargetSpec, output: &Path) -> Option<String> {
    let instances = read::instances(output).ok()?;
    let crash = instances.iter().flat_map(read::Instance::crashes).next()?;
    let target = ReplayTarget::new(target.clone(), None).ok()?;
    // Nothing has been replayed, so only `--trace` is sure to find what such a crash needs.
    let is_marked = ["+hidden", "+oom"]
        .iter()
        .any(|it| replayer::is_marked(&crash, it));
    let is_plain = !is_marked && !target.is_script() && read::history_dir(&crash).is_none();
    // A shell would run the target unconfined.
    Some(if is_plain && !target.spec.confinement.is_on() {
        command::direct(&target, &crash, None)
    } else {
        command::through_rfuzz(&target, "--trace", &crash, Settings::default())
    })
}
