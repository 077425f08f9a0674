//! A harness's own `LLVMFuzzerCustomMutator` and `LLVMFuzzerCustomCrossOver`.
//!
//! They are code inside the target, so the harness is started once more as a server
//! (`afl-rt/runtime/mutator.c`), where a crash or a stall costs only a restart. It sends frames of
//! three native words (tag, value, length) and that many bytes:
//!
//! | Frame | Value | Bytes | Our answer |
//! |---|---|---|---|
//! | hello | protocol version | which functions it has | |
//! | ready | | | a request: count, byte budget, longest input, seed, two inputs |
//! | output | | a new input | |
//! | mutate | longest result | what `LLVMFuzzerMutate` was given | one input |
//! | done | | | the next request |
//!
//! Each input that we send is a length word and the bytes.

use std::io::{self, BufReader, Read, Write};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;

use super::channel::{MutatorSocket, Timeouts};
use crate::batch::{Batch, MAX_INPUT_LEN};
use crate::problem::Problem;
use crate::target::{Sandbox, TargetSpec};
use crate::{log, signals};

const PROTOCOL_VERSION: u32 = 1;
const HAS_MUTATOR: u8 = 1;

const HELLO: u32 = 1;
const READY: u32 = 2;
const OUTPUT: u32 = 3;
const MUTATE: u32 = 4;
const DONE: u32 = 5;

const START_LIMIT: Duration = Duration::from_secs(30);
/// The server ends a request after a quarter of a second, unless one call never returns.
const REQUEST_LIMIT: Duration = Duration::from_secs(2);
/// After a fault the mutator rests this many times as long as the fault took.
const REST_FACTOR: u32 = 4;

/// Serves `LLVMFuzzerMutate`: mutates the input in place, within the length given.
pub type MutateCallback<'a> = dyn FnMut(&mut Vec<u8>, usize) + 'a;

pub struct Request<'a> {
    pub input: &'a [u8],
    /// The partner for crossover; may be empty.
    pub other: &'a [u8],
    pub count: usize,
    pub max_len: usize,
    pub seed: u32,
}

pub struct HarnessMutator {
    spec: TargetSpec,
    path: PathBuf,
    functions: u8,
    server: Option<Server>,
    /// A fault loses the rest of its request, so requests shrink while faults are frequent.
    largest_request: usize,
    rests_until: Instant,
    has_warned: bool,
}

impl HarnessMutator {
    /// Gives `None` if the harness at `path` defines neither function.
    pub fn start(spec: &TargetSpec, path: &Path) -> anyhow::Result<Option<Self>> {
        let (server, functions) = match Server::start(spec, path) {
            Ok(started) => started,
            Err(_) if signals::stop_requested() => return Ok(None),
            Err(error) => {
                let problem = Problem::new(format!(
                    "cannot start the mutator of {}",
                    path.display()
                ))
                .evidence(error.to_string())
                .cure(
                    "rebuild it with this version's `rfuzz cc`; AFL_DEBUG_CHILD=1 shows its output",
                );
                return Err(problem.into());
            }
        };
        Ok((functions != 0).then(|| Self {
            spec: spec.clone(),
            path: path.to_owned(),
            functions,
            server: Some(server),
            largest_request: Batch::MAX_INPUTS,
            rests_until: Instant::now(),
            has_warned: false,
        }))
    }

    /// Whether there is a mutator, and not only a crossover.
    pub fn replaces_havoc(&self) -> bool {
        self.functions & HAS_MUTATOR != 0
    }

    /// Appends up to `request.count` inputs: fewer or none if the mutator is slow or at fault.
    pub fn fill(&mut self, request: &Request, batch: &mut Batch, havoc: &mut MutateCallback) {
        let began = Instant::now();
        if began < self.rests_until || batch.is_full() {
            return;
        }
        let count = request
            .count
            .min(self.largest_request)
            .min(Batch::MAX_INPUTS - batch.len());
        match self.ask(&Request { count, ..*request }, batch, havoc) {
            Ok(()) => {
                let grown = self.largest_request + self.largest_request.div_ceil(4);
                self.largest_request = grown.min(Batch::MAX_INPUTS);
            }
            Err(error) => {
                self.report(&error);
                self.server = None;
                self.largest_request = count.div_ceil(2).max(1);
                // Capped, since rfuzz may have been suspended meanwhile.
                self.rests_until = Instant::now() + began.elapsed().min(START_LIMIT) * REST_FACTOR;
            }
        }
    }

    fn ask(
        &mut self,
        request: &Request,
        batch: &mut Batch,
        havoc: &mut MutateCallback,
    ) -> io::Result<()> {
        let server = match &mut self.server {
            Some(server) => server,
            none => none.insert(Server::start(&self.spec, &self.path)?.0),
        };
        server.ask(request, batch, havoc)
    }

    fn report(&mut self, error: &io::Error) {
        if !self.has_warned && !signals::stop_requested() {
            self.has_warned = true;
            log::warn(format!(
                "The harness's own mutator failed ({error}). It is restarted after each failure."
            ));
        }
    }
}

struct Server {
    child: Child,
    channel: BufReader<MutatorSocket>,
    /// The bytes of the last frame.
    payload: Vec<u8>,
    outgoing: Vec<u8>,
    _sandbox: Option<Sandbox>,
}

impl Server {
    /// Also gives which functions the harness has.
    fn start(spec: &TargetSpec, path: &Path) -> io::Result<(Self, u8)> {
        let limit = spec.handshake_timeout.unwrap_or(START_LIMIT);
        let (channel, theirs) = MutatorSocket::open(up_to(limit))?;
        let sandbox = Sandbox::new(spec, ".".as_ref(), None).map_err(io::Error::other)?;
        let mut server = Self {
            child: command(spec, path, sandbox.as_ref())?
                .stdin(theirs)
                .spawn()?,
            _sandbox: sandbox,
            channel: BufReader::with_capacity(1 << 16, channel),
            payload: Vec::new(),
            outgoing: Vec::new(),
        };
        let ((HELLO, PROTOCOL_VERSION), &[functions]) = (server.receive()?, &server.payload[..])
        else {
            return Err(protocol_error());
        };
        if functions != 0 && server.receive()?.0 != READY {
            return Err(protocol_error());
        }
        Ok((server, functions))
    }

    fn ask(
        &mut self,
        request: &Request,
        batch: &mut Batch,
        havoc: &mut MutateCallback,
    ) -> io::Result<()> {
        self.channel.get_mut().begin(up_to(REQUEST_LIMIT));
        let max_len = request.max_len.min(MAX_INPUT_LEN);
        let byte_budget = Batch::MAX_BYTES - batch.packed().0.len();
        for word in [request.count, byte_budget, max_len, request.seed as usize] {
            self.outgoing.extend((word as u32).to_ne_bytes());
        }
        append_input(&mut self.outgoing, request.input, MAX_INPUT_LEN);
        append_input(&mut self.outgoing, request.other, MAX_INPUT_LEN);
        self.send()?;
        let last = batch.len() + request.count;
        loop {
            match self.receive()? {
                (OUTPUT, _)
                    if self.payload.len() <= max_len && batch.len() < last && !batch.is_full() =>
                {
                    batch.push(&self.payload);
                }
                (MUTATE, limit) => self.mutate(MAX_INPUT_LEN.min(limit as usize), havoc)?,
                (DONE, _) => return Ok(()),
                _ => return Err(protocol_error()),
            }
        }
    }

    fn mutate(&mut self, limit: usize, havoc: &mut MutateCallback) -> io::Result<()> {
        if limit > 0 {
            self.payload.truncate(limit);
            havoc(&mut self.payload, limit);
        }
        append_input(&mut self.outgoing, &self.payload, limit);
        self.send()
    }

    fn send(&mut self) -> io::Result<()> {
        self.channel.get_mut().write_all(&self.outgoing)?;
        self.outgoing.clear();
        Ok(())
    }

    /// Gives the next frame's tag and value.
    fn receive(&mut self) -> io::Result<(u32, u32)> {
        let mut words = [[0; 4]; 3];
        self.channel.read_exact(words.as_flattened_mut())?;
        let [tag, value, len] = words.map(u32::from_ne_bytes);
        if len as usize > MAX_INPUT_LEN {
            return Err(protocol_error());
        }
        self.payload.resize(len as usize, 0);
        self.channel.read_exact(&mut self.payload)?;
        Ok((tag, value))
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = killpg(Pid::from_raw(self.child.id() as i32), Signal::SIGKILL);
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// The server has nothing to save, so a stop does not wait for it.
fn up_to(limit: Duration) -> Timeouts {
    Timeouts {
        usual: limit,
        when_stopping: Duration::ZERO,
    }
}

fn append_input(message: &mut Vec<u8>, input: &[u8], limit: usize) {
    let len = input.len().min(limit);
    message.extend((len as u32).to_ne_bytes());
    message.extend(&input[..len]);
}

fn protocol_error() -> io::Error {
    io::Error::other("it sent a message that this version does not know")
}

/// The target's own command, since `LLVMFuzzerInitialize` may need its arguments and variables.
fn command(spec: &TargetSpec, path: &Path, sandbox: Option<&Sandbox>) -> io::Result<Command> {
    let mut command = Command::new(std::path::absolute(path)?);
    command.args(&spec.args).env_clear();
    command.envs(
        spec.environment
            .iter()
            .chain(&spec.extra_environment)
            .cloned(),
    );
    command.envs(spec.preload.iter().map(|it| ("LD_PRELOAD", it)));
    command.env("__RFUZZ_MUTATOR_SERVER", "1");
    // Out of reach of the terminal's Ctrl-C, which would look like a crash.
    command.process_group(0);
    if !spec.show_output {
        command.stdout(Stdio::null()).stderr(Stdio::null());
    }
    if let Some(&group) = spec.groups.first() {
        command.gid(group);
    }
    if let Some(user) = spec.user {
        command.uid(user);
    }
    if let Some(sandbox) = sandbox {
        sandbox.confine(&mut command)?;
    }
    Ok(command)
}
