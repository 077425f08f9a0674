//! AFL's deterministic steps: every flip, sum, interesting value and token at every position.

use std::time::Duration;

use anyhow::Result;

use super::{Workbench, compares, is_allowed_len};
use crate::campaign::lab::{Lab, Need, Source, Subject};
use crate::mutate::{Change, DeterministicWalk, WalkOptions};
use crate::store::Step;

/// AFL's limit on the tokens tried at each position.
const MAX_TOKENS: usize = 200;
/// About what all the steps together take.
const RUNS_PER_BYTE: usize = 150;
/// A walk is begun when there is time for this many bytes.
const FEW_BYTES: usize = 64;

/// Whether the entry still lacks the steps, `-g` and `-G` allow its length, which most steps keep,
/// and `-M id:n/m` leaves it to this instance.
pub fn is_due(lab: &Lab, index: usize) -> bool {
    let (search, entry) = (&lab.config.search, &lab.queue.corpus[index]);
    let is_ours = |(n, m): (u32, u32)| entry.hash % u64::from(m) == u64::from(n - 1);
    !entry.done.deterministic
        && is_allowed_len(search, entry.len as usize)
        && search.deterministic_share.is_none_or(is_ours)
}

/// Walks only the bytes that the trace depends on, and only if that can be done in `time`.
pub fn run_if_affordable(
    lab: &mut Lab,
    bench: &mut Workbench,
    subject: &Subject,
    time: Duration,
) -> Result<()> {
    let input = &subject.data[..];
    if input.len().min(FEW_BYTES) * RUNS_PER_BYTE > lab.runs_in(time) {
        return Ok(());
    }
    let coloured = compares::colour(
        lab,
        &mut bench.rng,
        input,
        lab.runs_in(time / 4).min(2 * input.len()),
    )?;
    let matters = input
        .iter()
        .zip(coloured)
        .map(|(&before, after)| before == after);
    run(lab, bench, subject, Some(matters.collect()), time)
}

/// Walks the entry for at most `time`. With `only`, it changes just the bytes marked there.
pub fn run(
    lab: &mut Lab,
    bench: &mut Workbench,
    subject: &Subject,
    only: Option<Vec<bool>>,
    time: Duration,
) -> Result<()> {
    let search = &lab.config.search;
    let options = WalkOptions {
        max_len: search.max_len,
        max_tokens: search.max_deterministic_tokens.unwrap_or(MAX_TOKENS),
        no_arithmetic: search.no_arithmetic,
        only_ascii: search.only_ascii,
    };
    let entry = &mut lab.queue.corpus[subject.index];
    // Marked first, so that an entry whose walk keeps timing out is not begun again and again.
    entry.done.deterministic = true;
    let (id, is_whole) = (entry.id, only.is_none());
    let mut walk = DeterministicWalk::new(&subject.data, entry.hash, options);
    if let Some(only) = only {
        walk = walk.confine(only);
    }
    let Workbench {
        rng,
        vocabulary,
        batch,
        ..
    } = bench;
    let start = lab.tally();
    while let Some(step) = walk.fill(batch, lab.batch_size(), vocabulary, rng) {
        lab.enter(step.name());
        let (done, total) = walk.progress();
        lab.monitor.show_progress(done, total);
        let need = if walk.wants_hashes() {
            Need::Hashes
        } else {
            Need::Every
        };
        lab.try_batch(batch, need, |index| source(walk.change(index)))?;
        if walk.wants_hashes() {
            walk.observe(lab.hashes(), vocabulary, rng);
        }
        if lab.since(start).time > time {
            return Ok(());
        }
    }
    if is_whole {
        lab.store.mark_deterministic_done(id)?;
    }
    Ok(())
}

fn source(
    Change {
        position,
        value,
        big_endian,
    }: Change,
) -> Source<'static> {
    Source::Mutation {
        partner: None,
        step: Step::At {
            pos: position,
            value,
            big_endian,
        },
    }
}
