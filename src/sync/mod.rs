//! Inputs from elsewhere: sibling instances, foreign directories and object stores.

mod imports;
mod main_role;
mod peers;
pub mod remote;
mod seen;
mod skipped;
mod source;
mod watch;

pub use self::imports::Imports;
use self::peers::Peers;

/// An input that another fuzzer found, to be run once and kept if it is new here.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Import {
    pub peer: String,
    pub source_id: u32,
    pub data: Vec<u8>,
}
