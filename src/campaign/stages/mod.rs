//! The stages: each makes inputs from one queue entry and takes them to the lab.

pub mod classic_havoc;
pub mod compares;
pub mod deterministic;
pub mod harness;
pub mod havoc;
mod length;
mod odds;
pub mod size_fields;
pub mod trim;

use std::collections::HashMap;
use std::rc::Rc;

use crate::batch::Batch;
use crate::config::Search;
use crate::mutate::{Mutant, MutationContext, SizeField, Vocabulary};
use crate::rng::Rng;

/// What every stage makes inputs with. The buffers are reused, so that no run allocates.
pub struct Workbench {
    pub rng: Rng,
    pub vocabulary: Vocabulary,
    pub mutant: Mutant,
    pub batch: Batch,
    /// By entry index, for the entries that have any.
    pub size_fields: HashMap<usize, Rc<[SizeField]>>,
}

/// The user's limits, with no donor and blocks of any length.
fn context<'a>(search: &Search, vocabulary: &'a Vocabulary) -> MutationContext<'a> {
    MutationContext {
        donor: &[],
        vocabulary,
        min_len: search.min_len,
        max_len: search.max_len,
        only_ascii: search.only_ascii,
        block_classes: 3,
    }
}

/// Whether `-g` and `-G` allow this length. Seeds and imports may have any other.
fn is_allowed_len(search: &Search, len: usize) -> bool {
    (search.min_len..=search.max_len).contains(&len)
}
