//! The layout of the memory that rfuzz shares with the library in the target.
//!
//! This file is its only source. `afl-rt/accel/abi.h` is generated from it, and a test fails when
//! that is out of date.

// The library alone uses some of it.
#![allow(dead_code)]

/// rfuzz leaves the library and the ring on these descriptors, just below the forkserver's.
pub const LIBRARY_FD: i32 = 196;
pub const RING_FD: i32 = 197;

pub const RING_MAGIC: u32 = 0x5246_5a01;
pub const RING_INPUTS: usize = 4096;
/// One more than the inputs, in whole pages.
pub const RING_BOUNDS: usize = 5120;
/// A full batch, and the longest input after it.
pub const RING_INPUT_BYTES: usize = 0x14_0000;
pub const RING_RESULT_BYTES: usize = 0x4_0000;
pub const RING_PATH_BYTES: usize = 4096;
pub const RING_REGIONS: usize = 8;
pub const OPERAND_BYTES: usize = 32;
pub const LINE_BYTES: usize = 64;

/// Record every input but the last in the results.
pub const WANT_TRACES: u32 = 1;
/// Time the first input.
pub const WANT_TIME: u32 = 2;
/// Log compares to the results.
pub const WANT_COMPARES: u32 = 4;
/// Leave the rewound child parked, and fork.
pub const WANT_FORK: u32 = 8;
/// End the rewound child first.
pub const WANT_FRESH: u32 = 16;
/// Go on past an input whose trace is new.
pub const WANT_ALL: u32 = 32;
/// Forks have run since the rewound child last did.
pub const WANT_RECHECK: u32 = 64;
/// Measure the stack that the input uses.
pub const WANT_DEPTH: u32 = 128;
/// After each call that traps, fill the unused stack. In a new child, all calls trap.
pub const WANT_STACK_FILL: u32 = 256;

pub const REFUSAL_NONE: u32 = 0;
pub const REFUSAL_KERNEL: u32 = 1;
pub const REFUSAL_PROC: u32 = 2;
pub const REFUSAL_MEMORY: u32 = 3;
pub const REFUSAL_STATE: u32 = 4;
pub const REFUSAL_SEGMENTS: u32 = 5;

/// Why a run could not be rewound, when no system call is to blame.
pub const ENDED_BY_SIGNAL: u32 = 1000;
pub const ENDED_BY_MEMORY: u32 = 1001;
pub const ENDED_BY_DESCRIPTORS: u32 = 1002;
pub const ENDED_BY_LOCK: u32 = 1003;
pub const ENDED_BY_INPUT: u32 = 1004;
pub const ENDED_BY_PRELUDE: u32 = 1005;

#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// The library only logs compares.
    Off,
    Batch,
    Rewind,
}

#[repr(C)]
pub enum InputChannel {
    Memory,
    Stdin,
    File,
}

/// What the library writes. The target can overwrite it, so rfuzz trusts none of it, and a field
/// that steers rfuzz only counts with `RING_MAGIC` added.
#[repr(C, align(4096))]
pub struct Report {
    /// The input that is running or ran last, then the same plus `RING_MAGIC`.
    pub cursor: u64,
    /// What the input took.
    pub nanoseconds: u64,
    /// The forkserver has forked through the library. The value is glibc's minor version.
    pub hooked: u32,
    /// A `REFUSAL_` value.
    pub refusal: u32,
    /// The input under the cursor has no result, and needs a run of its own.
    pub unrun: u32,
    /// The time that passes is the library's, not the input's.
    pub busy: u32,
    /// The last run's wait status, while the rewound child waits.
    pub parked: u32,
    /// A system call's number, or an `ENDED_BY_` value.
    pub ended_by: u32,
    /// How much of the results is filled, with records or with compares.
    pub result_bytes: u32,
    /// The prelude must have no more steps than this.
    pub retreat: u32,
    /// The persistent child ended because a leak check failed.
    pub leaked: u32,
    /// How deep the input went into the stack.
    pub stack_bytes: u32,
    /// Names the place of a crash; zero if that is unknown.
    pub crash_site: u32,
    /// A system call that is made often, at a place that cannot be patched.
    pub unpatched: u32,
    pub prelude_nanoseconds: u64,
    /// Running and undoing the last input of the order.
    pub cost_nanoseconds: u64,
}

/// A part of the coverage map whose slots each keep a maximum.
#[repr(C)]
pub struct SlotRegion {
    pub offset: u32,
    pub slots: u32,
    pub slot_bytes: u32,
}

/// What rfuzz writes. The target maps it, and all that follows it, read-only.
#[repr(C, align(4096))]
pub struct Order {
    pub input_inode: u64,
    pub magic: u32,
    /// Its process id, set after the handshake.
    pub server: u32,
    pub mode: Mode,
    pub channel: InputChannel,
    pub ring_bytes: u32,
    /// The hit counts, with which the coverage map starts.
    pub map_length: u32,
    pub region_count: u32,
    /// The most that may come before the snapshot.
    pub prelude_steps: u32,
    /// The share of its time that a persistent child may spend on leak checks; 0 for no checks.
    pub leak_check_percent: u32,
    /// Inputs to run; rfuzz has delivered the first.
    pub count: u32,
    /// `WANT_` bits.
    pub wants: u32,
    /// The word for `WANT_STACK_FILL`.
    pub stack_fill: u32,
    pub regions: [SlotRegion; RING_REGIONS],
    pub is_crash_code: [u8; 256],
}

/// A part of a trace that is not all zeros.
#[repr(C)]
pub struct TraceLine {
    pub index: u32,
    pub counts: [u8; LINE_BYTES],
}

/// One input's result. Records follow each other with no gaps.
#[repr(C)]
pub struct RecordHead {
    /// As from `waitpid`.
    pub status: u32,
    pub line_count: u32,
    pub lines: [TraceLine; 0],
}

#[repr(C)]
pub struct LoggedCompare {
    pub site: u32,
    pub hit: u8,
    pub is_text: u8,
    pub lengths: [u8; 2],
    pub operands: [[u8; OPERAND_BYTES]; 2],
}

/// The header makes it volatile.
pub type VolatileReport = Report;

#[repr(C)]
pub struct RingLayout {
    pub report: VolatileReport,
    /// Records, or logged compares.
    pub results: [u8; RING_RESULT_BYTES],
    pub order: Order,
    /// For stdin, its name in `/proc`.
    pub input_path: [std::ffi::c_char; RING_PATH_BYTES],
    /// The files to remove after a rewound run, each ended by a NUL, and then an empty name.
    pub outputs: [std::ffi::c_char; RING_PATH_BYTES],
    /// Input `n` is `inputs[bounds[n]..bounds[n + 1]]`.
    pub bounds: [u32; RING_BOUNDS],
    pub inputs: [u8; RING_INPUT_BYTES],
    /// As long as the hit counts. The 64-bit record of each slot of each region follows it.
    pub virgin: [u8; 0],
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::path::Path;

    const PREAMBLE: &str = "\
// Generated from src/target/accel/abi.rs. To renew it: UPDATE_ABI_HEADER=1 cargo test abi_header
// clang-format off";
    const C_NAMES: [(&str, &str); 9] = [
        ("Mode", "mode"),
        ("InputChannel", "channel"),
        ("Report", "report"),
        ("SlotRegion", "region"),
        ("Order", "order"),
        ("TraceLine", "line"),
        ("RecordHead", "record"),
        ("LoggedCompare", "compare"),
        ("RingLayout", "ring"),
    ];

    #[test]
    fn the_abi_header_is_what_this_file_generates() {
        let root = Path::new(env!("CARGO_MANIFEST_DIR"));
        let mut config = cbindgen::Config::default();
        config.enumeration.rename_variants = cbindgen::RenameRule::QualifiedScreamingSnakeCase;
        config.layout.aligned_n = Some("ALIGNED".into());
        config.style = cbindgen::Style::Tag;
        config.documentation_style = cbindgen::DocumentationStyle::C99;
        let mut builder = (cbindgen::Builder::new().with_config(config))
            .with_src(root.join(file!()))
            .with_language(cbindgen::Language::C)
            .with_header(PREAMBLE)
            .with_pragma_once(true)
            .with_no_includes()
            .with_sys_include("stdint.h")
            .with_after_include("\n#define ALIGNED(n) __attribute__((aligned(n)))");
        for (rust, c) in C_NAMES {
            builder = builder.include_item(rust).rename_item(rust, c);
        }
        let mut header = Vec::new();
        builder.generate().unwrap().write(&mut header);
        let header = String::from_utf8(header).unwrap();
        let header = header.replace("typedef struct report", "typedef volatile struct report");

        let path = root.join("afl-rt/accel/abi.h");
        if std::env::var_os("UPDATE_ABI_HEADER").is_some() {
            fs::write(&path, &header).unwrap();
        }
        assert!(fs::read_to_string(path).unwrap() == header, "{PREAMBLE}");
    }
}
