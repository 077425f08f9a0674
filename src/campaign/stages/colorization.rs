//! Changes every byte of an entry that can be changed while its trace stays the same.

use anyhow::Result;

use super::stage::Turn;
use crate::campaign::evaluator::{Evaluator, Need, Source};
use crate::mutate;
use crate::rng::Rng;

pub fn colour(
    turn: &Turn,
    evaluator: &mut Evaluator,
    rng: &mut Rng,
    max_runs: usize,
) -> Result<Vec<u8>> {
    let (search, input) = (turn.search, &turn.data[..]);
    if search.only_ascii || !search.allows_len(input.len()) {
        return Ok(input.to_vec());
    }
    evaluator.enter("colorization");
    // That finds the edges that vary, which hashes then leave out.
    evaluator.entry_hash(input)?;
    let is_random = search.compares.random_colours;
    mutate::colour(input, is_random, max_runs, rng, |batch, hashes| {
        evaluator.evaluate(batch, Need::Hashes, |_| Source::stacked(1))?;
        hashes.extend_from_slice(evaluator.hashes());
        Ok(())
    })
}
