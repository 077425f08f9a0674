//! Puts the library's codes into words.

/// For `enum refusal` in `ring.h`.
pub fn refusal(code: u32) -> &'static str {
    match code {
        1 => "rewinding needs Linux 5.11",
        2 => "the target cannot read its own /proc files",
        3 => "the target's memory is too large to rewind",
        4 => "the target starts with limits, signals or descriptors that cannot be rewound",
        _ => "the target's runtime does not use System V shared memory",
    }
}

/// Why runs keep ending the rewound child, from the last cause that the library reported.
pub fn ending(cause: Option<u32>) -> String {
    let Some(cause) = cause else {
        return "too many runs crash or time out".into();
    };
    // The numbers of x86-64's system calls, and from 1000 the `ENDED_BY_` values of `ring.h`.
    let deed = match cause {
        56..=58 | 435 => "start a thread or a process",
        59 | 322 => "execute a program",
        9..=12 | 25 | 26 | 28 => "change mappings that they did not make, or run out of memory",
        14 | 15 | 62 | 200 | 234 | 1000 => "use signals",
        160 | 302 => "change a resource limit",
        1001 | 1002 => "write too much memory",
        number => return format!("too many runs make system call {number}, which has no undo"),
    };
    format!("too many runs {deed}")
}
