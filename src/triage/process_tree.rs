//! Follows the target's processes and threads from event to event, and notes the signal that ends one.

use std::collections::HashSet;

use super::stack::{self, Shape, Stack};
use super::watch::{Observations, Watchlist, status_field};
use crate::ptrace::{self, Cause, Event};

/// Signals that mean a fault, even when the target handles them.
const FAULTS: [i32; 7] = [
    libc::SIGSEGV,
    libc::SIGBUS,
    libc::SIGILL,
    libc::SIGFPE,
    libc::SIGABRT,
    libc::SIGTRAP,
    libc::SIGSYS,
];
/// Signals that end no process.
const HARMLESS: [i32; 8] = [
    libc::SIGCHLD,
    libc::SIGCONT,
    libc::SIGSTOP,
    libc::SIGTSTP,
    libc::SIGTTIN,
    libc::SIGTTOU,
    libc::SIGURG,
    libc::SIGWINCH,
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TraceEnd {
    Exit(i32),
    Signal(i32),
    /// The time ran out, or a stop was requested.
    Cut,
}

/// A signal, caught on its way to a thread.
#[derive(Clone, Debug)]
pub struct CaughtSignal {
    pub signal: i32,
    pub cause: Cause,
    pub stack: Stack,
    pub is_in_child: bool,
    /// The process exited from inside the signal's handler.
    pub ends_in_exit: bool,
}

impl CaughtSignal {
    pub fn is_fault(&self) -> bool {
        FAULTS.contains(&self.signal)
    }

    /// Whether a later stack of the same thread is inside this signal's handler.
    fn is_handled_in(&self, later: &Stack) -> bool {
        let innermost = self.stack.frames.first();
        later.in_handler
            && (self.stack.shape != Shape::Sound
                || self.stack.is_off_code
                || later.is_cut_at_handler
                || innermost.is_none_or(|innermost| later.frames.contains(innermost)))
    }
}

#[derive(Default)]
pub struct ProcessTree {
    root: i32,
    watchlist: Watchlist,
    is_seized: bool,
    alive: HashSet<i32>,
    end: Option<TraceEnd>,
    caught: Option<CaughtSignal>,
    signalled_thread: i32,
    /// The signal has ended the signalled thread. Until then, the target may yet recover from it.
    is_settled: bool,
    observations: Observations,
}

impl ProcessTree {
    /// Returns when all of it is gone. A signal from which the target recovered is left out.
    pub fn follow(
        root: i32,
        watchlist: Watchlist,
    ) -> (TraceEnd, Option<CaughtSignal>, Observations) {
        let mut tree = Self {
            root,
            watchlist,
            ..Self::default()
        };
        while let Some((thread, event)) = ptrace::next_event() {
            tree.handle(thread, event);
        }
        let caught = tree.caught.filter(|_| tree.is_settled);
        (tree.end.unwrap_or(TraceEnd::Cut), caught, tree.observations)
    }

    fn handle(&mut self, thread: i32, event: Event) {
        // No death is reported for that id, and by the end it may be a stranger's.
        if let Event::Exec { former_id } = event {
            self.alive.remove(&former_id);
        }
        self.alive.insert(thread);
        let mut delivered = 0;
        match event {
            Event::Exited { code } => return self.note_death(thread, TraceEnd::Exit(code)),
            Event::Killed { signal } => return self.note_death(thread, TraceEnd::Signal(signal)),
            _ if self.end.is_some() => ptrace::kill(thread, libc::SIGKILL),
            _ if !self.is_seized => {
                self.is_seized = true;
                return ptrace::seize(thread);
            }
            Event::Suspended => return ptrace::stay_suspended(thread),
            Event::Signal(signal) => {
                self.note(thread, signal);
                delivered = signal;
            }
            Event::Exiting { status } => self.note_exit(thread, libc::WIFSIGNALED(status)),
            Event::SystemCall => self.observations.at_system_call(thread, self.watchlist),
            Event::Exec { .. } => self.observations.at_exec(thread),
            Event::Other => {}
        }
        ptrace::resume(thread, delivered, self.watchlist.system_calls);
    }

    fn note_death(&mut self, thread: i32, end: TraceEnd) {
        self.alive.remove(&thread);
        // SIGKILL comes unannounced, so it is never the signal that was noted.
        self.is_settled |= thread == self.signalled_thread
            && matches!(end, TraceEnd::Signal(signal) if signal != libc::SIGKILL);
        if thread == self.root {
            self.end = Some(end);
            for survivor in self.alive.iter().copied().chain([-self.root]) {
                ptrace::kill(survivor, libc::SIGKILL);
            }
        }
    }

    fn note(&mut self, thread: i32, signal: i32) {
        let Some(cause) = ptrace::cause(thread) else {
            return;
        };
        let had_fault = self.is_settled && self.caught.as_ref().is_some_and(CaughtSignal::is_fault);
        let is_news = match (FAULTS.contains(&signal), is_fatal(thread, signal)) {
            // A parent may answer its child's death with a signal, or handle faults on purpose.
            (true, is_fatal) => !had_fault || cause != Cause::Sent && is_fatal,
            (false, is_fatal) => !self.is_settled && is_fatal,
        };
        if !is_news {
            return;
        }
        let address = match cause {
            Cause::Access(address) if signal == libc::SIGSEGV => Some(address),
            _ => None,
        };
        let stack = stack::capture(thread, address).unwrap_or_default();
        // A handler that aborts, or that raises the signal again, is reporting the earlier fault.
        let earlier = self
            .caught
            .as_ref()
            .filter(|_| thread == self.signalled_thread);
        if earlier.is_some_and(|it| it.is_handled_in(&stack) || it.stack.frames == stack.frames) {
            return;
        }
        self.caught = Some(CaughtSignal {
            signal,
            cause,
            stack,
            is_in_child: !self.is_of_root(thread),
            ends_in_exit: false,
        });
        (self.signalled_thread, self.is_settled) = (thread, false);
    }

    fn note_exit(&mut self, thread: i32, is_killed: bool) {
        let is_root = self.is_of_root(thread);
        self.observations.at_exit(thread, is_root, self.watchlist);
        let is_open = thread == self.signalled_thread && !self.is_settled;
        if let Some(caught) = self.caught.as_mut().filter(|_| is_open) {
            let stack = stack::capture(thread, None).unwrap_or_default();
            self.is_settled = caught.is_handled_in(&stack);
            caught.ends_in_exit = self.is_settled && !is_killed;
        }
    }

    fn is_of_root(&self, thread: i32) -> bool {
        thread == self.root || status_field(thread, "Tgid:") == Some(self.root.to_string())
    }
}

/// Whether the thread neither catches nor ignores a signal that would end it.
fn is_fatal(thread: i32, signal: i32) -> bool {
    let is_in = |field| {
        let mask = status_field(thread, field).and_then(|it| u64::from_str_radix(&it, 16).ok());
        mask.is_some_and(|mask| mask >> (signal - 1) & 1 == 1)
    };
    !(HARMLESS.contains(&signal) || is_in("SigCgt:") || is_in("SigIgn:"))
}
