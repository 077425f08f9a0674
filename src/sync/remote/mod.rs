//! One campaign on many machines, through an object store. `docs/bucket-format.md` has the layout.
//!
//! A [`Link`] hands inputs to the fuzzing thread. Behind it a `courier` thread decides what is due,
//! and has the `exchange` move batches between the `bucket`, the `outbox` and the `inbox`.

mod address;
mod bucket;
mod courier;
mod exchange;
mod failure;
mod format;
mod inbox;
mod journal;
mod link;
mod outbox;
mod pace;
mod pulse;
mod record;
mod sieve;
mod survey;

pub use address::is_url;
pub use link::{Link, check};
pub use survey::{download_crashes, hosts};

/// The peer that imports are credited to, since no name from the store may reach a path.
/// No instance can have this name.
const PEER_NAME: &str = "@bucket";
