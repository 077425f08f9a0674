//! The subcommands other than fuzzing.
