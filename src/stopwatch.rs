//! Measures a wait without the time for which rfuzz was suspended or starved.

use std::time::{Duration, Instant};

/// Its users take a lap several times as often, so a longer one means that they did not run.
const LONGEST_LAP: Duration = Duration::from_millis(250);

pub struct Stopwatch {
    last_lap: Instant,
}

impl Stopwatch {
    pub fn start() -> Self {
        Self {
            last_lap: Instant::now(),
        }
    }

    /// The time that counts since the last lap.
    pub fn lap(&mut self) -> Duration {
        self.lap_at(Instant::now())
    }

    pub fn lap_at(&mut self, now: Instant) -> Duration {
        (now - std::mem::replace(&mut self.last_lap, now)).min(LONGEST_LAP)
    }
}
