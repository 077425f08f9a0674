//! Traces the system calls of a confined target from its start, and notes those that are refused.

use std::collections::HashMap;
use std::io;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};

use nix::sys::ptrace::Options;
use nix::unistd::Pid;

use super::calls::Call;
use super::refusal::Refusal;
use super::registers::{self, Change, Stop};
use super::stand_ins::StandIns;
use crate::ptrace::{self, Event};
use crate::target::confinement::Sandbox;

/// A target that tries again with ever new names must not fill the memory.
const MAX_REFUSALS: usize = 64;

#[derive(Clone)]
pub struct RefusalWatch {
    refusals: Arc<Mutex<Vec<Refusal>>>,
    own_folders: Vec<PathBuf>,
    /// Where stand-ins go, and whose they are.
    stand_ins: Option<(PathBuf, Option<u32>)>,
}

impl RefusalWatch {
    pub fn new(sandbox: &Sandbox) -> Self {
        let folders = [sandbox.temporary_dir(), sandbox.working_dir()];
        Self {
            refusals: Arc::default(),
            own_folders: folders.iter().flat_map(|it| it.canonicalize()).collect(),
            stand_ins: None,
        }
    }

    /// Refused calls also seem to succeed: those on files are made on stand-ins.
    pub fn with_stand_ins(sandbox: &Sandbox, user: Option<u32>) -> Self {
        Self {
            stand_ins: Some((sandbox.temporary_dir().join(".stand-ins"), user)),
            ..Self::new(sandbox)
        }
    }

    /// Follows a process from its next `fork` or `execve`.
    pub fn attach(&self, process: Pid) -> io::Result<()> {
        let mut tracer = Tracer {
            watch: self.clone(),
            stand_ins: (self.stand_ins.clone()).map(|(folder, user)| StandIns::new(folder, user)),
            calls: HashMap::new(),
        };
        if let Some((folder, _)) = &self.stand_ins {
            // What is there before the target starts is never swept.
            std::fs::create_dir_all(folder)?;
        }
        let options = Options::PTRACE_O_TRACESYSGOOD;
        let handle = move |thread, event| tracer.handle(thread, event);
        ptrace::follow(process, options, "refusal-watch", handle)
    }

    /// Each distinct one so far, in order.
    pub fn refusals(&self) -> Vec<Refusal> {
        let refusals = self.refusals.lock();
        refusals.unwrap_or_else(PoisonError::into_inner).clone()
    }

    fn note(&self, refusal: Refusal) {
        let mut all = self.refusals.lock().unwrap_or_else(PoisonError::into_inner);
        if all.len() < MAX_REFUSALS && !all.contains(&refusal) {
            all.push(refusal);
        }
    }
}

struct Tracer {
    watch: RefusalWatch,
    stand_ins: Option<StandIns>,
    /// The call that each thread is in, and whether it was redirected to stand-ins.
    calls: HashMap<i32, (Call, bool)>,
}

impl Tracer {
    fn handle(&mut self, thread: i32, event: Event) {
        match event {
            Event::SystemCall => {
                match registers::stop_of(thread) {
                    Some(Stop::Entry(call)) => self.enter(call),
                    Some(Stop::Exit(result)) => self.leave(thread, result),
                    None => {}
                }
                ptrace::resume(thread, 0, true);
            }
            Event::Signal(signal) => ptrace::resume(thread, signal, true),
            Event::Suspended => ptrace::stay_suspended(thread),
            Event::Exited { .. } | Event::Killed { .. } => drop(self.calls.remove(&thread)),
            Event::Exec { .. } | Event::Exiting { .. } | Event::Other => {
                ptrace::resume(thread, 0, true);
            }
        }
    }

    fn enter(&mut self, call: Call) {
        let arguments = self.stand_ins.as_ref().and_then(|it| it.redirect(&call));
        if let Some(arguments) = arguments {
            registers::change(call.thread, Change::Arguments(arguments));
        }
        self.calls.insert(call.thread, (call, arguments.is_some()));
    }

    fn leave(&mut self, thread: i32, result: i64) {
        let Some((call, was_redirected)) = self.calls.remove(&thread) else {
            return;
        };
        if was_redirected {
            // Compilers rely on a call to leave these registers as they were.
            registers::change(thread, Change::Arguments(call.arguments));
        }
        let errno = i32::try_from(result.wrapping_neg()).unwrap_or(0);
        let own = &self.watch.own_folders;
        let is_own = |path: &std::path::Path| own.iter().any(|it| path.starts_with(it));
        let Some(refusal) = call.refusal(errno, is_own) else {
            return;
        };
        if let Some(stand_ins) = &mut self.stand_ins {
            if refusal.path().is_none() {
                registers::change(thread, Change::Succeed);
            } else if stand_ins.add(&call) {
                registers::change(thread, Change::Repeat(call.number));
            }
        }
        self.watch.note(refusal);
    }
}
