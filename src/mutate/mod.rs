//! Bytes in, bytes out: everything that makes a new input from an old one.
//!
//! Nothing here knows of processes. What needs a run's result asks for it through a callback.

mod branches;
mod checksums;
mod context;
mod deterministic;
mod frontier;
mod havoc;
mod integer;
mod length;
mod mutant;
mod repetition;
mod size_fields;
mod size_search;
mod solve;
mod templates;
mod weights;
mod words;

pub use branches::solve_branches;
pub use checksums::Checksums;
pub use context::MutationContext;
pub use deterministic::{DeterministicWalk, WalkOptions};
pub use frontier::{Frontier, repeat_step};
pub use havoc::{Operator, classic_havoc, is_text, splice};
pub use length::LengthControl;
pub use mutant::Mutant;
pub use repetition::{repeat_piece, repeatable_piece};
pub use size_fields::SizeField;
pub use size_search::find_size_fields;
pub use solve::{LoggedRun, Patch, Solution, SolveOptions, colour, solve};
pub use templates::{Outcome, Templates, generalize};
pub use weights::{HavocWeights, OperatorSet};
pub use words::{Token, Vocabulary, WordUse, binary_tokens, load_dictionaries};
