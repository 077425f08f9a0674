//! Traces a forkserver's children, to see the faults that their exit status hides.

use std::collections::HashMap;
use std::io;
use std::sync::mpsc::{self, Receiver, Sender};

use nix::sys::ptrace::Options;
use nix::unistd::Pid;

use super::outcome::CrashKind;
use super::process::procfs;
use crate::ptrace::{self, Event};

const FAULTS: [i32; 5] = [
    libc::SIGSEGV,
    libc::SIGBUS,
    libc::SIGILL,
    libc::SIGFPE,
    libc::SIGABRT,
];
/// A stack pointer further below a signal frame than this is on another stack.
const MAX_HANDLER_STACK: u64 = 1 << 20;

/// Its thread ends with the last of the server's processes.
pub struct FaultWatch(Receiver<(i32, CrashKind)>);

impl FaultWatch {
    pub fn attach(server: Pid) -> io::Result<Self> {
        let (found, faults) = mpsc::channel();
        let mut tracer = Tracer {
            server,
            found,
            faults: HashMap::new(),
        };
        let handle = move |thread, event| tracer.handle(thread, event);
        ptrace::follow(server, Options::PTRACE_O_TRACEEXIT, "fault-watch", handle)?;
        Ok(Self(faults))
    }

    /// The first hidden fault since the last call. It is known before its run's status is.
    pub fn take(&self) -> Option<(i32, CrashKind)> {
        let first = self.0.try_recv().ok();
        self.0.try_iter().for_each(drop);
        first
    }
}

struct Tracer {
    server: Pid,
    found: Sender<(i32, CrashKind)>,
    /// Each thread's latest.
    faults: HashMap<i32, ThreadFault>,
}

struct ThreadFault {
    signal: i32,
    is_entering_handler: bool,
    frame: Option<SignalFrame>,
}

/// What the kernel put on the stack for a handler.
struct SignalFrame {
    address: u64,
    start: [u8; 64],
}

impl SignalFrame {
    fn at(thread: Pid, address: u64) -> Option<Self> {
        let start = procfs::read_memory(thread, address)?;
        Some(Self { address, start })
    }

    /// A handler that has returned or jumped out has left its frame below the stack pointer, or
    /// later calls have overwritten it.
    fn is_in_use(&self, thread: Pid) -> bool {
        let depth = procfs::stack_pointer(thread).and_then(|top| self.address.checked_sub(top));
        depth.is_some_and(|depth| depth < MAX_HANDLER_STACK)
            && procfs::read_memory(thread, self.address) == Some(self.start)
    }
}

impl Tracer {
    fn handle(&mut self, thread: i32, event: Event) {
        let id = Pid::from_raw(thread);
        match (event, self.faults.get_mut(&thread)) {
            (Event::Signal(libc::SIGTRAP), Some(fault)) if fault.is_entering_handler => {
                fault.is_entering_handler = false;
                fault.frame = procfs::stack_pointer(id).and_then(|top| SignalFrame::at(id, top));
                ptrace::resume(thread, 0, false);
            }
            (Event::Signal(signal), _) if FAULTS.contains(&signal) => {
                let is_entering_handler = procfs::catches(id, signal);
                self.faults.insert(
                    thread,
                    ThreadFault {
                        signal,
                        is_entering_handler,
                        frame: None,
                    },
                );
                match is_entering_handler {
                    true => ptrace::enter_handler(thread, signal),
                    false => ptrace::resume(thread, signal, false),
                }
            }
            (Event::Signal(signal), _) => ptrace::resume(thread, signal, false),
            (Event::Exiting { status }, _) => {
                if let Some(fault) = self.faults.remove(&thread) {
                    self.judge_end(id, &fault, status);
                }
                ptrace::resume(thread, 0, false);
            }
            (Event::Suspended, _) => ptrace::stay_suspended(thread),
            (Event::Exited { .. } | Event::Killed { .. }, _) => drop(self.faults.remove(&thread)),
            (Event::Exec { .. } | Event::SystemCall | Event::Other, _) => {
                ptrace::resume(thread, 0, false)
            }
        }
    }

    fn judge_end(&self, thread: Pid, fault: &ThreadFault, status: i32) {
        let process = procfs::Status::of(thread).and_then(|status| status.number("Tgid"));
        let mut lineage =
            std::iter::successors(process.map(Pid::from_raw), |&pid| procfs::parent(pid));
        // An orphan's run is over, and the fault must not be pinned on a later one.
        let Some(run) = lineage.find(|&pid| procfs::parent(pid) == Some(self.server)) else {
            return;
        };
        let is_child = process != Some(run.as_raw());
        let is_handled =
            libc::WIFEXITED(status) && fault.frame.as_ref().is_some_and(|it| it.is_in_use(thread));
        let is_fatal = libc::WIFSIGNALED(status) && libc::WTERMSIG(status) == fault.signal;
        if is_child && (is_handled || is_fatal) {
            let _ = self.found.send((fault.signal, CrashKind::InChild));
            // A persistent loop would go on to other inputs.
            ptrace::kill(run.as_raw(), libc::SIGKILL);
        } else if is_handled {
            let _ = self.found.send((fault.signal, CrashKind::Handled));
        }
    }
}
