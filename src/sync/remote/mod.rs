//! One campaign on many machines, through an object store. `docs/reference/output.md` has the layout.
//!
//! A [`Link`] hands inputs to the fuzzing thread. Behind it the `sync_thread` decides what is due,
//! and has the `exchange` move batches between the `bucket`, the `outbox` and the `inbox`.

mod address;
mod bucket;
mod exchange;
mod failure;
mod filter;
mod format;
mod inbox;
mod journal;
mod link;
mod listing_check;
mod merge;
mod outbox;
mod pace;
mod record;
mod stall;
mod survey;
mod sync_thread;
mod wanted;

pub use address::is_url;
pub use link::{Link, check};
pub use survey::{download_crashes, hosts};

/// The peer that imports are credited to, since no name from the store may reach a path.
/// No instance can have this name.
const PEER_NAME: &str = "@bucket";
