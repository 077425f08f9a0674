//! `-j N`: one parent process that keeps N ordinary instances running.
//!
//! A worker is this program started again with the same arguments, and a ticket in its environment.
//! Workers share finds through the output directory like any instances; the parent only listens.

mod channel;
mod child;
mod plan;
mod restarts;
mod silence;
mod slot;
mod supervisor;
mod worker;

pub use channel::VARIABLE;
pub use supervisor::run;
pub use worker::Worker;

/// `-j`, and which of the choices that workers vary the user has made for them all.
#[derive(Clone, Copy, Debug, Default)]
pub struct Jobs {
    /// 0 for one on each allowed core.
    pub count: usize,
    /// `-p`.
    pub chose_power: bool,
    /// `-P`.
    pub chose_focus: bool,
    /// `-l`.
    pub chose_compare_level: bool,
}
