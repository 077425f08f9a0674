//! Decides when the accelerator costs more than it saves, and when to give it another try.
//!
//! Whether rewinding pays depends on the inputs of the moment, so it is paused and not ended.
//! Little is risked before a pause, and the first pause is short. So a target that never gains
//! loses next to nothing, and one awkward queue entry does not cost the others their speed.

use std::time::Duration;

/// What a batch run's end costs beyond the run itself, in plain runs.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Cost {
    None = 0,
    /// The input was begun in vain, and the batch run was cut short.
    Unrun = 2,
    /// The fork, the snapshot, and the faults from which the new child learns what to restore.
    NewChild = 4,
}

/// In plain runs. The first is for the children that find out where the snapshot belongs.
const FIRST_CREDIT: u64 = 32;
const RETRY_CREDIT: u64 = 6;
const MAX_CREDIT: u64 = 64;

/// Each timing against a fork adds the time that rewinding lost, or takes off what it won. The unit
/// is the fork's time divided by this.
const PARTS_PER_FORK: u32 = 8;
/// A stall of the machine spoils a timing too, or causes a timeout, so no single one may decide.
const WORST_LOSS: u32 = 2 * PARTS_PER_FORK;
const MAX_LOSSES: u32 = 3 * WORST_LOSS;

/// In runs. A pause that follows a failed retry is [`PAUSE_GROWTH`] times the last.
const FIRST_PAUSE: u64 = 16;
const PAUSE_GROWTH: u64 = 3;
const LONGEST_PAUSE: u64 = 1 << 20;
/// Shorter pauses come and go with the inputs, and are not worth telling of.
const NOTABLE_PAUSE: u64 = 128;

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
        self.pause_len = (PAUSE_GROWTH * self.pause_len).clamp(FIRST_PAUSE, LONGEST_PAUSE);
        self.paused_until = runs + self.pause_len;
        self.credit = RETRY_CREDIT;
        self.losses = self.losses.min(MAX_LOSSES - WORST_LOSS);
        self.reason = (self.pause_len >= NOTABLE_PAUSE).then_some(reason);
    }

    /// Whether rewinding has been slower of late, so that the next timing should come soon.
    pub fn is_losing(&self) -> bool {
        self.losses >= WORST_LOSS
    }

    /// Notes runs that needed no fork, and what came after them. True if it is time to pause.
    pub fn note_batch(&mut self, saved: u64, cost: Cost) -> bool {
        self.credit = (self.credit + saved)
            .saturating_sub(cost as u64)
            .min(MAX_CREDIT);
        if self.credit == MAX_CREDIT && self.losses == 0 {
            self.pause_len = 0;
            self.reason = None;
        }
        self.credit == 0
    }

    /// Notes what one input took each way. True if it is time to pause.
    pub fn note_timing(&mut self, rewinding: Duration, forking: Duration) -> bool {
        let difference = rewinding.abs_diff(forking) * PARTS_PER_FORK;
        let parts = difference.div_duration_f64(forking).ceil() as u32;
        self.losses = match rewinding < forking {
            true => self.losses.saturating_sub(parts),
            false => self.losses + parts.min(WORST_LOSS),
        };
        self.losses >= MAX_LOSSES
    }

    /// For a rewound run that times out where a fork is quick. True if it is time to pause.
    pub fn note_false_timeout(&mut self) -> bool {
        self.losses += WORST_LOSS;
        self.losses >= MAX_LOSSES
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Ends every child until `until` runs are made. Gives how many it ended.
    fn end_children(payoff: &mut Payoff, runs: &mut u64, until: u64) -> u64 {
        let mut ended = 0;
        while *runs < until {
            ended += 1;
            if payoff.note_batch(0, Cost::NewChild) {
                payoff.pause(*runs, "ends".into());
            }
            *runs += 1 + payoff.pause_left(*runs);
        }
        ended
    }

    #[test]
    fn a_child_that_ends_now_and_then_still_pays() {
        let mut payoff = Payoff::default();
        assert!((0..10_000).all(|_| !payoff.note_batch(7, Cost::NewChild)));
    }

    #[test]
    fn a_child_that_always_ends_is_retried_ever_more_rarely() {
        let (mut payoff, mut runs) = (Payoff::default(), 0);
        assert!(end_children(&mut payoff, &mut runs, 5_000) <= 20);
        assert!(end_children(&mut payoff, &mut runs, 1_000_000) <= 20);
        assert_eq!(payoff.reason(), Some("ends"));
        payoff.note_batch(100, Cost::None);
        assert_eq!(payoff.reason(), None);
    }

    #[test]
    fn awkward_entries_do_not_add_up_to_long_pauses() {
        let (mut payoff, mut runs) = (Payoff::default(), 0);
        for _ in 0..100 {
            let start = runs;
            end_children(&mut payoff, &mut runs, start + 50);
            assert!(runs < start + 150 && payoff.reason().is_none());
            payoff.note_batch(100, Cost::None);
        }
    }

    #[test]
    fn a_clear_loser_is_paused_sooner_than_a_narrow_one() {
        let [won, forking, close, clear] = [10, 100, 105, 500].map(Duration::from_micros);
        let timings_until_pause = |times: &[Duration]| {
            let mut payoff = Payoff::default();
            let mut timings = times.iter().cycle().take(1000);
            timings.position(|&rewinding| payoff.note_timing(rewinding, forking))
        };
        assert_eq!(timings_until_pause(&[won, won, clear]), None);
        assert!(timings_until_pause(&[won, clear]).is_some());
        assert_eq!(timings_until_pause(&[clear]), Some(2));
        assert_eq!(timings_until_pause(&[close]), Some(47));
    }
}
