//! Coverage maps: buckets, novelty and hashes.
//!
//! A trace holds raw hit counts, which the kernels bucket as they read them.

#[cfg(target_arch = "x86_64")]
mod avx2;
mod dispatch;
mod kernel;
mod scan;
#[cfg(test)]
mod tests;
mod trace;
mod virgin;

pub use kernel::{BLOCK, bucket};
pub use scan::Sweeper;
pub use trace::{hash, hash_blocks, hash_edges, hits};
pub use virgin::{Novelty, Virgin};
