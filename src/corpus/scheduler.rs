//! Decides which entry is fuzzed next, and how much it gets.

use std::time::Duration;

use super::Corpus;
use super::picker::{PickOptions, Picker};
use super::score::performance_score;
use crate::config::{Power, Search, Technique};
use crate::rng::Rng;
use crate::status::Progress;

/// Short, so that a find is fuzzed within moments.
const TURN: Duration = Duration::from_millis(2);
/// On a slow target a turn is this many runs instead.
const RUNS_PER_TURN: f64 = 16.0;
const LEAST_HAVOC_RUNS: usize = 16;

/// Where the campaign is in its passes over the queue.
#[derive(Clone, Copy, Debug, Default)]
pub struct Cycle {
    pub done: u64,
    /// Of the latest cycles, those in a row that found nothing.
    pub without_finds: u64,
}

/// How much fuzzing an entry gets in one turn.
#[derive(Clone, Copy, Debug)]
pub struct Energy {
    /// The time of an ordinary turn.
    pub base_time: Duration,
    /// That time, scaled by the power schedule.
    pub time: Duration,
    /// AFL's performance score, likewise scaled.
    pub score: u32,
    /// Slow targets get fewer runs, so that the queue still turns over.
    divisor: usize,
}

impl Energy {
    /// AFL's count for a stage that gives an average entry `base` runs.
    pub fn runs(&self, base: usize) -> usize {
        (base * self.score as usize / 100 / self.divisor).max(LEAST_HAVOC_RUNS)
    }
}

pub struct Scheduler {
    picker: Picker,
    power: Power,
    cycles_powers: bool,
    culls_before_every_pick: bool,
    cycle: Cycle,
    entries_at_cycle_start: usize,
    /// The id of the entry at which a resumed campaign stopped.
    last_entry: u32,
    seed_time: Duration,
}

impl Scheduler {
    pub fn new(search: &Search, walks_queue: bool, earlier: &Progress) -> Self {
        let options = PickOptions {
            in_order: walks_queue || search.in_order,
            favour_rare_edges: search.uses(Technique::Rarity),
            ignore_speed: search.power.ignores_speed(),
            power: search.power,
            favored_only: search.favored_only,
        };
        Self {
            picker: Picker::new(options, earlier.cycles),
            power: search.power,
            cycles_powers: search.cycle_powers,
            culls_before_every_pick: walks_queue,
            cycle: Cycle {
                done: earlier.cycles,
                without_finds: earlier.cycles_without_finds,
            },
            entries_at_cycle_start: 0,
            last_entry: earlier.current_entry,
            seed_time: Duration::ZERO,
        }
    }

    /// Call it after the dry run, whose times set the pace.
    pub fn start(&mut self, corpus: &Corpus) {
        let mut entries = corpus.entries().iter();
        let position = entries.position(|entry| entry.id == self.last_entry);
        self.picker.go_to(position.unwrap_or(0));
        self.entries_at_cycle_start = corpus.len();
        self.seed_time = Duration::from_secs_f64(corpus.averages().seconds);
    }

    pub fn power(&self) -> Power {
        self.power
    }

    pub fn cycle(&self) -> Cycle {
        self.cycle
    }

    /// The index of the next entry; none if all are disabled.
    pub fn next(&mut self, corpus: &mut Corpus, rng: &mut Rng) -> Option<usize> {
        let culls = corpus.culls();
        match self.culls_before_every_pick {
            true => corpus.cull(),
            false => corpus.cull_when_affordable(),
        }
        if corpus.culls() != culls {
            corpus.refresh_paths();
        }
        let index = (corpus.usable() > 0).then(|| self.picker.next(corpus, rng))?;
        if self.picker.cycles() != self.cycle.done {
            self.start_cycle(corpus);
        }
        Some(index)
    }

    pub fn energy(&self, corpus: &Corpus, index: usize) -> Energy {
        let (entry, averages) = (&corpus[index], corpus.averages());
        let power = self.power.factor(entry, corpus);
        let base_time = Self::base_time(corpus);
        Energy {
            base_time,
            time: base_time.mul_f64(power),
            score: (f64::from(performance_score(entry, averages)) * power) as u32,
            divisor: match self.seed_time.as_micros() {
                50_001.. => 10,
                20_001.. => 5,
                10_001.. => 2,
                _ => 1,
            },
        }
    }

    pub fn base_time(corpus: &Corpus) -> Duration {
        let typical_run = Duration::from_secs_f64(corpus.averages().typical_seconds);
        TURN.max(typical_run.mul_f64(RUNS_PER_TURN))
    }

    pub fn finish_turn(&mut self, corpus: &mut Corpus, index: usize) {
        corpus.finish_turn(index);
        self.picker.reweigh(corpus, index);
    }

    fn start_cycle(&mut self, corpus: &mut Corpus) {
        // Path counts go on rising when finds, and so culls, have stopped.
        corpus.refresh_paths();
        let before = std::mem::replace(&mut self.entries_at_cycle_start, corpus.len());
        self.cycle = Cycle {
            done: self.picker.cycles(),
            without_finds: (self.cycle.without_finds + 1) * u64::from(before == corpus.len()),
        };
        if self.cycles_powers {
            self.power = self.power.successor();
            self.picker.set_power(self.power);
        }
    }
}
