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
use super::substitutes::Substitutes;
use crate::ptrace::{self, Event};
use crate::target::confinement::Sandbox;

/// A target that tries again with ever new names must not fill the memory.
const MAX_REFUSALS: usize = 64;

#[derive(Clone)]
pub struct RefusalWatch {
    refusals: Arc<Mutex<Vec<Refusal>>>,
    own_folders: Vec<PathBuf>,
    /// Where substitutes go, and whose they are.
    substitutes: Option<(PathBuf, Option<u32>)>,
}

impl RefusalWatch {
    pub fn new(sandbox: &Sandbox) -> Self {
        let folders = [sandbox.temporary_dir(), sandbox.working_dir()];
        Self {
            refusals: Arc::default(),
            own_folders: folders.iter().flat_map(|it| it.canonicalize()).collect(),
            substitutes: None,
        }
    }

    /// Refused calls also seem to succeed: those on files are made on substitutes.
    pub fn as_if_unconfined(sandbox: &Sandbox, user: Option<u32>) -> Self {
        Self {
            substitutes: Some((sandbox.temporary_dir().join(".stand-ins"), user)),
            ..Self::new(sandbox)
        }
    }

    /// Follows a process from its next `fork` or `execve`.
    pub fn attach(&self, process: Pid) -> io::Result<()> {
        let mut tracer = Tracer {
            watch: self.clone(),
            substitutes: (self.substitutes.clone())
                .map(|(folder, user)| Substitutes::new(folder, user)),
            calls: HashMap::new(),
        };
        if let Some((folder, _)) = &self.substitutes {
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
    substitutes: Option<Substitutes>,
    /// The call that each thread is in, and whether it was redirected to substitutes.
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
        let arguments = self.substitutes.as_ref().and_then(|it| it.redirect(&call));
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
        if let Some(substitutes) = &mut self.substitutes {
            if refusal.path().is_none() {
                registers::change(thread, Change::Succeed);
            } else if substitutes.add(&call) {
                registers::change(thread, Change::Repeat(call.number));
            }
        }
        self.watch.note(refusal);
    }
}
