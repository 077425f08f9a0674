//! Gives every basic block a counter of its own, in the target's memory only.
//!
//! Each function is copied with counters added, and the original gets a jump to the copy wherever
//! control can come into it. The counters follow the target's own in the coverage map, so inputs
//! run through the usual executor, accelerator included.

mod assembler;
mod copy;
mod entries;
mod loader;
pub mod plan;
mod probe;

pub use copy::ProbesByAddress;
pub use entries::EntryLayout;
pub use loader::PlanLoader;
pub use probe::{OperandRecord, RECORD_LEN};
