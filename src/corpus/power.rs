//! The power schedules of `-p`: each scales the time that a picked entry gets.

use super::Corpus;
use super::entry::Entry;
use crate::config::Power;

const MAX_FACTOR: f64 = 32.0;
/// A skipped entry still gets a short turn, so that a queue of skipped entries makes progress.
const MIN_FACTOR: f64 = 1.0 / 16.0;
const PATH_COUNTERS: usize = 1 << 21;

impl Power {
    pub fn name(self) -> &'static str {
        match self {
            Self::Explore => "explore",
            Self::Fast => "fast",
            Self::Coe => "coe",
            Self::Lin => "lin",
            Self::Quad => "quad",
            Self::Exploit => "exploit",
            Self::Rare => "rare",
            Self::Mmopt => "mmopt",
            Self::Seek => "seek",
        }
    }

    /// Whether it needs the hash of every run's trace.
    pub fn counts_paths(self) -> bool {
        matches!(
            self,
            Self::Fast | Self::Coe | Self::Lin | Self::Quad | Self::Rare
        )
    }

    pub fn ignores_speed(self) -> bool {
        matches!(self, Self::Rare | Self::Seek)
    }

    /// The next for `AFL_CYCLE_SCHEDULES`. Those that count paths form a ring of their own.
    pub fn successor(self) -> Self {
        match self {
            Self::Explore => Self::Exploit,
            Self::Exploit => Self::Mmopt,
            Self::Mmopt => Self::Seek,
            Self::Seek => Self::Explore,
            Self::Fast => Self::Coe,
            Self::Coe => Self::Lin,
            Self::Lin => Self::Quad,
            Self::Quad => Self::Rare,
            Self::Rare => Self::Fast,
        }
    }

    pub fn factor(self, entry: &Entry, corpus: &Corpus) -> f64 {
        let paths = &corpus.paths;
        let hits = f64::from(paths.hits(entry.hash));
        let level = f64::from(entry.effort.picks);
        let factor = match self {
            Self::Explore | Self::Seek => 1.0,
            Self::Exploit => MAX_FACTOR,
            Self::Mmopt if entry.depth + 4 >= corpus.max_depth() => 2.0,
            Self::Mmopt => 1.0,
            Self::Rare => {
                let held = f64::from(entry.standing.held_edges);
                (1.0 + held / 10.0) * (1.0 - hits / paths.total.max(1) as f64)
            }
            Self::Fast | Self::Coe | Self::Lin | Self::Quad if level == 0.0 => 1.0,
            Self::Coe if hits.max(1.0).log2() > paths.mean_log_hits => {
                f64::from(u8::from(entry.standing.favored))
            }
            Self::Fast | Self::Coe => by_path_frequency(hits, entry.standing.favored),
            Self::Lin => level / (hits + 1.0),
            Self::Quad => level * level / (hits + 1.0),
        };
        factor.clamp(MIN_FACTOR, MAX_FACTOR)
    }
}

fn by_path_frequency(hits: f64, favored: bool) -> f64 {
    let factor = match hits.max(1.0).log2() as u32 {
        0..=1 => 4.0,
        2..=3 => 3.0,
        4 => 2.0,
        5 => 1.0,
        _ if favored => 1.0,
        6 => 0.8,
        7 => 0.6,
        _ => 0.4,
    };
    if favored { factor * 1.15 } else { factor }
}

/// How many runs gave each trace hash. Empty under the schedules that do not ask.
#[derive(Clone, Debug, Default)]
pub struct PathCounts {
    counters: Vec<u32>,
    total: u64,
    mean_log_hits: f64,
}

impl PathCounts {
    pub fn new(power: Power) -> Self {
        let len = if power.counts_paths() {
            PATH_COUNTERS
        } else {
            0
        };
        Self {
            counters: vec![0; len],
            ..Self::default()
        }
    }

    pub fn is_wanted(&self) -> bool {
        !self.counters.is_empty()
    }

    pub fn record(&mut self, hashes: &[u64]) {
        for &hash in hashes {
            if let Some(counter) = self.counters.get_mut(hash as usize % PATH_COUNTERS) {
                *counter = counter.saturating_add(1);
            }
        }
        self.total += hashes.len() as u64;
    }

    /// Renews the queue's mean, which is too dear to work out for every pick.
    pub fn refresh(&mut self, entries: &[Entry]) {
        if self.is_wanted() {
            let log_hits = |entry: &Entry| f64::from(self.hits(entry.hash).max(1)).log2();
            let sum: f64 = entries.iter().map(log_hits).sum();
            self.mean_log_hits = sum / entries.len().max(1) as f64;
        }
    }

    fn hits(&self, hash: u64) -> u32 {
        let counter = self.counters.get(hash as usize % PATH_COUNTERS);
        counter.copied().unwrap_or(0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn exploit_lengthens_every_turn_and_mmopt_those_of_the_deepest_entries() {
        let mut corpus = Corpus::new(64, Power::Explore);
        for depth in [1, 10] {
            let entry = Entry {
                depth,
                ..Entry::default()
            };
            corpus.add(entry, &[]);
        }
        let factors = |power: Power| [0, 1].map(|index| power.factor(&corpus[index], &corpus));
        assert_eq!(factors(Power::Explore), [1.0, 1.0]);
        assert_eq!(factors(Power::Exploit), [32.0, 32.0]);
        assert_eq!(factors(Power::Mmopt), [1.0, 2.0]);
    }

    #[test]
    fn schedules_that_count_paths_prefer_the_path_run_less_often() {
        let entry = |hash| {
            let mut entry = Entry {
                hash,
                ..Entry::default()
            };
            entry.effort.picks = 8;
            entry
        };
        let entries = [entry(1), entry(2)];
        for power in [
            Power::Fast,
            Power::Coe,
            Power::Lin,
            Power::Quad,
            Power::Rare,
        ] {
            let mut corpus = Corpus::new(64, power);
            corpus.paths.record(&[1; 3]);
            corpus.paths.record(&[2; 1000]);
            corpus.paths.refresh(&entries);
            let [seldom, often] = entries.each_ref().map(|e| power.factor(e, &corpus));
            assert!(seldom > often, "{power:?}: {seldom} against {often}");
        }
    }
}
