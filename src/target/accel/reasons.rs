//! Puts the library's codes into words.

use syscalls::x86_64::Sysno;

/// For `enum refusal` in `ring.h`.
pub fn refusal(code: u32) -> &'static str {
    match code {
        1 => "rewinding needs Linux 5.11",
        2 => "the target cannot read its own /proc files",
        3 => "the target's memory is too large to rewind",
        4 => "the target starts with limits or descriptors that cannot be rewound",
        _ => "the target's runtime does not use System V shared memory",
    }
}

/// What runs did to need a fork, from the cause that the library reported.
pub fn deed(cause: Option<u32>) -> String {
    // The `ENDED_BY_` values of `ring.h`. Smaller ones are system calls.
    match cause {
        None => "time out or are killed".into(),
        Some(1000) => "get a signal".into(),
        Some(1001) => "write too much memory".into(),
        Some(1002) => "leave descriptors that cannot be put back".into(),
        Some(1003) => "end with a robust mutex locked".into(),
        Some(1004) => "keep the next input from being written".into(),
        Some(1005) => "change what the start-up has read".into(),
        Some(number) => call(number),
    }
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
