//! Stands in as the main instance while there is none.
//!
//! rfuzz reads every sibling, but an afl-fuzz secondary reads only those marked `is_main_node`.
//! With no main instance it would see none of our finds.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::store::layout::MAIN_MARKER;
use crate::store::read::Instance;
use crate::store::{Pace, atomic};

const REVIEW_INTERVAL: Duration = Duration::from_secs(2);

/// The store removes the marker when the run ends.
pub struct MainRole {
    marker: PathBuf,
    /// The sibling that has the role. While it keeps it, no other need be looked at.
    holder: Option<PathBuf>,
    pace: Pace,
}

impl MainRole {
    pub fn new(instance: &Path) -> Self {
        Self {
            marker: instance.join(MAIN_MARKER),
            holder: None,
            pace: Pace::default(),
        }
    }

    pub fn review<'a>(&mut self, mut siblings: impl Iterator<Item = &'a Path>) {
        if !self.pace.take(REVIEW_INTERVAL) || self.holder.as_deref().is_some_and(is_live_main) {
            return;
        }
        self.holder = siblings.find(|dir| is_live_main(dir)).map(Path::to_owned);
        // A failure costs only afl-fuzz's imports, and the store reports what lies behind it.
        let _ = match self.holder {
            Some(_) => fs::remove_file(&self.marker),
            None if self.marker.exists() => Ok(()),
            None => atomic::create(&self.marker, b""),
        };
    }
}

/// A killed main instance leaves its marker behind.
fn is_live_main(instance: &Path) -> bool {
    instance.join(MAIN_MARKER).exists() && Instance::at(instance).is_running()
}
