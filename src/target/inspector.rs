//! A copy of the target that is watched closely: what it prints, what it reads, and its signals.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, PipeReader, Read, Seek};
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::time::Duration;

use anyhow::Result;
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::sys::inotify::{AddWatchFlags, InitFlags, Inotify};
use nix::sys::memfd::{MFdFlags, memfd_create};

use super::forkserver_executor::ForkserverExecutor;
use super::outcome::{CrashKind, Run};
use super::refusals::{self, Refusal, RefusalWatch, with_refusals};
use super::spawner::Spawner;
use super::spec::TargetSpec;
use super::transcript::last_lines;
use crate::coverage;
use crate::problem::Problem;

/// What a run prints beyond this is lost. Nothing reads the pipe meanwhile, so it must not block.
const OUTPUT_BYTES: i32 = 1 << 20;

pub struct Inspection {
    pub run: Run,
    /// The last lines of its stdout and stderr.
    pub output: Vec<String>,
    /// None if that cannot be seen, as with an input in shared memory.
    pub touched_input: Option<bool>,
    /// It read its standard input although the input was in a file.
    pub read_other_stdin: bool,
    /// What `--confine` has refused since the copy started. Not known if faults are watched.
    pub refusals: Vec<Refusal>,
    /// Those that the run reached, in order. Only for a run with refusals.
    pub edges: Vec<u32>,
}

impl Inspection {
    /// Adds the refusals to a problem's evidence, with their own cure.
    pub fn name_refusals(&self, problem: Problem) -> Problem {
        let cures = refusals::cure(&self.refusals).into_iter();
        cures.fold(with_refusals(problem, &self.refusals), |problem, cure| {
            problem.evidence(format!("if that is the cause, {cure}"))
        })
    }

    pub fn hides_fault(&self) -> bool {
        matches!(
            self.run.crash_kind,
            Some(CrashKind::Handled | CrashKind::InChild)
        )
    }
}

pub struct Inspector {
    executor: ForkserverExecutor,
    output: PipeReader,
    /// Replaces the null device, to show whether it is read.
    other_stdin: File,
    watches_faults: bool,
}

impl Inspector {
    /// With `watches_faults`, a hidden fault makes a run a crash, wherever tracing is allowed.
    pub fn start(spec: &TargetSpec, watches_faults: bool) -> Result<Self> {
        Self::start_with(spec, watches_faults, false)
    }

    /// A copy to which the calls that `--confine` refuses seem to succeed.
    pub fn as_if_unconfined(spec: &TargetSpec) -> Result<Self> {
        Self::start_with(spec, false, true)
    }

    fn start_with(spec: &TargetSpec, watches_faults: bool, as_if_unconfined: bool) -> Result<Self> {
        let mut spec = TargetSpec {
            saves_hidden_faults: false,
            ..spec.clone()
        };
        // python-afl would otherwise die of a signal before the exception is printed.
        spec.extra_environment
            .push(("PYTHON_AFL_SIGNAL".into(), "0".into()));
        if watches_faults || spec.confinement.is_on() {
            // The leak checker traces the process itself.
            let mut options = spec
                .variable("LSAN_OPTIONS")
                .map(OsString::from)
                .unwrap_or_default();
            options.push(":detect_leaks=0");
            spec.extra_environment
                .push(("LSAN_OPTIONS".into(), options));
        }
        let mut spawner = Spawner::new(&spec)?;
        // A process can have only one tracer.
        let sandbox = spawner.sandbox.as_ref().filter(|_| !watches_faults);
        spawner.refusal_watch = sandbox.map(|it| match as_if_unconfined {
            true => RefusalWatch::as_if_unconfined(it, spec.user),
            false => RefusalWatch::new(it),
        });
        let (output, sink) = io::pipe()?;
        let _ = fcntl(&sink, FcntlArg::F_SETPIPE_SZ(OUTPUT_BYTES));
        fcntl(&sink, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
        fcntl(&output, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
        let other_stdin = File::from(memfd_create(c"stdin", MFdFlags::MFD_CLOEXEC)?);
        let descriptors = &mut spawner.extras.descriptors;
        descriptors.push((sink.try_clone()?.into(), libc::STDOUT_FILENO));
        descriptors.push((sink.into(), libc::STDERR_FILENO));
        if spawner.input.path().is_some() && !watches_faults {
            other_stdin.write_all_at(b"\n", 0)?;
            descriptors.push((other_stdin.try_clone()?.into(), libc::STDIN_FILENO));
        }
        Ok(Self {
            executor: ForkserverExecutor::start(spawner)?,
            output,
            other_stdin,
            watches_faults,
        })
    }

    /// Runs an input in a new process.
    pub fn inspect(&mut self, input: &[u8], timeout: Duration) -> Result<Inspection> {
        if let Some(server) = self.executor.server()? {
            server.kill_stopped_child();
            if self.watches_faults {
                let _ = server.watch_faults();
            }
        }
        self.other_stdin.rewind()?;
        self.executor.spawner.input.write(input)?;
        // Closing an inotify instance takes milliseconds, which a search for faults need not pay.
        let notifier = (!self.watches_faults)
            .then(|| self.watch_input().ok())
            .flatten();
        let run = self.executor.run(input, timeout)?;

        let stdin = self.executor.spawner.input.stdin();
        let has_moved =
            stdin.map(|fd| nix::unistd::lseek(fd, 0, nix::unistd::Whence::SeekCur) != Ok(0));
        let was_notified = notifier.map(|it| it.read_events().is_ok());
        let is_visible = !self.executor.hello.shared_input && !input.is_empty();
        let watch = self.executor.spawner.refusal_watch.as_ref();
        let refusals = watch.map(RefusalWatch::refusals).unwrap_or_default();
        let trace = (!refusals.is_empty()).then(|| self.executor.trace());
        let hits = trace.into_iter().flat_map(coverage::hits);
        Ok(Inspection {
            edges: hits.map(|(edge, _)| edge).collect(),
            refusals,
            run,
            output: self.take_output(),
            touched_input: has_moved.max(was_notified).filter(|_| is_visible),
            read_other_stdin: self.other_stdin.stream_position()? > 0,
        })
    }

    fn watch_input(&self) -> nix::Result<Inotify> {
        let notifier = Inotify::init(InitFlags::IN_NONBLOCK | InitFlags::IN_CLOEXEC)?;
        let path = format!(
            "/proc/self/fd/{}",
            self.executor.spawner.input.writer().as_raw_fd()
        );
        notifier.add_watch(&path[..], AddWatchFlags::IN_OPEN | AddWatchFlags::IN_ACCESS)?;
        Ok(notifier)
    }

    fn take_output(&mut self) -> Vec<String> {
        let mut bytes = Vec::new();
        // It ends with an error when the pipe is empty.
        let _ = (&mut self.output)
            .take(OUTPUT_BYTES as u64)
            .read_to_end(&mut bytes);
        last_lines(&String::from_utf8_lossy(&bytes))
    }
}
