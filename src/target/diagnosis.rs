//! Explains why a target did not start: what happened, its last output and the likely cure.

use std::path::Path;
use std::time::Duration;

use nix::errno::Errno;
use nix::sys::signal::Signal;

use super::channel::Silence;
use super::handshake::Failure;
use super::program::{Mark, Program, architecture_of};
use super::spec::{Launcher, TargetSpec};
use super::transcript::last_lines;
use crate::problem::Problem;

/// The code with which AFL's runtimes refuse a map that is too small.
pub const MAP_TOO_SMALL: u32 = 1;

pub struct Postmortem<'a> {
    pub spec: &'a TargetSpec,
    pub program: &'a Program,
    pub failure: &'a Failure,
    /// The `waitpid` status, if it ended.
    pub status: Option<i32>,
    pub waited: Duration,
    pub stderr: &'a str,
}

impl Postmortem<'_> {
    pub fn explain(&self) -> Problem {
        let last = last_lines(self.stderr);
        Problem::new(self.what()).quoting(&last).cure(self.cure())
    }

    /// Wrappers of afl-fuzz look for "target binary crashed" and "target binary terminated".
    fn what(&self) -> String {
        let name = self.spec.program.display();
        let early = "before its forkserver answered";
        match (self.failure, self.status) {
            (Failure::Exec(errno), _) => {
                format!("cannot execute {name}: {}", Errno::from_raw(*errno).desc())
            }
            (Failure::Refused(code), _) => format!(
                "the runtime in {name} gave up: {} (error {code})",
                refusal(*code)
            ),
            (Failure::UnknownVersion(version), _) => {
                format!(
                    "{name} speaks version {version} of the forkserver protocol, and rfuzz knows version 1"
                )
            }
            (Failure::UnknownOptions(bits), _) => {
                format!("{name} asks for forkserver options that rfuzz does not know: {bits:#x}")
            }
            (Failure::Nonsense(word, place), _) => {
                format!("the forkserver of {name} sent {word:#010x} as {place}")
            }
            (Failure::Silence(Silence::StopRequested), _) => {
                format!("stopped while {name} was starting")
            }
            (Failure::Silence(_), Some(status)) if libc::WIFSIGNALED(status) => {
                let signal = libc::WTERMSIG(status);
                let label = Signal::try_from(signal).map_or("real-time", Signal::as_str);
                format!(
                    "the target binary crashed: {name} died of signal {signal} ({label}) {early}"
                )
            }
            (Failure::Silence(_), Some(status)) => {
                let code = libc::WEXITSTATUS(status);
                format!("the target binary terminated: {name} exited with status {code} {early}")
            }
            (Failure::Silence(Silence::Closed), None) => {
                format!("{name} closed its descriptors {early}")
            }
            (Failure::Silence(Silence::Expired), None) => {
                format!(
                    "the forkserver of {name} did not answer within {} ms",
                    self.waited.as_millis()
                )
            }
        }
    }

    fn cure(&self) -> String {
        let says = |words: &str| self.stderr.contains(words);
        let limit_mb = self.spec.memory_limit.map(|bytes| bytes >> 20);
        let is_short_of_memory = ["failed to map segment", "annot allocate", "out of memory"]
            .into_iter()
            .any(says);
        match (self.failure, limit_mb) {
            (Failure::Exec(errno), _) => self.exec_cure(Errno::from_raw(*errno)),
            (Failure::UnknownVersion(_) | Failure::UnknownOptions(_) | Failure::Nonsense(..), _) => {
                "rebuild it with `rfuzz cc` or AFL++ 4.00 to 5.03, and keep it off descriptors 198 and 199".into()
            }
            (Failure::Refused(MAP_TOO_SMALL), _) => "set AFL_MAP_SIZE to the size that it needs".into(),
            (_, Some(_)) if self.program.has_shadow_memory() => {
                "use -m none: a sanitizer reserves more address space than any memory limit allows".into()
            }
            _ if (says("error while loading shared libraries") || says("symbol lookup error")) && !is_short_of_memory => {
                "a library is missing or too old: set LD_LIBRARY_PATH, or link the target statically".into()
            }
            (_, Some(limit)) => format!("the memory limit of {limit} MB may be too low: raise it, or use -m none"),
            _ if says("ASan runtime does not come first") => "put the ASan runtime first in AFL_PRELOAD".into(),
            (Failure::Refused(_), _) => "share rfuzz's user and IPC namespace with it, and build it without AFL_LLVM_MAP_ADDR".into(),
            _ => self.silence_cure().into(),
        }
    }

    fn exec_cure(&self, errno: Errno) -> String {
        let host = architecture_of(Path::new("/proc/self/exe"));
        match (errno, self.program.architecture()) {
            (Errno::ENOEXEC, Some(other)) if Some(other) != host => {
                let (other, host) = (format!("{other:?}").to_lowercase(), std::env::consts::ARCH);
                format!(
                    "wrong architecture: it is built for {other}, and this machine is {host}; rebuild it, or use -Q"
                )
            }
            (Errno::ENOENT, _) => {
                "install the loader or interpreter that it names, which `file` shows".into()
            }
            (Errno::EPERM, _) => "run as root to use AFL_FORKSRV_UID or AFL_FORKSRV_GID".into(),
            (Errno::ETXTBSY, _) => "wait for its build to finish".into(),
            _ => "check that it runs from a shell".into(),
        }
    }

    fn silence_cure(&self) -> &'static str {
        let crashed = self.status.is_some_and(|status| libc::WIFSIGNALED(status));
        let expects_runtime = self.spec.launcher == Launcher::None;
        if crashed {
            "run it by hand, with the same AFL_PRELOAD: it fails before it reads any input"
        } else if expects_runtime && !self.program.has(Mark::Instrumented) {
            "it seems not instrumented: rebuild it with `rfuzz cc` or afl-clang-fast, or use -n"
        } else if self.status.is_none() {
            "if it is only slow to start, raise AFL_FORKSRV_INIT_TMOUT (in milliseconds)"
        } else if self.program.has(Mark::Deferred) || self.spec.force_deferred {
            "check its arguments: it must reach __AFL_INIT() with an empty input"
        } else {
            "run it by hand with the same arguments, or see all its output with AFL_DEBUG_CHILD=1"
        }
    }
}

fn refusal(code: u32) -> &'static str {
    match code {
        MAP_TOO_SMALL => "its coverage map is larger than the one on offer",
        2 => "the fixed address of its map is taken",
        4 | 8 | 16 => "it could not attach shared memory",
        _ => "for a reason that rfuzz does not know",
    }
}
