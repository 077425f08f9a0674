//! Picks the next entry to fuzz: in order with AFL's skip odds, or drawn by expected yield.

use super::Corpus;
use super::entry::Entry;
use super::reserve::Reserve;
use super::sum_tree::SumTree;
use crate::config::Power;
use crate::rng::Rng;

/// A fresh entry is expected to give one find in this many runs.
const PRIOR_RUNS_PER_FIND: f64 = 256.0;
const TRUST_IN_PAST_FINDS: f64 = 0.5;
/// Being far cheaper than the typical entry mostly means being rejected early.
const LEAST_RELATIVE_COST: f64 = 0.5;
/// Up to this, a slower entry gets fewer runs; past it, less time as well.
const SLOW_RELATIVE_COST: f64 = 8.0;
/// One timeout in this many mutants leaves an entry an eighth of its weight.
const TIMEOUT_PENALTY: f64 = 20.0;

#[derive(Clone, Copy, Debug, Default)]
pub struct PickOptions {
    /// Walk the queue as AFL does.
    pub in_order: bool,
    pub favour_rare_edges: bool,
    pub ignore_speed: bool,
    pub power: Power,
    pub favored_only: bool,
}

#[derive(Default)]
pub struct Picker {
    options: PickOptions,
    tree: SumTree,
    reserve: Reserve,
    /// The weights for the reserve's picks.
    reserve_tree: SumTree,
    /// How many entries the tree knows, and after which cull it weighed them.
    weighed: (usize, u64),
    /// The time of a run, as it was when all were weighed.
    typical_seconds: f64,
    /// Picks or skips so far in this cycle. In order, it is also the next index.
    position: usize,
    cycles: u64,
}

impl Picker {
    pub fn new(options: PickOptions, cycles: u64) -> Self {
        Self {
            options,
            cycles,
            ..Self::default()
        }
    }

    pub fn set_power(&mut self, power: Power) {
        self.options.power = power;
    }

    pub fn go_to(&mut self, position: usize) {
        self.position = position;
    }

    /// Whole passes over the queue. A drawn cycle has as many picks as the queue has entries.
    pub fn cycles(&self) -> u64 {
        self.cycles
    }

    /// The index of the next entry. The corpus must have one that is not disabled.
    pub fn next(&mut self, corpus: &Corpus, rng: &mut Rng) -> usize {
        if !self.options.in_order {
            self.update_tree(corpus);
            if let Some(index) = self.draw(corpus, rng) {
                self.advance(corpus);
                return index;
            }
        }
        loop {
            let index = self.advance(corpus);
            if rng.below(100) >= self.skip_percent(&corpus[index], corpus) {
                return index;
            }
        }
    }

    /// Weighs an entry again, now that its turn is over.
    pub fn reweigh(&mut self, corpus: &Corpus, index: usize) {
        if index < self.weighed.0 {
            self.tree.set(
                index,
                self.options
                    .weight(&corpus[index], corpus, self.typical_seconds),
            );
            if self.options.has_reserve() {
                let weight = Reserve::weight(&corpus[index], self.typical_seconds);
                self.reserve_tree.set(index, weight);
            }
        }
    }

    fn draw(&mut self, corpus: &Corpus, rng: &mut Rng) -> Option<usize> {
        let is_owed = self.options.has_reserve() && self.reserve.is_owed(corpus);
        let fraction = rng.fraction();
        let reserved = is_owed.then(|| self.reserve_tree.draw(fraction)).flatten();
        let index = reserved.or_else(|| self.tree.draw(fraction))?;
        self.reserve.note_pick(corpus, index, reserved.is_some());
        Some(index)
    }

    fn advance(&mut self, corpus: &Corpus) -> usize {
        if self.position >= corpus.len() {
            self.position = 0;
            self.cycles += 1;
        }
        self.position += 1;
        self.position - 1
    }

    /// Weighs the new entries, or all of them after a cull.
    fn update_tree(&mut self, corpus: &Corpus) {
        let (known, cull) = std::mem::replace(&mut self.weighed, (corpus.len(), corpus.culls()));
        if cull == corpus.culls() && self.tree.has_room_for(corpus.len() - 1) {
            (known..corpus.len()).for_each(|index| self.reweigh(corpus, index));
        } else {
            self.typical_seconds = corpus.averages().typical_seconds;
            let weigh = |entry| self.options.weight(entry, corpus, self.typical_seconds);
            self.tree.refill(corpus.entries().iter().map(weigh));
            if self.options.has_reserve() {
                let weigh = |entry| Reserve::weight(entry, self.typical_seconds);
                self.reserve_tree.refill(corpus.entries().iter().map(weigh));
            }
        }
    }

    fn skip_percent(&self, entry: &Entry, corpus: &Corpus) -> usize {
        let favored = entry.standing.favored;
        if self.options.excludes(entry, corpus) {
            100
        } else if corpus.pending_favored() > 0 {
            if favored && entry.is_pending() { 0 } else { 99 }
        } else if favored || corpus.len() <= 10 || corpus.favored() == 0 {
            0
        } else if self.cycles > 0 && entry.is_pending() {
            75
        } else {
            95
        }
    }
}

impl PickOptions {
    fn has_reserve(&self) -> bool {
        self.favour_rare_edges && !self.ignore_speed && !self.favored_only
    }

    fn excludes(&self, entry: &Entry, corpus: &Corpus) -> bool {
        entry.disabled || (self.favored_only && !entry.standing.favored && corpus.favored() > 0)
    }

    /// Grows with the finds per second that the entry is expected to give. Time spent on it
    /// without a find lowers that estimate.
    fn weight(&self, entry: &Entry, corpus: &Corpus, typical_seconds: f64) -> f64 {
        if self.excludes(entry, corpus) {
            return 0.0;
        }
        let effort = entry.effort;
        // The time spent is divided by this, or an entry with longer turns would only get fewer.
        let power = self.power.factor(entry, corpus);
        let (spent, slowness) = if self.ignore_speed {
            (effort.runs as f64 / power + PRIOR_RUNS_PER_FIND, 1.0)
        } else {
            let cost = entry.mutant_cost().as_secs_f64();
            let cost = cost.max(typical_seconds * LEAST_RELATIVE_COST);
            let slowness = cost / (typical_seconds * SLOW_RELATIVE_COST);
            (
                effort.time.as_secs_f64() / power + PRIOR_RUNS_PER_FIND * cost,
                slowness.max(1.0),
            )
        };
        let timeout_penalty = (1.0 + TIMEOUT_PENALTY * entry.timeout_rate()).powi(3);
        let finds = 1.0 + TRUST_IN_PAST_FINDS * f64::from(effort.reward);
        // Squared, so that the best few entries outweigh the many that have stopped yielding.
        (self.coverage_factor(entry) * finds / spent).powi(2) / (timeout_penalty * slowness)
    }

    fn coverage_factor(&self, entry: &Entry) -> f64 {
        let standing = entry.standing;
        let rank = match (standing.favored, standing.held_edges) {
            (true, _) => 1.0,
            (false, 1..) => 0.5,
            (false, 0) => 0.2,
        };
        if self.favour_rare_edges {
            rank * (1.0 + 2.0 * f64::from(standing.rarity)).sqrt()
        } else {
            rank
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::corpus::Effort;

    /// Entry `i` hits the edges `traces[i]`; earlier entries are shorter.
    fn corpus(traces: &[&[usize]]) -> Corpus {
        let mut corpus = Corpus::new(64, Power::Explore);
        for (index, edges) in traces.iter().enumerate() {
            let mut trace = [0; 64];
            edges.iter().for_each(|&edge| trace[edge] = 1);
            let (len, cost) = (index as u32 + 1, Duration::from_micros(50));
            corpus.add(
                Entry {
                    len,
                    cost,
                    ..Entry::default()
                },
                &trace,
            );
        }
        corpus.cull();
        corpus
    }

    fn picks(corpus: &Corpus, options: PickOptions) -> Vec<u32> {
        let (mut picker, mut rng) = (Picker::new(options, 0), Rng::new(1));
        let mut counts = vec![0; corpus.len()];
        (0..20_000).for_each(|_| counts[picker.next(corpus, &mut rng)] += 1);
        counts
    }

    #[test]
    fn in_order_skips_others_99_times_in_100_while_a_favored_entry_waits() {
        let options = PickOptions {
            in_order: true,
            ..PickOptions::default()
        };
        let counts = picks(&corpus(&[&[1], &[1]]), options);
        assert!((130..270).contains(&counts[1]), "{counts:?}");
    }

    #[test]
    fn in_order_skips_others_95_times_in_100_once_all_are_fuzzed() {
        let mut corpus = corpus(&[&[1][..]; 11]);
        (0..11).for_each(|index| corpus.finish_turn(index));
        let counts = picks(
            &corpus,
            PickOptions {
                in_order: true,
                ..PickOptions::default()
            },
        );
        let per_turn_of_the_favored = f64::from(20_000 - counts[0]) / f64::from(counts[0]);
        assert!(
            (0.45..0.55).contains(&per_turn_of_the_favored),
            "{counts:?}"
        );
    }

    #[test]
    fn the_draw_prefers_cheap_entries_unless_speed_is_ignored() {
        let mut corpus = corpus(&[&[1], &[2]]);
        corpus[1].cost *= 4;
        let counts = |ignore_speed| {
            let options = PickOptions {
                ignore_speed,
                ..PickOptions::default()
            };
            picks(&corpus, options)
        };
        assert!(counts(false)[0] > 10 * counts(false)[1]);
        assert!((9500..10_500).contains(&counts(true)[0]));
    }

    #[test]
    fn a_slow_entry_with_edges_of_its_own_gets_the_reserved_time_and_no_more() {
        let mut corpus = corpus(&[&[1], &[2], &[3], &[4], &[5], &[6], &[7], &[8, 9, 10]]);
        corpus[7].cost *= 400;
        let options = PickOptions {
            favour_rare_edges: true,
            ..PickOptions::default()
        };
        let (mut picker, mut rng) = (Picker::new(options, 0), Rng::new(1));
        for _ in 0..2000 {
            let index = picker.next(&corpus, &mut rng);
            let time = corpus[index].cost.max(Duration::from_millis(2));
            let runs = time.div_duration_f64(corpus[index].cost) as u64;
            let effort = Effort {
                runs,
                time,
                ..Effort::default()
            };
            corpus.charge(index, effort);
            picker.reweigh(&corpus, index);
        }
        let total: Duration = corpus.entries().iter().map(|it| it.effort.time).sum();
        let share = corpus[7].effort.time.div_duration_f64(total);
        assert!((0.03..0.1).contains(&share), "{share}");
    }

    #[test]
    fn a_power_schedule_scales_the_time_that_an_entry_gets() {
        let mut corpus = corpus(&[&[1], &[2]]);
        let mut deep = [0; 64];
        deep[3] = 1;
        let (depth, cost) = (9, corpus[0].cost);
        corpus.add(
            Entry {
                depth,
                cost,
                ..Entry::default()
            },
            &deep,
        );
        corpus.cull();
        let power = Power::Mmopt;
        let mut picker = Picker::new(
            PickOptions {
                power,
                ..PickOptions::default()
            },
            0,
        );
        let mut rng = Rng::new(1);
        for _ in 0..20_000 {
            let index = picker.next(&corpus, &mut rng);
            let runs = 40 * power.factor(&corpus[index], &corpus) as u32;
            let (runs, time) = (runs.into(), cost * runs);
            corpus.charge(
                index,
                Effort {
                    runs,
                    time,
                    ..Effort::default()
                },
            );
            picker.reweigh(&corpus, index);
        }
        let ratio = corpus[2]
            .effort
            .time
            .div_duration_f64(corpus[0].effort.time);
        assert!((1.9..2.1).contains(&ratio), "{ratio}");
    }

    #[test]
    fn the_draw_prefers_rare_edges_and_entries_that_have_had_little_time() {
        let mut corpus = corpus(&[&[1], &[1, 2, 3, 4], &[1, 5, 6, 7], &[1]]);
        corpus.charge(
            2,
            Effort {
                runs: 10_000,
                time: Duration::from_millis(500),
                ..Effort::default()
            },
        );
        let counts = picks(
            &corpus,
            PickOptions {
                favour_rare_edges: true,
                ..Default::default()
            },
        );
        assert!(
            counts[1] > 2 * counts[0] && counts[0] > 2 * counts[3],
            "{counts:?}"
        );
        assert!(counts[1] > 20 * counts[2], "{counts:?}");
    }
}
