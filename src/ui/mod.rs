//! Draws status snapshots.
