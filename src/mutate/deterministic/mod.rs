//! AFL's deterministic steps, as one walk over an input that fills a batch at a time.

mod redundancy;
mod steps;
mod survey;
#[cfg(test)]
mod tests;

pub use steps::WalkStep;

use super::mutant::is_plain_ascii;
use super::{Token, Vocabulary, integer};
use crate::batch::{Batch, MAX_INPUT_LEN};
use crate::rng::Rng;
use survey::{Effector, TokenFinder};

#[derive(Clone, Copy, Debug)]
pub struct WalkOptions {
    pub max_len: usize,
    /// With more user tokens than this, each overwrite is tried only by chance.
    pub max_tokens: usize,
    /// Leaves out arithmetic, and interesting values wider than a byte.
    pub no_arithmetic: bool,
    /// Leaves out changes that write anything but ASCII text.
    pub only_ascii: bool,
}

/// What was done to an input of the batch, as its file name tells it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Change {
    pub position: usize,
    pub value: Option<i64>,
    pub big_endian: bool,
}

pub struct DeterministicWalk {
    input: Vec<u8>,
    trace_hash: u64,
    options: WalkOptions,
    /// The steps still to finish, the current one first.
    steps: &'static [WalkStep],
    position: usize,
    /// The next of the current step's changes at `position`.
    variant: usize,
    effector: Effector,
    confined: bool,
    token_finder: TokenFinder,
    /// Each input of the last batch: its change, and which variant that was.
    changes: Vec<(Change, usize)>,
    scratch: Vec<u8>,
}

impl DeterministicWalk {
    /// `trace_hash` is that of the unchanged input.
    pub fn new(input: &[u8], trace_hash: u64, options: WalkOptions) -> Self {
        Self {
            input: input.to_vec(),
            trace_hash,
            options,
            steps: &WalkStep::ALL,
            position: 0,
            variant: 0,
            effector: Effector::new(input.len()),
            confined: false,
            token_finder: TokenFinder::default(),
            changes: Vec::new(),
            scratch: Vec::new(),
        }
    }

    /// Keeps every step to the bytes that are flagged, in place of learning which ones matter.
    pub fn confine(mut self, mut matters: Vec<bool>) -> Self {
        matters.resize(self.input.len(), false);
        self.effector = Effector::known(matters);
        self.confined = true;
        self
    }

    /// Refills `batch` with up to `limit` inputs of one step. `None` when the walk is over.
    pub fn fill(
        &mut self,
        batch: &mut Batch,
        limit: usize,
        vocabulary: &Vocabulary,
        rng: &mut Rng,
    ) -> Option<WalkStep> {
        batch.clear();
        self.changes.clear();
        loop {
            let step = *self.steps.first()?;
            if !(self.options.no_arithmetic && step.is_arithmetic()) {
                self.walk(step, batch, limit.max(1), vocabulary, rng);
            }
            if !batch.is_empty() {
                return Some(step);
            }
            if self.surveys(WalkStep::Flip8) {
                self.effector.settle();
            }
            (self.steps, self.position, self.variant) = (&self.steps[1..], 0, 0);
        }
    }

    /// Whether [`Self::observe`] should be given the trace hashes of the last batch.
    pub fn wants_hashes(&self) -> bool {
        self.surveys(WalkStep::Flip1)
            || (self.surveys(WalkStep::Flip8) && self.effector.is_selective())
    }

    /// Learns tokens, and which bytes matter, from the trace hash of each input of the last batch.
    pub fn observe(&mut self, hashes: &[u64], vocabulary: &mut Vocabulary, rng: &mut Rng) {
        let (finds_tokens, finds_effects) =
            (self.surveys(WalkStep::Flip1), self.surveys(WalkStep::Flip8));
        for (&(change, variant), &hash) in self.changes.iter().zip(hashes) {
            let effect = (hash != self.trace_hash).then_some(hash);
            if finds_tokens && variant == steps::LOWEST_BIT {
                let runs = self
                    .token_finder
                    .feed(change.position, effect, self.input.len());
                runs.for_each(|run| vocabulary.learn(&self.input[run], rng));
            } else if finds_effects && effect.is_none() {
                self.effector.mark_inert(change.position);
            }
        }
    }

    /// What was done to the input at `index` of the last batch.
    pub fn change(&self, index: usize) -> Change {
        self.changes[index].0
    }

    /// The byte that the current step has reached, and how many there are.
    pub fn progress(&self) -> (usize, usize) {
        (self.position.min(self.input.len()), self.input.len())
    }

    fn surveys(&self, step: WalkStep) -> bool {
        !self.confined && self.steps.first() == Some(&step)
    }

    fn walk(
        &mut self,
        step: WalkStep,
        batch: &mut Batch,
        limit: usize,
        words: &Vocabulary,
        rng: &mut Rng,
    ) {
        let tokens = match step {
            WalkStep::UserOverwrite | WalkStep::UserInsert => &words.user[..],
            WalkStep::AutoOverwrite => words.auto.top(),
            _ => &[],
        };
        let variants = step.variants().unwrap_or(tokens.len());
        while self.position < self.input.len() + usize::from(step == WalkStep::UserInsert) {
            if !self.is_worth_visiting(step) {
                self.variant = variants;
            }
            while self.variant < variants {
                if batch.len() >= limit || batch.is_full() {
                    return;
                }
                let change = match step {
                    WalkStep::UserInsert => self.insert(&tokens[self.variant], batch),
                    WalkStep::UserOverwrite | WalkStep::AutoOverwrite => {
                        self.overwrite(tokens, batch, rng)
                    }
                    _ => self.rewrite(step, batch),
                };
                self.changes
                    .extend(change.map(|change| (change, self.variant)));
                self.variant += 1;
            }
            (self.position, self.variant) = (self.position + 1, 0);
        }
    }

    fn is_worth_visiting(&self, step: WalkStep) -> bool {
        let at = self.position;
        match step {
            WalkStep::UserOverwrite | WalkStep::AutoOverwrite if !self.confined => true,
            WalkStep::UserInsert => {
                !self.confined || self.effector.any(at.saturating_sub(1)..at + 1)
            }
            _ => self.effector.any(at..at + step.width()),
        }
    }

    fn rewrite(&mut self, step: WalkStep, batch: &mut Batch) -> Option<Change> {
        let rewrite = step.rewrite(&self.input[self.position..], self.variant)?;
        let mut bytes = [0; 4];
        integer::write(&mut bytes[..rewrite.width], rewrite.bits, false);
        Some(Change {
            value: rewrite.value,
            big_endian: rewrite.big_endian,
            ..self.push_overwritten(&bytes[..rewrite.width], batch)?
        })
    }

    fn overwrite(&mut self, tokens: &[Token], batch: &mut Batch, rng: &mut Rng) -> Option<Change> {
        let (token, max_tokens) = (&tokens[self.variant], self.options.max_tokens);
        let target = self.position..self.position + token.len();
        let sampled_out = tokens.len() > max_tokens && rng.below(tokens.len()) >= max_tokens;
        if sampled_out || self.input.get(target.clone())? == token || !self.effector.any(target) {
            return None;
        }
        self.push_overwritten(token, batch)
    }

    fn push_overwritten(&mut self, bytes: &[u8], batch: &mut Batch) -> Option<Change> {
        let change = self.admit(bytes)?;
        let target = self.position..self.position + bytes.len();
        self.scratch.clear();
        self.scratch.extend_from_slice(bytes);
        self.input[target.clone()].swap_with_slice(&mut self.scratch);
        batch.push(&self.input);
        self.input[target].swap_with_slice(&mut self.scratch);
        Some(change)
    }

    fn insert(&mut self, token: &[u8], batch: &mut Batch) -> Option<Change> {
        let fits = self.input.len() + token.len() <= self.options.max_len.min(MAX_INPUT_LEN);
        let change = self.admit(token).filter(|_| fits)?;
        let (head, tail) = self.input.split_at(self.position);
        self.scratch.clear();
        for part in [head, token, tail] {
            self.scratch.extend_from_slice(part);
        }
        batch.push(&self.scratch);
        Some(change)
    }

    /// The change that writes `bytes` here, unless they are not allowed.
    fn admit(&self, bytes: &[u8]) -> Option<Change> {
        let allowed = !self.options.only_ascii || bytes.iter().all(|&byte| is_plain_ascii(byte));
        allowed.then_some(Change {
            position: self.position,
            value: None,
            big_endian: false,
        })
    }
}
