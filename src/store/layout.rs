//! The names of the files and folders in an instance directory. `docs/reference/output.md` describes each.

use std::path::PathBuf;

use crate::config::Output;
use crate::feedback::MAX_FEEDBACKS;

pub const QUEUE: &str = "queue";
pub const CRASHES: &str = "crashes";
pub const HANGS: &str = "hangs";
pub const STATS: &str = "fuzzer_stats";
pub const PLOT: &str = "plot_data";
pub const BITMAP: &str = "fuzz_bitmap";
pub const CMDLINE: &str = "cmdline";
pub const SETUP: &str = "fuzzer_setup";
pub const MAIN_MARKER: &str = "is_main_node";
pub const SYNCED: &str = ".synced";
pub const README: &str = "README.txt";
pub const DETERMINISTIC_DONE: &str = "queue/.state/deterministic_done";
pub const AUTO_TOKENS: &str = "queue/.state/auto_extras";

/// Where afl-fuzz parks the queue while it resumes.
pub const AFL_PARKED_QUEUE: &str = "_resume";
/// afl-fuzz's dump of its queue, which is wrong once rfuzz has changed the queue.
pub const AFL_SAVED_STATE: [&str; 2] = ["fastresume.bin", "target_hash"];

// rfuzz's own stay out of queue/, where afl-fuzz takes any unknown file for a fatal error.
pub const UNCONFIRMED: &str = "unconfirmed";
pub const HISTORY: &str = "history";
pub const MINIMIZED: &str = "minimized";
pub const PREVIOUS: &str = "previous";
pub const STATUS: &str = "rfuzz_status.json";
pub const TARGET: &str = "rfuzz_target.json";
pub const SEEDS: &str = "rfuzz_seeds.json";
pub const STATE: &str = "rfuzz_state.bin";
pub const BUCKET_STATE: &str = "bucket_state";
/// In `.synced/`, where no instance can have this name and afl-fuzz deletes it with the cursors.
pub const SEEN: &str = "rfuzz.seen";

pub const DEFAULT_INSTANCE: &str = "default";

/// Where an instance lives, unless it resumes a directory in AFL's flat layout.
pub fn instance_dir(output: &Output) -> PathBuf {
    output.root.join(&output.instance)
}

/// Whether `name` is the folder `kind`, or a dated one that afl-fuzz set aside on resuming.
pub fn is_folder_of(kind: &str, name: &str) -> bool {
    let is_dated = |rest: &str| matches!(rest.as_bytes(), [b'.', b'0'..=b'9', ..]);
    name.strip_prefix(kind)
        .is_some_and(|rest| rest.is_empty() || is_dated(rest))
}

/// Whether a fuzzer wrote `name` into an instance directory for one campaign.
pub fn belongs_to_campaign(name: &str) -> bool {
    const FIXED: [&str; 17] = [
        QUEUE,
        STATS,
        PLOT,
        BITMAP,
        CMDLINE,
        SETUP,
        MAIN_MARKER,
        SYNCED,
        AFL_PARKED_QUEUE,
        UNCONFIRMED,
        HISTORY,
        MINIMIZED,
        STATUS,
        TARGET,
        SEEDS,
        STATE,
        BUCKET_STATE,
    ];
    FIXED.contains(&name)
        || MAX_FEEDBACKS.iter().any(|it| it.folder == name)
        || AFL_SAVED_STATE.contains(&name)
        || is_folder_of(CRASHES, name)
        || is_folder_of(HANGS, name)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_dated_copy_of_crashes_belongs_to_the_campaign() {
        assert!(belongs_to_campaign("crashes.2026-01-02-03:04:05"));
        assert!(!belongs_to_campaign("crashes.tar"));
    }
}
