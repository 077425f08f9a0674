//! The system calls of tracing. They take signals as numbers, since targets use real-time ones too.

use std::os::unix::process::CommandExt;
use std::process::Command;
use std::ptr::null_mut;
use std::sync::mpsc;
use std::{io, thread};

use nix::errno::Errno;
use nix::sys::ptrace::{Options, getevent, getsiginfo};
use nix::sys::wait::{Id, WaitPidFlag, waitid};
use nix::unistd::Pid;

/// Larger than any processor's general registers.
const MAX_RECORD_BYTES: usize = 512;
const SYSTEM_CALL_STOP: i32 = libc::SIGTRAP | 0x80;

pub enum Event {
    Exited {
        code: i32,
    },
    Killed {
        signal: i32,
    },
    /// Stopped with this signal about to be delivered.
    Signal(i32),
    /// Stopped by job control.
    Suspended,
    /// Stopped after an exec, which gives any thread the id of its process in place of this one.
    Exec {
        former_id: i32,
    },
    /// Stopped on its way out, with its memory still there. `status` is as from `waitpid`.
    Exiting {
        status: i32,
    },
    /// Stopped before or after a system call.
    SystemCall,
    /// Stopped for a fork, a new thread or a wake-up.
    Other,
}

/// Where a signal came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// A process, usually the target itself.
    Sent,
    /// An instruction that touched this address.
    Access(u64),
    /// An instruction, with no address known.
    Instruction,
}

/// Makes the child stop at its first instruction. Where tracing is forbidden, it just runs.
pub fn stop_at_exec(command: &mut Command) {
    let trace_me = || {
        request(libc::PTRACE_TRACEME, 0, 0);
        Ok(())
    };
    // SAFETY: the closure makes one system call.
    unsafe { command.pre_exec(trace_me) };
}

/// Exchanges the tracing of [`stop_at_exec`] for the kind under which job control works, follows
/// all threads and children, and kills them if the tracer dies.
pub fn seize(process: i32) {
    let options = libc::PTRACE_O_EXITKILL
        | libc::PTRACE_O_TRACECLONE
        | libc::PTRACE_O_TRACEFORK
        | libc::PTRACE_O_TRACEVFORK
        | libc::PTRACE_O_TRACEEXEC
        | libc::PTRACE_O_TRACEEXIT
        | libc::PTRACE_O_TRACESYSGOOD;
    request(libc::PTRACE_DETACH, process, libc::SIGSTOP);
    let stopped = WaitPidFlag::WSTOPPED | WaitPidFlag::WEXITED | WaitPidFlag::WNOWAIT;
    while waitid(Id::Pid(Pid::from_raw(process)), stopped) == Err(Errno::EINTR) {}
    request(libc::PTRACE_SEIZE, process, options);
    kill(process, libc::SIGCONT);
}

/// Traces a running process and all that it starts from now on. Each event goes to `handle`, on a
/// thread called `name` that ends with the last of those processes.
pub fn follow(
    process: Pid,
    more_options: Options,
    name: &str,
    mut handle: impl FnMut(i32, Event) + Send + 'static,
) -> io::Result<()> {
    let options = Options::PTRACE_O_TRACECLONE
        | Options::PTRACE_O_TRACEFORK
        | Options::PTRACE_O_TRACEVFORK
        | Options::PTRACE_O_TRACEEXEC
        | more_options;
    let (attached, outcome) = mpsc::channel();
    // Only the thread that attaches may trace.
    thread::Builder::new().name(name.into()).spawn(move || {
        let _ = attached.send(nix::sys::ptrace::seize(process, options));
        while let Some((thread, event)) = next_event() {
            handle(thread, event);
        }
    })?;
    Ok(outcome.recv().map_err(io::Error::other)??)
}

/// Delivers a signal, and stops the thread with SIGTRAP at the first instruction of its handler.
pub fn enter_handler(thread: i32, signal: i32) {
    request(libc::PTRACE_SINGLESTEP, thread, signal);
}

/// The next event among this thread's children and tracees, while there are any.
pub fn next_event() -> Option<(i32, Event)> {
    let mut status = 0;
    let thread = loop {
        // SAFETY: `status` outlives the call.
        match unsafe { libc::waitpid(-1, &raw mut status, libc::__WALL | libc::__WNOTHREAD) } {
            -1 if Errno::last() == Errno::EINTR => {}
            -1 => return None,
            thread => break thread,
        }
    };
    let event = if libc::WIFEXITED(status) {
        Event::Exited {
            code: libc::WEXITSTATUS(status),
        }
    } else if libc::WIFSIGNALED(status) {
        Event::Killed {
            signal: libc::WTERMSIG(status),
        }
    } else {
        match (status >> 16, libc::WSTOPSIG(status)) {
            (0, SYSTEM_CALL_STOP) => Event::SystemCall,
            (0, signal) => Event::Signal(signal),
            (libc::PTRACE_EVENT_STOP, signal) if signal != libc::SIGTRAP => Event::Suspended,
            (libc::PTRACE_EVENT_EXEC, _) => Event::Exec {
                former_id: getevent(Pid::from_raw(thread)).map_or(thread, |id| id as i32),
            },
            (libc::PTRACE_EVENT_EXIT, _) => Event::Exiting {
                status: getevent(Pid::from_raw(thread)).map_or(0, |status| status as i32),
            },
            _ => Event::Other,
        }
    };
    Some((thread, event))
}

/// Lets a thread go on, delivering `signal` unless it is 0.
pub fn resume(thread: i32, signal: i32, stops_at_system_calls: bool) {
    let kind = if stops_at_system_calls {
        libc::PTRACE_SYSCALL
    } else {
        libc::PTRACE_CONT
    };
    request(kind, thread, signal);
}

/// Leaves a thread suspended until it gets SIGCONT.
pub fn stay_suspended(thread: i32) {
    request(libc::PTRACE_LISTEN, thread, 0);
}

/// A negative `process` names a group.
pub fn kill(process: i32, signal: i32) {
    // SAFETY: no memory is involved.
    unsafe { libc::kill(process, signal) };
}

/// The thread's `NT_PRSTATUS` record.
pub fn registers(thread: i32) -> Option<Vec<u8>> {
    let mut record = vec![0u8; MAX_RECORD_BYTES];
    let mut buffer = libc::iovec {
        iov_base: record.as_mut_ptr().cast(),
        iov_len: record.len(),
    };
    let kind = libc::NT_PRSTATUS as usize;
    // SAFETY: the kernel writes at most `iov_len` bytes to `record`, and their count to `buffer`.
    Errno::result(unsafe { libc::ptrace(libc::PTRACE_GETREGSET, thread, kind, &raw mut buffer) })
        .ok()?;
    record.truncate(buffer.iov_len);
    Some(record)
}

/// Of the signal at which the thread has stopped.
pub fn cause(thread: i32) -> Option<Cause> {
    let info = getsiginfo(Pid::from_raw(thread)).ok()?;
    Some(match info.si_code {
        ..=0 => Cause::Sent,
        libc::SI_KERNEL => Cause::Instruction,
        // SAFETY: the kernel filled the whole union, and the pointer is only read as a number.
        _ => Cause::Access(unsafe { info.si_addr() } as u64),
    })
}

/// A failure means that the thread has died, which the next event tells, or that tracing is
/// forbidden, which leaves the target to run by itself.
fn request(kind: impl TryInto<u32>, thread: i32, data: i32) {
    let Ok(kind) = kind.try_into() else { return };
    // SAFETY: none of the requests made here takes a pointer.
    unsafe { libc::ptrace(kind as _, thread, null_mut::<u8>(), data as usize) };
}
