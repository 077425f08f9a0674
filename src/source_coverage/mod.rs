//! Which lines and functions a corpus reaches, and which branches block the rest.
//!
//! `binary` reads the target's basic blocks from its files, and `rewrite` gives each a counter. A
//! [`Measurement`] replays the corpus on that target, and `source_map` ties the blocks to lines.

mod binary;
mod block_graph;
mod blockers;
mod counted_target;
mod measure;
mod modules;
mod paths;
mod results;
mod rewrite;
mod source_map;
mod stability;
mod startup;
mod summary;
mod tally;
mod values;
mod withheld_input;

pub use counted_target::CorpusInput;
pub use measure::Measurement;
pub use paths::{PathMapping, PathRules};
pub use results::{
    Blocker, CodeLocation, FileCoverage, FunctionCoverage, ReachedShare, SourceCoverage,
};
