//! The one way in which end-to-end tests build targets and drive the real binary.

// Each test file is a crate of its own, and uses only a part of this.
#![allow(dead_code, unused_imports)]

pub mod accel;
mod build;
mod campaign;
mod process;
mod segments;
mod system;
mod tools;

pub use build::{Build, Toolchain, build, testbin};
pub use campaign::{Campaign, Instance, Scratch, Stats, files_in, name_of};
pub use process::{Finished, Process, run, wait_for, wait_until};
pub use segments::segments;
pub use system::{allowed_cores, with_descendants};
pub use tools::{Afl, RFUZZ, command, python_tool, rfuzz};

/// Reaches the fault of the general targets (`testbins/planted.h`).
pub const FAULTY_INPUT: &[u8] = b"FUZZ";

/// Whether an input reaches that fault.
pub fn is_faulty(input: &[u8]) -> bool {
    input.len() > 1 && [input[0] >> 4, input[1] >> 4] == [4, 5]
}

/// What a fuzzer prints when its dry run is over.
pub const READY: &str = "All set and ready to roll!";
