//! AFL's deterministic steps: every flip, sum, interesting value and token at every position.

use anyhow::Result;

use super::colorization::colour;
use super::stage::{Stage, Turn, stage_if};
use crate::campaign::evaluator::{Evaluator, Need, Source};
use crate::campaign::mutators::Mutators;
use crate::config::{Config, Deterministic};
use crate::mutate::{DeterministicWalk, WalkOptions};
use crate::store::Step;

/// AFL's limit on the tokens tried at each position.
const MAX_TOKENS: usize = 200;
/// About what all the steps together take.
const RUNS_PER_BYTE: usize = 150;
/// A walk is begun when there is time for this many bytes.
const FEW_BYTES: usize = 64;

pub fn where_affordable(config: &Config) -> Option<Box<dyn Stage>> {
    let is_wanted = config.search.deterministic == Deterministic::Auto;
    stage_if(
        is_wanted && config.analyses_entries(),
        Walk::BytesThatMatter,
    )
}

pub fn if_asked(config: &Config) -> Option<Box<dyn Stage>> {
    classic(config).filter(|_| config.search.deterministic == Deterministic::Always)
}

pub fn classic(config: &Config) -> Option<Box<dyn Stage>> {
    let is_wanted = config.search.deterministic != Deterministic::Never;
    stage_if(is_wanted && !config.plugins.only, Walk::Whole)
}

#[derive(PartialEq, Eq)]
enum Walk {
    Whole,
    /// Only of favored entries, and only when there is time to get somewhere.
    BytesThatMatter,
}

impl Stage for Walk {
    /// Most steps keep the length, which `-g` and `-G` must thus allow. `-M id:n/m` leaves only
    /// some entries to this instance.
    fn is_due(&mut self, turn: &Turn, evaluator: &Evaluator, _: &Mutators) -> bool {
        let entry = evaluator.entry();
        let is_ours = |(n, m): (u32, u32)| entry.hash % u64::from(m) == u64::from(n - 1);
        !entry.done.deterministic
            && (*self == Self::Whole || entry.standing.favored && !entry.metadata.walked_in_part)
            && turn.search.allows_len(entry.len as usize)
            && turn.search.deterministic_share.is_none_or(is_ours)
    }

    fn run(
        &mut self,
        turn: &mut Turn,
        evaluator: &mut Evaluator,
        mutators: &mut Mutators,
    ) -> Result<()> {
        let (rng, batch) = (&mut mutators.rng, &mut mutators.batch);
        let (search, input, vocabulary) = (turn.search, &turn.data[..], &mut mutators.vocabulary);
        let options = WalkOptions {
            max_len: search.max_len,
            max_tokens: search.max_deterministic_tokens.unwrap_or(MAX_TOKENS),
            no_arithmetic: search.no_arithmetic,
            only_ascii: search.only_ascii,
        };
        let mut only = None;
        if *self == Self::BytesThatMatter {
            if input.len().min(FEW_BYTES) * RUNS_PER_BYTE > evaluator.runs_in(turn.credit) {
                return Ok(());
            }
            let runs = evaluator.runs_in(turn.credit / 4).min(2 * input.len());
            let coloured = colour(turn, evaluator, rng, runs)?;
            only = Some(input.iter().zip(&coloured).map(|(a, b)| a == b).collect());
        }
        // Marked first, so that an entry whose walk keeps timing out is not begun again and again.
        match self {
            Self::Whole => evaluator.entry_mut().done.deterministic = true,
            Self::BytesThatMatter => evaluator.entry_mut().metadata.walked_in_part = true,
        }
        turn.has_walked = true;
        let mut walk = DeterministicWalk::new(input, evaluator.entry_hash(input)?, options);
        if let Some(only) = only {
            walk = walk.confine(only);
        }
        let start = evaluator.spent();
        while let Some(step) = walk.fill(batch, evaluator.batch_size(), vocabulary, rng) {
            evaluator.enter(step.name());
            let (done, total) = walk.progress();
            evaluator.show_progress(done, total);
            let need = if walk.wants_hashes() {
                Need::Hashes
            } else {
                Need::Every
            };
            evaluator.evaluate(batch, need, |index| {
                let change = walk.change(index);
                let step = Step::At {
                    pos: change.position,
                    value: change.value,
                    big_endian: change.big_endian,
                };
                Source::Mutation {
                    partner: None,
                    step,
                }
            })?;
            if walk.wants_hashes() {
                walk.observe(evaluator.hashes(), vocabulary, rng);
            }
            if evaluator.since(start).time > turn.credit {
                return Ok(());
            }
        }
        match self {
            Self::Whole => evaluator.mark_deterministic_done(),
            Self::BytesThatMatter => Ok(()),
        }
    }
}
