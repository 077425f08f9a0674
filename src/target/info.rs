//! What is known of a target once its forkserver has greeted.

use std::path::PathBuf;
use std::time::Duration;

use super::environment::{is_deferred, is_persistent};
use super::process::procfs;
use super::program::Mark;
use super::spawner::{Connection, Spawner};
use super::spec::Launcher;
use crate::feedback::{C11_OPTION, MAX_FEEDBACKS, MapLayout};

#[derive(Clone, Debug)]
pub struct TargetInfo {
    pub path: PathBuf,
    /// The length of every trace: a multiple of 64.
    pub map_len: usize,
    pub layout: MapLayout,
    /// AFL's words, such as `persistent` and `shmem_testcase`.
    pub modes: Vec<String>,
    pub auto_dictionary: Vec<Vec<u8>>,
    pub has_builtin_compare_log: bool,
    pub logs_allocation_sizes: bool,
    pub has_harness_mutator: bool,
    pub may_load_libraries: bool,
    pub is_harness: bool,
    pub is_deferred: bool,
    pub is_persistent: bool,
    /// The forkserver's threads beyond the one that forks. No run has them.
    pub lost_threads: u32,
    /// Up to its greeting.
    pub start_time: Duration,
    pub restarts: u32,
}

impl TargetInfo {
    pub(super) fn new(spawner: &Spawner, connection: &Connection, start_time: Duration) -> Self {
        let (spec, program, hello) = (&spawner.spec, &spawner.program, &connection.hello);
        let mut layout = MapLayout::new(MAX_FEEDBACKS, connection.map_size, hello.options);
        layout.min_trace_len = spec.min_trace_len;
        if spec.is_set("AFL_NO_C11") {
            layout.ignored = hello.options & C11_OPTION;
        }
        let modes = [
            ("qemu", spec.launcher == Launcher::Qemu),
            ("frida", spec.launcher == Launcher::Frida),
            ("unicorn", spec.launcher == Launcher::Unicorn),
            ("non_instrumented", spec.uninstrumented),
            ("no_fsrv", spec.no_forkserver),
            ("persistent", is_persistent(spec, program)),
            ("shmem_testcase", hello.shared_input),
            ("deferred", is_deferred(spec, program)),
        ];
        Self {
            path: program.path.clone(),
            map_len: layout.trace_len(),
            layout,
            modes: modes
                .into_iter()
                .filter(|&(_, holds)| holds)
                .map(|(word, _)| word.into())
                .collect(),
            auto_dictionary: hello.dictionary.clone(),
            has_builtin_compare_log: program.has(Mark::BuiltinCompareLog),
            logs_allocation_sizes: hello.logs_allocation_sizes(),
            has_harness_mutator: program.has(Mark::HarnessMutator),
            is_persistent: is_persistent(spec, program),
            is_harness: program.has(Mark::Harness),
            is_deferred: is_deferred(spec, program),
            may_load_libraries: program.has(Mark::Dlopen),
            lost_threads: procfs::Status::of(connection.server.pid())
                .and_then(|status| status.number("Threads"))
                .map_or(0, |threads: u32| threads.saturating_sub(1)),
            start_time,
            restarts: 0,
        }
    }
}
