//! What a mutation may draw on, and the limits that it keeps to.

use super::words::Vocabulary;
use crate::config::Search;

#[derive(Clone, Copy)]
pub struct MutationContext<'a> {
    /// Another queue entry, or nothing.
    pub donor: &'a [u8],
    pub vocabulary: &'a Vocabulary,
    pub min_len: usize,
    pub max_len: usize,
    pub only_ascii: bool,
    /// How many of AFL's three classes of block length are in use, shortest first.
    pub block_classes: usize,
}

impl<'a> MutationContext<'a> {
    /// The user's limits, with no donor and blocks of any length.
    pub fn new(search: &Search, vocabulary: &'a Vocabulary) -> Self {
        Self {
            donor: &[],
            vocabulary,
            min_len: search.min_len,
            max_len: search.max_len,
            only_ascii: search.only_ascii,
            block_classes: 3,
        }
    }
}
