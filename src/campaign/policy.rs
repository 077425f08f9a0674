//! Every choice, other than its stages, in which `--classic` differs from the default search.

use crate::config::Search;

/// How many times to run a new input again.
#[derive(Clone, Copy, Debug)]
pub struct Repeats {
    pub stable: usize,
    /// Once its trace has varied.
    pub varying: usize,
}

impl Repeats {
    pub const NONE: Self = Self::new(0, 0);

    const fn new(stable: usize, varying: usize) -> Self {
        Self { stable, varying }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Policy {
    pub calibration: Repeats,
    /// Shown in place of the power schedule's name.
    pub name: Option<&'static str>,
    /// The scheduler walks the queue, and chooses the favored entries anew before every pick.
    pub walks_queue: bool,
    /// An edge that varies no longer makes an input new.
    pub ignores_unstable_edges: bool,
    /// A seed is neither calibrated nor fuzzed if others already cover its trace.
    pub skips_redundant_seeds: bool,
    /// Once confirming hangs has taken its share of the run, only timeouts on new edges get it.
    pub rations_hang_checks: bool,
    /// An input that outlasts the timeout, and reaches a new edge before it ends, is queued.
    /// Its mutants get a longer timeout.
    pub keeps_slow_finds: bool,
    /// A timeout while an entry is trimmed or coloured may be saved as a hang.
    pub judges_probe_timeouts: bool,
    /// An entry that is given other bytes is timed again.
    pub times_replacements: bool,
    /// The target's compares, read-only data and own mutator are put to use.
    pub inspects_target: bool,
}

impl Policy {
    pub fn adaptive(search: &Search) -> Self {
        Self {
            // An edge that varies shows itself over many finds; few runs of each will do.
            calibration: Repeats::new(1, if search.fast_calibration { 2 } else { 7 }),
            name: None,
            walks_queue: false,
            ignores_unstable_edges: true,
            skips_redundant_seeds: true,
            rations_hang_checks: true,
            keeps_slow_finds: true,
            judges_probe_timeouts: true,
            times_replacements: true,
            inspects_target: true,
        }
    }

    pub fn classic(search: &Search) -> Self {
        Self {
            calibration: Repeats::new(if search.fast_calibration { 3 } else { 8 }, 40),
            name: Some("classic"),
            walks_queue: true,
            ignores_unstable_edges: false,
            skips_redundant_seeds: false,
            rations_hang_checks: false,
            keeps_slow_finds: false,
            judges_probe_timeouts: false,
            times_replacements: false,
            inspects_target: false,
        }
    }
}
