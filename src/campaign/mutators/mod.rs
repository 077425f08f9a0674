//! What stages make inputs with, and what it has learned.

mod havoc;
mod length;
mod weights;

pub use havoc::{HavocMutator, HavocRound};
pub use weights::HavocWeights;

use crate::batch::Batch;
use crate::mutate::{Mutant, Vocabulary};
use crate::plugin::harness::HarnessMutator;
use crate::rng::Rng;

/// The buffers are reused, so that no run allocates.
pub struct Mutators {
    pub rng: Rng,
    pub vocabulary: Vocabulary,
    pub mutant: Mutant,
    pub batch: Batch,
    pub havoc: HavocMutator,
    /// The target's own `LLVMFuzzerCustomMutator`.
    pub harness: Option<HarnessMutator>,
}

impl Mutators {
    pub fn new(rng: Rng, vocabulary: Vocabulary, harness: Option<HarnessMutator>) -> Self {
        Self {
            rng,
            vocabulary,
            mutant: Mutant::default(),
            batch: Batch::default(),
            havoc: HavocMutator::new(),
            harness,
        }
    }
}
