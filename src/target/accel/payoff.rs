//! Decides when the accelerator costs more than it saves, and when to give it another try.
//!
//! Whether rewinding pays depends on the inputs of the moment, so it is paused and not ended.

/// What a lap's end costs beyond the run itself, in plain runs.
#[derive(Clone, Copy)]
pub enum Cost {
    None = 0,
    /// The input was begun in vain, and the lap was cut short.
    Unrun = 2,
    /// The fork, the snapshot, and the faults from which the new child learns what to restore.
    NewChild = 3,
}

/// In plain runs. Savings are banked, because calibrating one awkward entry ends many children.
const FIRST_CREDIT: u64 = 512;
const RETRY_CREDIT: u64 = 48;
const MAX_CREDIT: u64 = 1024;
/// Timed against a fork, a rewound run adds one if it loses and takes off [`WIN`] if it wins.
/// On a busy machine, or a slow target, each race is a coin toss, so it takes many losses.
const MAX_LOSSES: u32 = 24;
const WIN: u32 = 3;
/// For a rewound run that times out where a fork is quick. A stall of the machine does that too.
const FALSE_TIMEOUT: u32 = 8;

/// In runs. Each pause is twice the last, so that the retries cost next to nothing.
const FIRST_PAUSE: u64 = 4096;
const LONGEST_PAUSE: u64 = 1 << 22;

pub struct Payoff {
    credit: u64,
    losses: u32,
    pause_len: u64,
    paused_until: u64,
    /// Outlasts the pause, until the accelerator has shown that it pays again.
    reason: Option<String>,
}

impl Default for Payoff {
    fn default() -> Self {
        Self {
            credit: FIRST_CREDIT,
            losses: 0,
            pause_len: 0,
            paused_until: 0,
            reason: None,
        }
    }
}

impl Payoff {
    pub fn reason(&self) -> Option<&str> {
        self.reason.as_deref()
    }

    /// How many more runs are to be plain, when there have been `runs`.
    pub fn pause_left(&self, runs: u64) -> u64 {
        self.paused_until.saturating_sub(runs)
    }

    pub fn pause(&mut self, runs: u64, reason: String) {
        self.pause_len = (2 * self.pause_len).clamp(FIRST_PAUSE, LONGEST_PAUSE);
        self.paused_until = runs + self.pause_len;
        self.credit = RETRY_CREDIT;
        self.losses = self.losses.min(MAX_LOSSES - WIN);
        self.reason = Some(reason);
    }

    /// Notes runs that needed no fork, and what came after them. True if it is time to pause.
    pub fn note_lap(&mut self, saved: u64, cost: Cost) -> bool {
        self.credit = (self.credit + saved)
            .saturating_sub(cost as u64)
            .min(MAX_CREDIT);
        if self.credit >= 2 * RETRY_CREDIT && self.losses == 0 {
            self.reason = None;
        }
        self.credit == 0
    }

    /// Notes which way was faster for one input. True if it is time to pause.
    pub fn note_race(&mut self, rewind_won: bool) -> bool {
        self.losses = match rewind_won {
            true => self.losses.saturating_sub(WIN),
            false => self.losses + 1,
        };
        self.losses >= MAX_LOSSES
    }

    /// True if it is time to pause.
    pub fn note_false_timeout(&mut self) -> bool {
        self.losses += FALSE_TIMEOUT;
        self.losses >= MAX_LOSSES
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_child_that_ends_now_and_then_still_pays() {
        let mut payoff = Payoff::default();
        assert!((0..10_000).all(|_| !payoff.note_lap(7, Cost::NewChild)));
    }

    #[test]
    fn a_child_that_always_ends_is_retried_ever_more_rarely() {
        let mut payoff = Payoff::default();
        let (mut runs, mut tries) = (0, 0);
        while runs < 1_000_000 {
            tries += 1;
            if payoff.note_lap(0, Cost::NewChild) {
                payoff.pause(runs, "ends".into());
            }
            runs += 1 + payoff.pause_left(runs);
        }
        assert!(tries < 400, "{tries}");
        assert_eq!(payoff.reason(), Some("ends"));
        payoff.note_lap(100, Cost::None);
        assert_eq!(payoff.reason(), None);
    }

    #[test]
    fn only_a_steady_loser_is_paused() {
        let mut payoff = Payoff::default();
        assert!((0..1000).all(|race| !payoff.note_race(race % 2 == 0)));
        assert!((0..MAX_LOSSES).any(|_| payoff.note_race(false)));
    }
}
