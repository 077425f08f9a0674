//! Reads and changes the system call at which a traced thread has stopped.

use super::calls::Call;

/// The `AUDIT_ARCH` of the calls whose numbers rfuzz knows.
const OWN_ARCHITECTURE: u32 = if cfg!(target_arch = "aarch64") {
    0xc000_00b7
} else {
    0xc000_003e
};

pub enum Stop {
    Entry(Call),
    /// With the call's result, or its negated `errno`.
    Exit(i64),
}

/// The kernel's `ptrace_syscall_info`, which musl lacks.
#[repr(C)]
#[derive(Default)]
struct CallInfo {
    stop: u8,
    _padding: [u8; 3],
    architecture: u32,
    _instruction_pointer: u64,
    stack_pointer: u64,
    number_or_result: u64,
    arguments: [u64; 6],
}

pub fn stop_of(thread: i32) -> Option<Stop> {
    const GET_SYSCALL_INFO: u16 = 0x420e;
    let (mut info, len) = (CallInfo::default(), size_of::<CallInfo>());
    // SAFETY: the kernel writes at most `len` bytes to `info`, for which any bytes are valid.
    unsafe { libc::ptrace(GET_SYSCALL_INFO.into(), thread, len, &raw mut info) };
    match (info.stop, info.architecture) {
        (1, OWN_ARCHITECTURE) => Some(Stop::Entry(Call {
            thread,
            number: info.number_or_result,
            arguments: info.arguments,
            stack_pointer: info.stack_pointer,
        })),
        (2, OWN_ARCHITECTURE) => Some(Stop::Exit(info.number_or_result as i64)),
        _ => None,
    }
}

pub enum Change {
    Arguments([u64; 6]),
    /// After a call: it returns 0.
    Succeed,
    /// After a call: the one with this number is made.
    Repeat(u64),
}

#[cfg(target_arch = "x86_64")]
pub fn change(thread: i32, change: Change) {
    const SYSCALL_INSTRUCTION_LEN: u64 = 2;
    let thread = nix::unistd::Pid::from_raw(thread);
    let Ok(mut it) = nix::sys::ptrace::getregs(thread) else {
        return;
    };
    match change {
        Change::Arguments(values) => [it.rdi, it.rsi, it.rdx, it.r10, it.r8, it.r9] = values,
        Change::Succeed => it.rax = 0,
        Change::Repeat(number) => (it.rax, it.rip) = (number, it.rip - SYSCALL_INSTRUCTION_LEN),
    }
    // It fails only for a thread that has been killed.
    let _ = nix::sys::ptrace::setregs(thread, it);
}

/// Elsewhere refusals are named, but their calls fail all the same.
#[cfg(not(target_arch = "x86_64"))]
pub fn change(_: i32, change: Change) {
    match change {
        Change::Arguments(_values) => {}
        Change::Repeat(_number) => {}
        Change::Succeed => {}
    }
}
