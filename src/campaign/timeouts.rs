//! How long a run may take, and how long before it counts as a hang.

use std::time::Duration;

use crate::config::Config;

const DEFAULT: Duration = Duration::from_secs(1);
const ROUNDING_MS: u64 = 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Timeouts {
    /// For the mutants of the entry whose turn it is.
    pub run: Duration,
    /// The same for all but slow entries.
    pub usual: Duration,
    /// The most that a slow entry's mutants may get.
    pub longest: Duration,
    pub hang: Duration,
    /// False if the user has fixed the timeout.
    pub is_automatic: bool,
}

/// The measured times of the seeds that ran well.
#[derive(Clone, Copy, Debug, Default)]
pub struct SeedTimes {
    count: u32,
    total: Duration,
    slowest: Duration,
}

impl SeedTimes {
    pub fn add(&mut self, time: Duration) {
        self.count += 1;
        self.total += time;
        self.slowest = self.slowest.max(time);
    }

    /// AFL's formula. Slow targets vary less, so they get less slack.
    pub fn automatic_timeout(&self) -> Duration {
        let mean = self.total / self.count.max(1);
        let slack = match mean.as_micros() {
            50_001.. => 2,
            10_001.. => 3,
            _ => 5,
        };
        let millis = (mean * slack).max(self.slowest).as_millis() as u64;
        Duration::from_millis((millis / ROUNDING_MS + 1) * ROUNDING_MS)
    }
}

impl Timeouts {
    /// For the seeds, before their speed is known.
    pub fn initial(config: &Config) -> Self {
        Self::around(config, config.timeouts.run.unwrap_or(DEFAULT))
    }

    pub fn settled(config: &Config, automatic: Duration) -> Self {
        let run = match config.timeouts.run {
            Some(ceiling) if config.timeouts.is_ceiling => automatic.min(ceiling),
            Some(fixed) => fixed,
            None => automatic.min(DEFAULT),
        };
        Self::around(config, run)
    }

    fn around(config: &Config, run: Duration) -> Self {
        // Without coverage every timeout is confirmed, so that must be quick.
        let usual = if config.target.uninstrumented {
            (run * 2 + Duration::from_millis(100)).min(DEFAULT)
        } else {
            DEFAULT
        };
        let hang = usual.max(config.timeouts.run.unwrap_or_default());
        let hang = config.timeouts.hang.unwrap_or(hang);
        Self {
            run,
            usual: run,
            longest: config.timeouts.run.unwrap_or(hang).min(hang).max(run),
            hang,
            is_automatic: config.timeouts.run.is_none() || config.timeouts.is_ceiling,
        }
    }

    /// An entry that takes about as long as the usual timeout could otherwise not be fuzzed at all.
    pub fn fit_entry(&mut self, cost: Duration) {
        const SLACK: u32 = 3;
        self.run = (cost * SLACK).clamp(self.usual, self.longest);
    }

    /// For random mutants of an entry with this cost, while timeouts are eating the run. One that
    /// was going somewhere new is still run again with the hang timeout.
    pub fn hurried(&self, cost: Duration) -> Duration {
        const SLACK: u32 = 50;
        const SHORTEST: Duration = Duration::from_millis(2);
        match self.is_automatic && self.run < self.hang {
            true => self.run.min(SHORTEST.max(cost * SLACK)),
            false => self.run,
        }
    }

    /// For an input that was made very long on purpose.
    pub fn bulk(&self) -> Duration {
        const SLACK: u32 = 5;
        (self.usual * SLACK).clamp(self.run, self.longest)
    }

    /// Leaves room for an input that only just met the timeout when it was found.
    pub fn calibration(&self) -> Duration {
        (self.run + Duration::from_millis(50)).max(self.run.mul_f64(1.25))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn automatic_ms(seed_ms: &[u64]) -> u128 {
        let mut times = SeedTimes::default();
        seed_ms
            .iter()
            .for_each(|&ms| times.add(Duration::from_millis(ms)));
        times.automatic_timeout().as_millis()
    }

    #[test]
    fn a_slow_entry_gets_a_longer_timeout_up_to_the_limit() {
        let ms = Duration::from_millis;
        let mut timeouts = Timeouts {
            run: ms(20),
            usual: ms(20),
            longest: ms(1000),
            hang: ms(1000),
            is_automatic: true,
        };
        for (cost, expected) in [(30, 90), (1, 20), (900, 1000)] {
            timeouts.fit_entry(ms(cost));
            assert_eq!(timeouts.run, ms(expected));
        }
    }

    #[test]
    fn the_automatic_timeout_follows_afls_formula() {
        assert_eq!(automatic_ms(&[1]), 20);
        assert_eq!(automatic_ms(&[4]), 40);
        assert_eq!(automatic_ms(&[30]), 100);
        assert_eq!(automatic_ms(&[100]), 220);
        assert_eq!(automatic_ms(&[0, 0, 0, 0, 0, 0, 0, 0, 0, 90]), 100);
    }
}
