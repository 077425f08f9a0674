//! Runs the target: spawning, handshake, input delivery, timeouts and the accelerator.

mod spec;

pub use spec::{InputSpec, Launcher, TargetSpec};
