//! Keeps a share of the time for entries that are the best for some edge and have had little.
//!
//! Weighed by finds per second, a slow entry may never be picked, although it alone reaches some
//! code. Nor would it ever be trimmed, which often makes it fast.

use std::time::Duration;

use super::Corpus;
use super::entry::Entry;

const SHARE: f64 = 0.1;
/// An entry that has had no time counts as having had this many typical runs.
const PRIOR_RUNS: f64 = 256.0;

#[derive(Default)]
pub struct Reserve {
    owed_seconds: f64,
    last_pick: Option<Pick>,
}

struct Pick {
    index: usize,
    time_before: Duration,
    is_reserved: bool,
}

impl Reserve {
    /// Settles the last turn, and says whether the next is the reserve's.
    pub fn is_owed(&mut self, corpus: &Corpus) -> bool {
        if let Some(pick) = self.last_pick.take() {
            let spent = corpus[pick.index]
                .effort
                .time
                .saturating_sub(pick.time_before);
            self.owed_seconds += spent.as_secs_f64() * (SHARE - f64::from(pick.is_reserved));
        }
        self.owed_seconds > 0.0
    }

    pub fn note_pick(&mut self, corpus: &Corpus, index: usize, is_reserved: bool) {
        // A turn that is cut short costs nothing, and must not make the next one the reserve's too.
        if is_reserved {
            self.owed_seconds -= corpus[index].cost.as_secs_f64();
        }
        self.last_pick = Some(Pick {
            index,
            time_before: corpus[index].effort.time,
            is_reserved,
        });
    }

    /// Grows with the rare edges that the entry holds, whatever it costs to run.
    pub fn weight(entry: &Entry, typical_seconds: f64) -> f64 {
        if entry.disabled || entry.standing.held_edges == 0 {
            return 0.0;
        }
        let spent = entry.effort.time.as_secs_f64() + PRIOR_RUNS * typical_seconds;
        ((1.0 + f64::from(entry.standing.rarity)) / spent).powi(2)
    }
}
