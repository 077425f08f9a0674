//! Mutators that the user supplies.
