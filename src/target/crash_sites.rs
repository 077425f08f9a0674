//! The places at which the target has crashed.
//!
//! AFL saves a crash only if its edges are new among crashes, and so drops a second bug in code
//! that earlier crashes have passed through.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::outcome::Run;

/// A jump through a bad pointer crashes somewhere else each time.
const MAX_SITES: usize = 512;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct CrashSites(BTreeSet<u32>);

impl CrashSites {
    pub fn is_new(&self, run: Run) -> bool {
        self.0.len() < MAX_SITES && run.crash_site.is_some_and(|site| !self.0.contains(&site))
    }

    /// Says whether the run's site was new.
    pub fn insert(&mut self, run: Run) -> bool {
        let is_new = self.is_new(run);
        self.0.extend(run.crash_site.filter(|_| is_new));
        is_new
    }
}
