//! What the tools that run saved inputs share: their flags, files, progress and view of a trace.

pub mod files;
pub mod progress;
pub mod refusals;
pub mod target_flags;
pub mod view;
