//! One-line notes on settings of the machine that slow fuzzing down.
//!
//! No note names the file that it read: some wrappers of afl-fuzz stop when they see those paths.

use std::fs::read_to_string;

use nix::sys::resource::{Resource, getrlimit};

use super::cgroup::Cgroup;
use super::spec::TargetSpec;
use crate::log;

/// `core` is the one that rfuzz is bound to.
pub fn note_machine(spec: &TargetSpec, core: Option<usize>) {
    if spec
        .variable("AFL_I_DONT_CARE_ABOUT_MISSING_CRASHES")
        .is_none()
        && handler_gets_dumps(spec)
    {
        log::info(
            "a system handler receives each crash's core dump, so a crash can pass for a timeout",
        );
    }
    if !spec.is_set("AFL_SKIP_CPUFREQ")
        && let Some(governor) = slow_governor(core.unwrap_or(0))
    {
        log::info(format!(
            "the CPU governor is {governor}; `performance` may be faster"
        ));
    }
    if let Some(cores) = Cgroup::own().cores.filter(|&cores| cores < 1.0) {
        log::info(format!(
            "the cgroup's CPU quota is {cores:.2} of a core, so fuzzing is that much slower"
        ));
    }
}

/// A core limit of 1 keeps dumps from a pipe, but not from a socket.
fn handler_gets_dumps(spec: &TargetSpec) -> bool {
    let can_limit = getrlimit(Resource::RLIMIT_CORE).is_ok_and(|(_, hard)| hard > 0);
    match read_to_string("/proc/sys/kernel/core_pattern")
        .unwrap_or_default()
        .chars()
        .next()
    {
        Some('|') => spec.allow_cores || !can_limit,
        Some('@') => true,
        _ => false,
    }
}

fn slow_governor(core: usize) -> Option<String> {
    let setting = |name| {
        read_to_string(format!(
            "/sys/devices/system/cpu/cpu{core}/cpufreq/scaling_{name}"
        ))
        .ok()
    };
    let governor = setting("governor")?.trim().to_owned();
    (governor != "performance" && setting("min_freq") != setting("max_freq")).then_some(governor)
}
