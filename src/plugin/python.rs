//! A custom mutator in Python, run by the user's own interpreter so that rfuzz links none.
//!
//! `host.py` imports the module and answers calls over a socket, in native byte order. A call is
//! four 64-bit words (hook, number, two lengths) and the two byte strings, where a second length of
//! -1 means none. An answer is three words (failed, number, length) and the bytes. The first answer
//! comes unasked: its number has a bit for each hook that the module has.

use std::ffi::{OsStr, OsString};
use std::io::{self, BufReader, Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command};
use std::time::{Duration, Instant};

use anyhow::Result;
use nix::sys::prctl;
use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;

use super::channel::{MutatorSocket, Timeouts};
use super::hook::{Arguments, Backend, Hook};
use crate::batch::MAX_INPUT_LEN;
use crate::problem::Problem;
use crate::signals;

const INTERPRETER: &str = "python3";
const HOST: &str = include_str!("host.py");
/// Generous, as a mutator may load a model or call a solver.
const CALL_TIMEOUTS: Timeouts = Timeouts {
    usual: Duration::from_secs(600),
    when_stopping: Duration::from_millis(400),
};
/// Time for a module to save its work, in `deinit` and again as the interpreter exits. Both fit
/// in the ten seconds that wrappers leave between SIGTERM and SIGKILL.
const EXIT_TIME: Duration = Duration::from_secs(3);

pub struct Python {
    module: String,
    interpreter: Child,
    channel: BufReader<MutatorSocket>,
    hooks: i64,
    timeouts: Timeouts,
    /// A call went unanswered, so no further one can be made.
    is_lost: bool,
    message: Vec<u8>,
}

impl Python {
    pub fn start(
        module: &OsStr,
        environment: &[(OsString, OsString)],
        limit: Option<Duration>,
    ) -> Result<Self> {
        let timeouts = Timeouts {
            usual: limit.unwrap_or(CALL_TIMEOUTS.usual),
            ..CALL_TIMEOUTS
        };
        let (channel, theirs) = MutatorSocket::open(timeouts)?;
        let mut python = Self {
            module: module.to_string_lossy().into_owned(),
            interpreter: spawn(module, environment, theirs).map_err(|error| {
                Problem::new(format!("cannot start {INTERPRETER} for AFL_PYTHON_MODULE"))
                    .evidence(error.to_string())
                    .cure(format!(
                        "install Python 3, and put {INTERPRETER} on the PATH"
                    ))
            })?,
            channel: BufReader::new(channel),
            hooks: 0,
            timeouts,
            is_lost: false,
            message: Vec::new(),
        };
        python.hooks = python.answer(None, &mut Vec::new())?;
        if python.hooks == 0 {
            let what = format!(
                "the Python module {} has no mutator functions",
                python.module
            );
            let cure =
                "define fuzz(buf, add_buf, max_size), and check that no other module has its name";
            return Err(Problem::new(what).cure(cure).into());
        }
        Ok(python)
    }

    /// The answer to a call of `hook`, or to the import.
    fn answer(&mut self, hook: Option<Hook>, output: &mut Vec<u8>) -> Result<i64> {
        match self.receive(output) {
            Ok((false, number)) => Ok(number),
            Ok((true, _)) => {
                let traceback = String::from_utf8_lossy(output);
                let problem = traceback
                    .lines()
                    .fold(self.failure(hook), Problem::evidence);
                Err(match hook {
                    None => problem.cure(
                        "put the module's directory in PYTHONPATH, and install what it imports",
                    ),
                    Some(_) => problem,
                }
                .into())
            }
            Err(error) => {
                output.clear();
                self.lose(hook, &error)
            }
        }
    }

    fn receive(&mut self, output: &mut Vec<u8>) -> io::Result<(bool, i64)> {
        let mut header = [[0; 8]; 3];
        self.channel.read_exact(header.as_flattened_mut())?;
        let [failed, number, len] = header.map(i64::from_ne_bytes);
        if !(0..=MAX_INPUT_LEN as i64).contains(&len) {
            return Err(io::Error::other("its answer is garbled"));
        }
        output.resize(len as usize, 0);
        self.channel.read_exact(output)?;
        Ok((failed != 0, number))
    }

    fn failure(&self, hook: Option<Hook>) -> Problem {
        Problem::new(match hook {
            Some(hook) => format!(
                "{} of the Python module {} failed",
                hook.name(),
                self.module
            ),
            None => format!("cannot import the Python module {}", self.module),
        })
    }

    /// While rfuzz is stopping a lost call is no failure: zero and no bytes mean "nothing".
    fn lose(&mut self, hook: Option<Hook>, error: &io::Error) -> Result<i64> {
        self.is_lost = true;
        if signals::stop_requested() {
            return match hook {
                Some(_) => Ok(0),
                None => Err(self.failure(None).evidence("the time ran out first").into()),
            };
        }
        let reason = match self.wait_for_exit() {
            Some(status) => format!("the interpreter ended with {status}"),
            None => error.to_string(),
        };
        Err(self.failure(hook).evidence(reason).into())
    }

    fn wait_for_exit(&mut self) -> Option<std::process::ExitStatus> {
        let start = Instant::now();
        loop {
            match self.interpreter.try_wait() {
                Ok(None) if start.elapsed() < EXIT_TIME => {
                    std::thread::sleep(Duration::from_millis(2));
                }
                result => return result.ok().flatten(),
            }
        }
    }
}

fn spawn(
    module: &OsStr,
    environment: &[(OsString, OsString)],
    socket: OwnedFd,
) -> io::Result<Child> {
    let mut command = Command::new(INTERPRETER);
    command
        .args(["-c", HOST])
        .arg(module)
        .args(Hook::ALL.map(Hook::name));
    command.env_clear().envs(environment.iter().cloned());
    // In a group of its own, Ctrl-C does not reach it before `deinit` does.
    command.stdin(socket).process_group(0);
    // SAFETY: `prctl` is async-signal-safe, and the closure touches no memory.
    unsafe { command.pre_exec(|| Ok(prctl::set_pdeathsig(Signal::SIGKILL)?)) };
    command.spawn()
}

impl Backend for Python {
    fn has(&self, hook: Hook) -> bool {
        self.hooks >> hook as usize & 1 == 1
    }

    fn call(&mut self, hook: Hook, arguments: Arguments, output: &mut Vec<u8>) -> Result<i64> {
        if self.is_lost {
            return Ok(0);
        }
        let Arguments {
            first,
            second,
            number,
        } = arguments;
        let second_len = second.map_or(-1, |bytes| bytes.len() as i64);
        let header =
            [hook as i64, number as i64, first.len() as i64, second_len].map(i64::to_ne_bytes);
        self.message.clear();
        for part in [header.as_flattened(), first, second.unwrap_or_default()] {
            self.message.extend_from_slice(part);
        }
        let channel = self.channel.get_mut();
        channel.begin(match hook {
            Hook::Deinit => Timeouts {
                when_stopping: EXIT_TIME,
                ..self.timeouts
            },
            _ => self.timeouts,
        });
        match channel.write_all(&self.message) {
            Ok(()) => self.answer(Some(hook), output),
            Err(error) => self.lose(Some(hook), &error),
        }
    }
}

impl Drop for Python {
    /// The end of the socket tells it to exit, which lets it flush its files.
    fn drop(&mut self) {
        self.channel.get_ref().close();
        if self.is_lost || self.wait_for_exit().is_none() {
            if let Ok(None) = self.interpreter.try_wait() {
                let _ = killpg(Pid::from_raw(self.interpreter.id() as i32), Signal::SIGKILL);
            }
            let _ = self.interpreter.wait();
        }
    }
}
