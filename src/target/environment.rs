//! The variables that the target starts with.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;

use super::program::{Mark, Program};
use super::sanitizers;
use super::spec::{Launcher, TargetSpec};

const WITHHELD_PREFIXES: [&str; 7] = [
    // Keys to an object store.
    "AWS_",
    // What an outer fuzzer or an earlier run may have left.
    "__AFL_",
    "___AFL_",
    "AFL_DUMP_MAP_SIZE",
    // The runtime would read its inputs from shared memory without saying so, and get none.
    "AFL_OLD_FORKSERVER",
    // AFL++ 5's runtime would report its runs through a futex that nobody waits on.
    "AFL_CHILD_SYNC_SHM",
    // It would still write the C11 word among the hit counts, but no longer say so.
    "AFL_NO_C11",
];

/// What `afl-qemu-trace` gets, unless the user says otherwise.
const QEMU_DEFAULTS: [(&str, &str); 3] = [
    // An instrumented library in the guest must leave the map and the forkserver to QEMU.
    ("AFL_DISABLE_LLVM_INSTRUMENTATION", "1"),
    // As with the other sanitizers, stacks and symbols are too slow.
    ("QASAN_MAX_CALL_STACK", "0"),
    ("QASAN_SYMBOLIZE", "0"),
];

#[derive(Clone)]
pub struct Environment(BTreeMap<OsString, OsString>);

impl Environment {
    /// All but what names shared memory.
    pub fn new(spec: &TargetSpec, program: &Program) -> Self {
        let inherited = spec.environment.iter().filter(|(name, _)| {
            let mut withheld = WITHHELD_PREFIXES.iter();
            !withheld.any(|prefix| name.as_bytes().starts_with(prefix.as_bytes()))
        });
        let mut environment = Self(inherited.chain(&spec.extra_environment).cloned().collect());

        for (name, options) in sanitizers::options(spec, program) {
            environment.set(name, options);
        }
        if spec.variable("LD_BIND_LAZY").is_none() {
            // Symbols are then resolved once, before the fork, rather than in every run.
            environment.set("LD_BIND_NOW", "1");
        }
        if let Some(directory) = &spec.instance_dir {
            environment.set("__AFL_OUT_DIR", directory);
        }
        if spec
            .variable("AFL_PRELOAD_DISCRIMINATE_FORKSERVER_PARENT")
            .is_some()
        {
            environment.set("AFL_FORKSERVER_PARENT", "1");
        }
        if is_persistent(spec, program) {
            environment.set("__AFL_PERSISTENT", "1");
        }
        if is_deferred(spec, program) {
            environment.set("__AFL_DEFER_FORKSRV", "1");
        }
        // A command of the user's own may itself rely on an instrumented runtime.
        if spec.launcher == Launcher::Qemu && !spec.is_set("AFL_QEMU_CUSTOM_BIN") {
            for (name, value) in QEMU_DEFAULTS {
                environment.0.entry(name.into()).or_insert(value.into());
            }
        }
        match (&spec.preload, spec.launcher) {
            // QEMU hands it to the guest, and must not load it itself.
            (Some(libraries), Launcher::Qemu) => environment.set("AFL_PRELOAD", libraries),
            (Some(libraries), _) => environment.preload(libraries),
            (None, _) => {}
        }
        environment
    }

    pub fn set(&mut self, name: impl Into<OsString>, value: impl Into<OsString>) {
        self.0.insert(name.into(), value.into());
    }

    /// Adds to the end of `LD_PRELOAD`.
    pub fn preload(&mut self, library: &OsStr) {
        let libraries = self.0.entry("LD_PRELOAD".into()).or_default();
        if !libraries.is_empty() {
            libraries.push(":");
        }
        libraries.push(library);
    }

    /// `LD_PRELOAD` comes last. A preloaded library may wipe its name in place, and sanitizers
    /// read `/proc/self/environ` only up to the first empty entry.
    pub fn into_pairs(mut self) -> Vec<(OsString, OsString)> {
        let preload = self.0.remove_entry(OsStr::new("LD_PRELOAD"));
        self.0.into_iter().chain(preload).collect()
    }
}

pub fn is_persistent(spec: &TargetSpec, program: &Program) -> bool {
    let wanted = spec.force_persistent || program.has(Mark::Persistent) || frida_loops(spec);
    wanted && !spec.execs_each_run()
}

pub fn is_deferred(spec: &TargetSpec, program: &Program) -> bool {
    let wanted = spec.force_deferred || program.has(Mark::Deferred) || frida_loops(spec);
    let is_refused = program.has(Mark::Harness) && spec.is_set("AFL_DRIVER_DONT_DEFER");
    wanted && !is_refused && !spec.execs_each_run()
}

fn frida_loops(spec: &TargetSpec) -> bool {
    spec.launcher == Launcher::Frida && spec.is_set("AFL_FRIDA_PERSISTENT_ADDR")
}
