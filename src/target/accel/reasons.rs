//! Puts the library's codes into words.

use syscalls::x86_64::Sysno;

use super::abi;

pub fn refusal(code: u32) -> &'static str {
    match code {
        abi::REFUSAL_KERNEL => "rewinding needs Linux 5.11",
        abi::REFUSAL_PROC => "the target cannot read its own /proc files",
        abi::REFUSAL_MEMORY => "the target's memory is too large to rewind",
        abi::REFUSAL_STATE => "the target starts with limits or descriptors that cannot be rewound",
        _ => "the target's runtime does not use System V shared memory",
    }
}

/// What runs did to need a fork, from the cause that the library reported.
pub fn action(cause: Option<u32>) -> String {
    match cause {
        None => "time out or are killed".into(),
        Some(abi::ENDED_BY_SIGNAL) => "get a signal".into(),
        Some(abi::ENDED_BY_MEMORY) => "write too much memory".into(),
        Some(abi::ENDED_BY_DESCRIPTORS) => "leave descriptors that cannot be put back".into(),
        Some(abi::ENDED_BY_LOCK) => "end with a robust mutex locked".into(),
        Some(abi::ENDED_BY_INPUT) => "keep the next input from being written".into(),
        Some(abi::ENDED_BY_PRELUDE) => "change what the start-up has read".into(),
        Some(number) => call(number),
    }
}

pub fn call_name(number: u32) -> String {
    let known = Sysno::new(number as usize);
    known.map_or_else(|| format!("system call {number}"), |it| it.name().into())
}

fn call(number: u32) -> String {
    use Sysno::*;
    let Some(call) = Sysno::new(number as usize) else {
        return format!("make system call {number}, which has no undo");
    };
    let purpose = match call {
        clone | clone3 | fork | vfork => "to start a process",
        execve | execveat => "to execute a program",
        kill | tkill | tgkill => "to send a signal",
        setrlimit | prlimit64 => "to change a resource limit",
        brk | mmap | mremap | munmap | mprotect | madvise => {
            "in a way that has no undo, or run out of memory"
        }
        _ => "in a way that has no undo",
    };
    format!("call {} {purpose}", call.name())
}
