//! Says which files of siblings and of `-F` were not imported, and why.
//!
//! A file may be passed over only because it is still being written, so each is looked at again
//! later, and counted only if it is still unfit.

use std::collections::{HashSet, VecDeque};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use xxhash_rust::xxh3::xxh3_64;

use crate::omissions::{Omission, Omissions};
use crate::store::{Pace, read};

const SECOND_LOOK: Duration = Duration::from_secs(1);
/// Files that keep coming are summed up ever less often, down to this.
const LONGEST_REPORT_INTERVAL: Duration = Duration::from_secs(3600);
/// How long a report waits for the files behind it, which may never stop coming.
const LONGEST_DELAY: Duration = Duration::from_secs(30);
/// Keeps a poll short.
const LOOKS_PER_POLL: usize = 256;

#[derive(Default)]
pub struct SkippedImports {
    suspects: VecDeque<(Instant, PathBuf)>,
    /// Hashes of the paths that have been counted.
    counted: HashSet<u64>,
    unreported: Omissions,
    unreported_since: Option<Instant>,
    pace: Pace,
    report_interval: Duration,
}

impl SkippedImports {
    pub fn suspect(&mut self, paths: impl Iterator<Item = PathBuf>) {
        let due = |path| (Instant::now() + SECOND_LOOK, path);
        self.suspects.extend(paths.map(due));
    }

    pub fn review(&mut self) {
        let now = Instant::now();
        let due = self.suspects.partition_point(|(due, _)| *due <= now);
        self.look_again(due.min(LOOKS_PER_POLL));
        if self.is_report_complete(now) && self.pace.take(self.report_interval) {
            self.report_interval =
                (2 * self.report_interval + 2 * SECOND_LOOK).min(LONGEST_REPORT_INTERVAL);
            self.report();
        }
    }

    /// A folder may take several polls to read, and should still get one line.
    fn is_report_complete(&self, now: Instant) -> bool {
        self.unreported_since.is_some_and(|since| {
            let is_overdue = now >= since + LONGEST_DELAY && self.suspects.len() <= LOOKS_PER_POLL;
            self.suspects.is_empty() || is_overdue
        })
    }

    fn look_again(&mut self, count: usize) {
        for (_, path) in self.suspects.drain(..count) {
            if let Some(reason) = why_unfit(&path)
                && (self.counted).insert(xxh3_64(path.as_os_str().as_encoded_bytes()))
            {
                self.unreported.note(reason, &path);
                self.unreported_since.get_or_insert_with(Instant::now);
            }
        }
    }

    fn report(&mut self) {
        self.unreported_since = None;
        std::mem::take(&mut self.unreported).report("Files to import");
    }
}

impl Drop for SkippedImports {
    fn drop(&mut self) {
        self.look_again(self.suspects.len());
        self.report();
    }
}

fn why_unfit(path: &Path) -> Option<Omission> {
    path.symlink_metadata().ok()?;
    read::omission(path).map(|reason| match reason {
        Omission::Cut => Omission::Oversize,
        other => other,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_report_waits_for_the_rest_of_a_folder_but_not_for_ever() {
        let folder = tempfile::tempdir().unwrap();
        let empty = |name| {
            let path = folder.path().join(name);
            std::fs::write(&path, "").unwrap();
            path
        };
        let mut skipped = SkippedImports::default();
        skipped.suspect(["first", "second"].into_iter().map(empty));
        let start = Instant::now();
        assert!(!skipped.is_report_complete(start));
        skipped.look_again(1);
        assert!(!skipped.is_report_complete(start));
        assert!(skipped.is_report_complete(Instant::now() + LONGEST_DELAY));
        skipped.look_again(1);
        assert!(skipped.is_report_complete(start));
    }
}
