//! The fuzzing loop.
