//! The functions that a custom mutator may have, and one shape for calls to any of them.

use anyhow::Result;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hook {
    Init,
    QueueNewEntry,
    QueueGet,
    InitTrim,
    Trim,
    PostTrim,
    FuzzCount,
    Fuzz,
    SpliceOptout,
    HavocMutation,
    HavocMutationProbability,
    PostProcess,
    FuzzSend,
    PostRun,
    Describe,
    Introspection,
    Deinit,
}

impl Hook {
    /// Every hook, at the index `hook as usize`.
    pub const ALL: [Self; 17] = [
        Self::Init,
        Self::QueueNewEntry,
        Self::QueueGet,
        Self::InitTrim,
        Self::Trim,
        Self::PostTrim,
        Self::FuzzCount,
        Self::Fuzz,
        Self::SpliceOptout,
        Self::HavocMutation,
        Self::HavocMutationProbability,
        Self::PostProcess,
        Self::FuzzSend,
        Self::PostRun,
        Self::Describe,
        Self::Introspection,
        Self::Deinit,
    ];

    /// Its name in Python. In C it follows `afl_custom_`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Init => "init",
            Self::QueueNewEntry => "queue_new_entry",
            Self::QueueGet => "queue_get",
            Self::InitTrim => "init_trim",
            Self::Trim => "trim",
            Self::PostTrim => "post_trim",
            Self::FuzzCount => "fuzz_count",
            Self::Fuzz => "fuzz",
            Self::SpliceOptout => "splice_optout",
            Self::HavocMutation => "havoc_mutation",
            Self::HavocMutationProbability => "havoc_mutation_probability",
            Self::PostProcess => "post_process",
            Self::FuzzSend => "fuzz_send",
            Self::PostRun => "post_run",
            Self::Describe => "describe",
            Self::Introspection => "introspection",
            Self::Deinit => "deinit",
        }
    }
}

/// Each hook takes those of these that it needs.
#[derive(Clone, Copy, Default)]
pub struct Arguments<'a> {
    /// An input, or the path of one.
    pub first: &'a [u8],
    /// The other entry for `fuzz`, or the parent's path for `queue_new_entry`.
    pub second: Option<&'a [u8]>,
    /// A seed, a length limit or a flag.
    pub number: usize,
}

/// A mutator's code, in whichever language.
pub trait Backend {
    fn has(&self, hook: Hook) -> bool;

    /// Calls a hook that it has. The result is a number, or bytes that replace those of `output`.
    fn call(&mut self, hook: Hook, arguments: Arguments, output: &mut Vec<u8>) -> Result<i64>;
}
