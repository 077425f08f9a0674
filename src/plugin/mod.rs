//! Mutators that the user supplies: AFL++'s custom mutators, and a harness's own.

pub mod harness;
