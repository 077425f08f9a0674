//! Sharing finds with other instances.
