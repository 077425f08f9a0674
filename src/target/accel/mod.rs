//! The accelerator: batches and rewinding inside the target.
