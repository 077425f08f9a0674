//! All that a target is started with, and that outlives its forkserver: memory, input and command.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Write};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd, RawFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use super::channel::{Channel, Silence};
use super::confinement::Sandbox;
use super::diagnosis::{MAP_TOO_SMALL, Postmortem};
use super::environment::{Environment, is_persistent};
use super::forkserver::{Forkserver, Rules};
use super::handshake::{Failure, Hello};
use super::input::InputFile;
use super::launcher::{self, Command};
use super::process::{CONTROL_FD, Janitor, Launch, Process, Role, STATUS_FD};
use super::program::{Mark, Program};
use super::refusals::{self, RefusalWatch, with_refusals};
use super::segment::Segment;
use super::spec::{Launcher, TargetSpec};
use super::transcript::Transcript;
use super::{cmplog, sanitizers};
use crate::batch::MAX_INPUT_LEN;
use crate::coverage::BLOCK;
use crate::problem::Problem;
use crate::signals;

/// The map of a runtime that announces none.
const CLASSIC_MAP_SIZE: usize = 1 << 16;
/// Enough for all but a few targets, which are started a second time.
const FIRST_MAP_CAPACITY: usize = 8 << 20;
/// AFL++'s own limit.
const MAX_MAP_SIZE: usize = 1 << 29;
/// A test case in shared memory follows its length.
const LENGTH_FIELD: usize = 4;

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a target that never answered is run again, to see what it prints.
const RERUN_TIMEOUT: Duration = Duration::from_secs(1);

/// What the accelerator adds to the target's process.
#[derive(Default)]
pub struct Extras {
    /// Goes last in `LD_PRELOAD`.
    pub preload: Option<OsString>,
    pub variables: Vec<(OsString, OsString)>,
    /// Each with the number that it has in the target.
    pub descriptors: Vec<(OwnedFd, RawFd)>,
    /// Bytes on top of the memory limit.
    pub address_space: u64,
}

pub struct Spawner {
    pub spec: TargetSpec,
    pub program: Program,
    /// Read at each start of a server.
    pub extras: Extras,
    /// At least as long as the target's map. [`Spawner::connect`] may replace it by a larger one.
    pub map: Segment,
    pub test_case: Segment,
    pub compare_log: Option<Segment>,
    pub input: InputFile,
    pub sandbox: Option<Sandbox>,
    /// Traces each server that is started.
    pub refusal_watch: Option<RefusalWatch>,
    command: Command,
    null: File,
    _janitor: Arc<Janitor>,
}

/// A server that has greeted us.
pub struct Connection {
    pub server: Forkserver,
    pub hello: Hello,
    /// In bytes, not rounded.
    pub map_size: usize,
}

/// A server that has not, with its `waitpid` status if it ended.
struct FailedStart(Failure, Option<i32>);

impl Spawner {
    pub fn new(spec: &TargetSpec) -> Result<Self> {
        let program = Program::inspect(spec)?;
        if spec.saves_hidden_faults && sanitizers::checks_leaks_at_exit(spec, &program) {
            let what =
                "--save-hidden-faults traces the target, and the leak checker cannot work then";
            return Err(Problem::new(what)
                .cure("look for leaks in a campaign of their own")
                .into());
        }
        let janitor = Janitor::shared().context("cannot start a process")?;
        let segment = |len| Segment::new(len, spec.user);
        let capacity = spec
            .map_size
            .unwrap_or(0)
            .max(spec.min_trace_len)
            .clamp(FIRST_MAP_CAPACITY, MAX_MAP_SIZE);
        let mut command = launcher::command(spec, &program)?;
        let input = InputFile::new(spec)?;
        let sandbox = Sandbox::new(spec, ".".as_ref(), input.place())?;
        if sandbox.is_some() {
            command.path = std::path::absolute(&command.path)?;
        }
        Ok(Self {
            command,
            sandbox,
            refusal_watch: None,
            spec: spec.clone(),
            program,
            extras: Extras::default(),
            map: segment(capacity.next_multiple_of(BLOCK))?,
            test_case: segment(LENGTH_FIELD + MAX_INPUT_LEN)?,
            compare_log: spec
                .log_compares
                .then(|| segment(cmplog::SEGMENT_LEN))
                .transpose()?,
            input,
            null: File::options()
                .read(true)
                .write(true)
                .open("/dev/null")
                .context("cannot open /dev/null")?,
            _janitor: janitor,
        })
    }

    /// Starts a server, with a map as large as it needs, or explains why that cannot be done.
    pub fn connect(&mut self) -> Result<Connection> {
        loop {
            self.sweep();
            let greeted = self.greet(None, self.handshake_timeout())?;
            let capacity = self.map.bytes().len();
            let needed = match greeted {
                Ok((server, hello)) => {
                    let map_size = self.map_size(&hello)?;
                    if map_size <= capacity {
                        return Ok(Connection {
                            server,
                            hello,
                            map_size,
                        });
                    }
                    map_size
                }
                // A map that is too small makes one runtime refuse and another crash.
                Err(failed) => match self.size_after(&failed)? {
                    Some(size) if size > capacity => size,
                    _ => return Err(self.diagnose(&failed).into()),
                },
            };
            self.grow_map(needed)?;
        }
    }

    /// Starts one more server. None unless it greets in time, and as an earlier one did.
    pub fn connect_alike(&self, earlier: &Hello, timeout: Duration) -> Result<Option<Forkserver>> {
        let greeted = self
            .greet(None, timeout.min(self.handshake_timeout()))?
            .ok();
        Ok(greeted.and_then(|(server, hello)| (hello == *earlier).then_some(server)))
    }

    /// Puts an input where a server that greeted with `shared_input` looks for it.
    #[inline]
    pub fn deliver(&mut self, input: &[u8], shared_input: bool) -> Result<()> {
        if !shared_input {
            return self.input.write(input);
        }
        let input = &input[..input.len().min(MAX_INPUT_LEN)];
        self.test_case.bytes().store_u32(0, input.len() as u32);
        self.test_case.bytes().write(LENGTH_FIELD, input);
        Ok(())
    }

    /// Removes what a confined target has left in its working directory and its `TMPDIR`.
    /// Returns whether there was more than its known outputs.
    #[inline]
    pub fn sweep(&mut self) -> bool {
        self.sandbox.as_mut().is_some_and(Sandbox::sweep)
    }

    /// What lies in the target's folders now, it made as it started, and may need in every run.
    pub fn keep_files(&mut self) {
        self.input.keep_neighbours();
        if let Some(sandbox) = &mut self.sandbox {
            sandbox.keep_contents();
        }
    }

    /// Whether runs leave files that must be swept before the next.
    pub fn has_leftovers(&self) -> bool {
        let sweeps_each_run = !is_persistent(&self.spec, &self.program);
        self.input.has_leftovers()
            || (self.sandbox.as_ref()).is_some_and(|it| it.has_leftovers() && sweeps_each_run)
    }

    pub fn explain(&self, failure: &Failure, status: Option<i32>, stderr: &str) -> Problem {
        let postmortem = Postmortem {
            spec: &self.spec,
            program: &self.program,
            failure,
            status,
            waited: self.handshake_timeout(),
            stderr,
        };
        postmortem.explain()
    }

    fn handshake_timeout(&self) -> Duration {
        self.spec.handshake_timeout.unwrap_or(HANDSHAKE_TIMEOUT)
    }

    fn greet(
        &self,
        stderr: Option<BorrowedFd<'_>>,
        timeout: Duration,
    ) -> Result<Result<(Forkserver, Hello), FailedStart>> {
        let (channel, ends) = Channel::new()?;
        let mut launch = self.launch(self.environment());
        launch
            .descriptors
            .extend(stderr.map(|sink| (sink, libc::STDERR_FILENO)));
        launch
            .descriptors
            .extend([(ends[0].as_fd(), CONTROL_FD), (ends[1].as_fd(), STATUS_FD)]);
        if self.spec.execs_each_run() {
            let stops_itself = self.program.has(Mark::Persistent);
            launch.role = Role::ExecEachRun { stops_itself };
        }
        let process = match &self.refusal_watch {
            Some(watch) => self.spawn_watched(launch, watch)?,
            None => self.spawn(&launch)?,
        };
        // Only the server may hold these, or its death would go unseen.
        drop(ends);

        let mut server = Forkserver::new(process, channel, self.rules());
        Ok(match server.greet(timeout) {
            Ok(hello) => Ok((self.watched(server)?, hello)),
            Err(failure) => Err(FailedStart(failure, server.exit_status())),
        })
    }

    /// A rewound child leaves each run that faults to a fork, so only the bare server is watched.
    fn watched(&self, mut server: Forkserver) -> Result<Forkserver> {
        let rewinds = self.extras.preload.is_some() && !is_persistent(&self.spec, &self.program);
        if self.spec.saves_hidden_faults && !rewinds {
            server.watch_faults().map_err(|error| {
                Problem::new(format!("--save-hidden-faults cannot trace the target: {error}"))
                    .cure("allow ptrace (kernel.yama.ptrace_scope, or a container's SYS_PTRACE), or drop the flag")
            })?;
        }
        Ok(server)
    }

    fn rules(&self) -> Rules {
        // An emulator gets the chance to write out what it has gathered.
        let gentle = (self.spec.launcher != Launcher::None).then_some(libc::SIGTERM);
        Rules {
            crash_codes: sanitizers::crash_codes(&self.spec, &self.program),
            rss_limit_mb: sanitizers::rss_limit_mb(&self.spec, &self.program),
            kill_signal: self.spec.kill_signal,
            server_kill_signal: self
                .spec
                .server_kill_signal
                .or(self.spec.kill_signal)
                .or(gentle),
        }
    }

    fn spawn(&self, launch: &Launch) -> Result<Process> {
        Process::spawn(launch).with_context(|| format!("cannot start {}", launch.path.display()))
    }

    fn spawn_watched(&self, launch: Launch, watch: &RefusalWatch) -> Result<Process> {
        let (gate, mut opener) = io::pipe()?;
        let process = self.spawn(&Launch {
            gate: Some(gate.as_fd()),
            ..launch
        })?;
        // Where tracing is forbidden, the target runs all the same.
        let _ = watch.attach(process.pid());
        opener.write_all(&[0])?;
        Ok(process)
    }

    fn launch(&self, mut environment: Environment) -> Launch<'_> {
        for (name, value) in self.sandbox.iter().flat_map(Sandbox::variables) {
            environment.set(name, value);
        }
        let null = self.null.as_fd();
        let mut descriptors = Vec::new();
        if !self.spec.input.inherit_stdin {
            descriptors.push((self.input.stdin().unwrap_or(null), libc::STDIN_FILENO));
        }
        if !self.spec.show_output {
            descriptors.extend([(null, libc::STDOUT_FILENO), (null, libc::STDERR_FILENO)]);
        }
        descriptors.extend(
            self.extras
                .descriptors
                .iter()
                .map(|(fd, number)| (fd.as_fd(), *number)),
        );
        let log_len = self
            .compare_log
            .as_ref()
            .map_or(0, |log| log.bytes().len() as u64);
        Launch {
            path: self.command.path.clone(),
            args: [
                self.command.leading_args.clone(),
                self.input.arguments(&self.spec),
            ]
            .concat(),
            environment: environment.into_pairs(),
            descriptors,
            role: Role::Direct,
            memory_limit: self
                .spec
                .memory_limit
                .map(|limit| limit.saturating_add(log_len + self.extras.address_space)),
            allow_cores: self.spec.allow_cores,
            user: self.spec.user,
            groups: &self.spec.groups,
            confinement: (self.sandbox.as_ref()).map(|it| (it.ruleset(), it.working_dir())),
            gate: None,
        }
    }

    fn environment(&self) -> Environment {
        let mut environment = Environment::new(&self.spec, &self.program);
        if !self.spec.uninstrumented {
            environment.set("__AFL_SHM_ID", self.map.id().to_string());
        }
        // A runtime takes this as the room that it has, but an emulator as the size to use.
        if self.spec.launcher == Launcher::None {
            environment.set("AFL_MAP_SIZE", self.map.bytes().len().to_string());
        }
        if !self.spec.execs_each_run() {
            environment.set("__AFL_SHM_FUZZ_ID", self.test_case.id().to_string());
            environment.set(
                "__AFL_SHM_FUZZ_MAP_SIZE",
                self.test_case.bytes().len().to_string(),
            );
        }
        if let Some(log) = &self.compare_log {
            environment.set("__AFL_CMPLOG_SHM_ID", log.id().to_string());
            environment.set("___AFL_EINS_ZWEI_POLIZEI___", "1");
        }
        if let Some(helper) = &self.command.preload {
            environment.preload(helper.as_os_str());
        }
        if let Some(library) = &self.extras.preload {
            environment.preload(library);
        }
        for (name, value) in &self.extras.variables {
            environment.set(name, value);
        }
        environment
    }

    fn map_size(&self, hello: &Hello) -> Result<usize> {
        if self.spec.uninstrumented {
            return Ok(BLOCK);
        }
        let size = match hello.map_size {
            None if self.program.has(Mark::DumpsMapSize) => self.ask_map_size()?,
            announced => announced,
        };
        Ok(size
            .or(self.spec.map_size)
            .unwrap_or(CLASSIC_MAP_SIZE)
            .max(1))
    }

    fn size_after(&self, FailedStart(failure, _): &FailedStart) -> Result<Option<usize>> {
        match failure {
            Failure::Refused(MAP_TOO_SMALL) => self.ask_map_size(),
            Failure::Silence(Silence::Closed) if self.program.has(Mark::DumpsMapSize) => {
                self.ask_map_size()
            }
            _ => Ok(None),
        }
    }

    /// AFL++'s runtimes print their map size and exit when asked to.
    fn ask_map_size(&self) -> Result<Option<usize>> {
        let transcript = Transcript::new()?;
        let mut environment = Environment::new(&self.spec, &self.program);
        environment.set("AFL_DUMP_MAP_SIZE", "1");
        environment.set("AFL_MAP_SIZE", MAX_MAP_SIZE.to_string());
        let mut launch = self.launch(environment);
        let null = self.null.as_fd();
        launch
            .descriptors
            .extend([null, transcript.sink(), null].into_iter().zip(0..));

        let (mut process, started) = (self.spawn(&launch)?, Instant::now());
        while process.exit_status(Duration::from_millis(50)).is_none()
            && started.elapsed() < self.handshake_timeout()
            && !signals::stop_requested()
        {}
        // An older runtime may ignore the request, and then the output is the program's own.
        let obeyed = process
            .exit_status(Duration::ZERO)
            .is_some_and(|status| libc::WEXITSTATUS(status) == 255);
        drop(process);
        let size = transcript
            .finish()
            .lines()
            .last()
            .and_then(|line| line.parse().ok());
        Ok(size.filter(|_| obeyed))
    }

    fn grow_map(&mut self, needed: usize) -> Result<()> {
        if needed > MAX_MAP_SIZE {
            let name = self.spec.program.display();
            let what =
                format!("{name} wants a map of {needed} bytes, and the limit is {MAX_MAP_SIZE}");
            return Err(Problem::new(what)
                .cure("instrument less of it, as with afl-cc's AFL_LLVM_ALLOWLIST")
                .into());
        }
        // Doubling bounds the number of restarts, even for a target that asks for more each time.
        self.map = Segment::new(needed.next_power_of_two(), self.spec.user)?;
        Ok(())
    }

    /// A fuzzed target's output goes nowhere, so it is started once more to hear it.
    fn diagnose(&mut self, FailedStart(failure, status): &FailedStart) -> Problem {
        let timeout = match failure {
            Failure::Silence(Silence::Expired) => self.handshake_timeout().min(RERUN_TIMEOUT),
            _ => self.handshake_timeout(),
        };
        let watch = self.sandbox.as_ref().map(RefusalWatch::new);
        let usual_watch = std::mem::replace(&mut self.refusal_watch, watch.clone());
        let stderr = Transcript::new().map(|transcript| {
            drop(self.greet(Some(transcript.sink()), timeout));
            transcript.finish()
        });
        self.refusal_watch = usual_watch;
        let refused = watch.map(|it| it.refusals()).unwrap_or_default();
        let mut problem = self.explain(failure, *status, &stderr.unwrap_or_default());
        problem.cure = refusals::cure(&refused).or(problem.cure);
        with_refusals(problem, &refused)
    }
}
