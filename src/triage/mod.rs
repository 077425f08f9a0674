//! Groups crashes into bugs.
