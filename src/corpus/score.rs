//! AFL's performance score: how much havoc an entry deserves, where 100 is average.

use super::entry::Entry;

pub const MAX_SCORE: u32 = 1600;

/// Means over the entries that can be picked.
#[derive(Clone, Copy, Debug, Default)]
pub struct Averages {
    pub seconds: f64,
    pub edges: f64,
    /// The geometric mean, which a few very slow entries do not move.
    pub typical_seconds: f64,
}

pub fn performance_score(entry: &Entry, averages: Averages) -> u32 {
    let score = by_speed(entry.cost.as_secs_f64() / averages.seconds)
        * by_coverage(f64::from(entry.edge_count) / averages.edges)
        * spend_handicap(&mut { entry.handicap })
        * by_depth(entry.depth);
    (score as u32).min(MAX_SCORE)
}

fn by_speed(ratio: f64) -> f64 {
    match ratio {
        r if r > 10.0 => 10.0,
        r if r > 4.0 => 25.0,
        r if r > 2.0 => 50.0,
        r if r > 4.0 / 3.0 => 75.0,
        r if r < 1.0 / 4.0 => 300.0,
        r if r < 1.0 / 3.0 => 200.0,
        r if r < 1.0 / 2.0 => 150.0,
        _ => 100.0,
    }
}

fn by_coverage(ratio: f64) -> f64 {
    match ratio {
        r if r > 10.0 / 3.0 => 3.0,
        r if r > 2.0 => 2.0,
        r if r > 4.0 / 3.0 => 1.5,
        r if r < 1.0 / 3.0 => 0.25,
        r if r < 1.0 / 2.0 => 0.5,
        r if r < 2.0 / 3.0 => 0.75,
        _ => 1.0,
    }
}

/// What one turn takes off the cycles that an entry has missed, and the factor that it gets for them.
pub fn spend_handicap(handicap: &mut u32) -> f64 {
    let (spent, factor) = match *handicap {
        0 => (0, 1.0),
        1..4 => (1, 2.0),
        4.. => (4, 4.0),
    };
    *handicap -= spent;
    factor
}

fn by_depth(depth: u32) -> f64 {
    match depth {
        0..=3 => 1.0,
        4..=7 => 2.0,
        8..=13 => 3.0,
        14..=25 => 4.0,
        _ => 5.0,
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    const AVERAGES: Averages = Averages {
        seconds: 100e-6,
        edges: 100.0,
        typical_seconds: 100e-6,
    };

    fn entry(micros: u64, edge_count: u32, depth: u32, handicap: u32) -> Entry {
        let cost = Duration::from_micros(micros);
        Entry {
            cost,
            edge_count,
            depth,
            handicap,
            ..Entry::default()
        }
    }

    #[test]
    fn multiplies_the_four_steps_and_caps_the_product() {
        let score = |entry| performance_score(&entry, AVERAGES);
        assert_eq!(score(entry(100, 100, 1, 0)), 100);
        assert_eq!(score(entry(500, 40, 4, 0)), 25);
        assert_eq!(score(entry(40, 150, 8, 1)), 1350);
        assert_eq!(score(entry(10, 400, 30, 9)), 1600);
    }

    #[test]
    fn a_handicap_wears_off() {
        let mut late = entry(100, 100, 1, 5);
        let scores = [(); 3].map(|()| {
            let score = performance_score(&late, AVERAGES);
            spend_handicap(&mut late.handicap);
            score
        });
        assert_eq!(scores, [400, 200, 100]);
    }
}
