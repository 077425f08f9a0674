//! One campaign on many machines, through an object store.
