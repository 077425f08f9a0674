//! Inputs from elsewhere: sibling instances, foreign directories and object stores.

pub mod remote;

/// An input that another fuzzer found, to be run once and kept if it is new here.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Import {
    pub peer: String,
    pub source_id: u32,
    pub data: Vec<u8>,
}
