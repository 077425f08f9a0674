//! When to talk to the store, and by which clock.

use std::time::{Duration, SystemTime};

/// Each host reads every other's batches, so the whole fleet publishes at most five a second.
const ROUND_PER_HOST: Duration = Duration::from_millis(200);
pub const SHORTEST_ROUND: Duration = Duration::from_secs(2);
const LONGEST_ROUND: Duration = Duration::from_secs(600);
const QUIET_POLL: Duration = Duration::from_secs(15);
const SETTLED_REPORT: Duration = Duration::from_secs(30);
const LONGEST_RETRY: Duration = Duration::from_secs(15);
const MERGE_INTERVAL: Duration = Duration::from_secs(1800);
const MERGE_DELAY_PER_RANK: Duration = Duration::from_secs(60);
/// Times in S3 are whole seconds.
const CLOCK_TOLERANCE: u64 = 2;

/// The time between two batches of one host's queue entries.
pub fn publish_interval(hosts: u32) -> Duration {
    (ROUND_PER_HOST * hosts).clamp(SHORTEST_ROUND, LONGEST_ROUND)
}

/// Polls cost money, so they slow down once the fleet has been `quiet` for a while.
pub fn poll_interval(hosts: u32, quiet: Duration) -> Duration {
    (quiet / 10).min(QUIET_POLL).max(publish_interval(hosts))
}

/// The longest time between two status records of a live host.
pub fn report_limit(hosts: u32) -> Duration {
    (publish_interval(hosts) * 3).max(SETTLED_REPORT)
}

/// Reports come quickly at first, while a fleet that starts together learns its size.
pub fn report_interval(hosts: u32, age: Duration) -> Duration {
    (age / 2).clamp(publish_interval(hosts), report_limit(hosts))
}

/// How old the record of a host that reports every `interval_s` may be before it counts as gone.
pub fn silence_limit_s(interval_s: u64) -> u64 {
    interval_s.saturating_mul(2).saturating_add(30)
}

pub fn retry_interval(outage: Duration) -> Duration {
    (outage / 4).clamp(SHORTEST_ROUND / 2, LONGEST_RETRY)
}

/// Hosts take turns by `rank`, so that the first to look usually leaves the others nothing to merge.
pub fn first_merge_delay(rank: u32) -> Duration {
    MERGE_DELAY_PER_RANK * rank
}

pub fn merge_interval(rank: u32) -> Duration {
    MERGE_INTERVAL + first_merge_delay(rank)
}

/// After a merge that broke off.
pub fn merge_retry_interval(rank: u32) -> Duration {
    first_merge_delay(rank + 1)
}

/// The store's clock, which all hosts share whatever their own say.
#[derive(Default)]
pub struct StoreClock {
    pub correction_s: i64,
}

impl StoreClock {
    /// In Unix seconds.
    pub fn now(&self) -> u64 {
        let local = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        local.as_secs().saturating_add_signed(self.correction_s)
    }

    /// Learns from an upload that ran from `began` to `ended` and that the store dated `stored`.
    pub fn correct(&mut self, began: u64, ended: u64, stored: u64) {
        let expected = stored.min(ended).max(began);
        if stored != 0 && stored.abs_diff(expected) > CLOCK_TOLERANCE {
            self.correction_s += stored.wrapping_sub(expected).cast_signed();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fleet_of_up_to_3000_hosts_publishes_at_most_five_batches_a_second() {
        for hosts in 1..=3000 {
            assert!(publish_interval(hosts) * 5 >= Duration::from_secs(hosts.into()));
        }
    }

    #[test]
    fn a_slow_upload_is_not_mistaken_for_a_wrong_clock() {
        let mut clock = StoreClock::default();
        clock.correct(1000, 1015, 1014);
        assert_eq!(clock.correction_s, 0);
        clock.correct(1000, 1001, 700);
        assert_eq!(clock.correction_s, -300);
    }
}
