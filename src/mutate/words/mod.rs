//! The words that mutations put into inputs, from every source.

mod auto;
mod binary;
mod dictionary;
mod elf;
mod operands;

pub use binary::binary_tokens;
pub use dictionary::load_dictionaries;
pub(super) use operands::meaningful;

use crate::compare::Compare;
use crate::rng::Rng;
use auto::AutoTokens;
use operands::RecentCompares;

pub type Token = Vec<u8>;

/// The longest token, as in AFL.
pub const MAX_TOKEN_LEN: usize = 128;
/// Beyond this many, a word that pays off takes the place of the oldest.
const MAX_PROVEN_WORDS: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WordList {
    User,
    Auto,
    Binary,
    Proven,
    Operands,
}

/// A word of one of the lists. It is never empty.
pub struct Word<'a> {
    pub bytes: &'a [u8],
    /// The offset at which it paid off, or at which its compare read the input.
    pub hint: Option<usize>,
    list: WordList,
    index: usize,
}

impl Word<'_> {
    #[inline]
    pub fn used_at(&self, position: usize) -> WordUse {
        WordUse {
            list: self.list,
            index: self.index as u32,
            position: position as u32,
        }
    }
}

/// Which word went where. It names the word for as long as the vocabulary stays as it was.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct WordUse {
    list: WordList,
    index: u32,
    position: u32,
}

#[derive(Default)]
pub struct Vocabulary {
    /// From dictionaries, shortest first.
    pub user: Vec<Token>,
    /// Found while fuzzing.
    pub auto: AutoTokens,
    /// From the target's file.
    pub binary: Vec<Token>,
    /// Those that once gave new coverage, each with the offset at which it last did.
    proven: Vec<(Token, usize)>,
    promotions: usize,
    compares: RecentCompares,
}

impl Vocabulary {
    pub fn add_user(&mut self, tokens: impl IntoIterator<Item = Token>) {
        self.user.extend(tokens);
        tidy(&mut self.user);
    }

    /// Offers an automatic token.
    pub fn learn(&mut self, token: &[u8], rng: &mut Rng) {
        self.auto.offer(token, &self.user, rng);
    }

    /// Notes the compares that the target made on `input`.
    pub fn record_compares(&mut self, log: &[Compare], input: &[u8]) {
        self.compares.record(log, input);
    }

    /// Remembers a word that was part of a find.
    pub fn promote(&mut self, used: WordUse) {
        let Some(word) = self.word(used.list, used.index as usize) else {
            return;
        };
        let proven = (word.bytes.to_vec(), used.position as usize);
        if let Some(known) = self.proven.iter_mut().find(|known| known.0 == proven.0) {
            *known = proven;
            return;
        }
        match self.proven.get_mut(self.promotions % MAX_PROVEN_WORDS) {
            Some(oldest) => *oldest = proven,
            None => self.proven.push(proven),
        }
        self.promotions += 1;
    }

    #[inline]
    pub(super) fn count(&self, list: WordList) -> usize {
        match list {
            WordList::User => self.user.len(),
            WordList::Auto => self.auto.len(),
            WordList::Binary => self.binary.len(),
            WordList::Proven => self.proven.len(),
            WordList::Operands => self.compares.pairs().len(),
        }
    }

    #[inline]
    pub(super) fn pick(&self, list: WordList, rng: &mut Rng) -> Option<Word<'_>> {
        let mut index = rng.below(self.count(list));
        if list == WordList::Binary {
            // They are ranked, and the lesser of two draws favours the better ones.
            index = index.min(rng.below(self.binary.len()));
        }
        self.word(list, index)
    }

    /// What the target compared a word of the operand list with.
    #[inline]
    pub(super) fn compared_with(&self, operand: &Word) -> &[u8] {
        self.compares.pairs()[operand.index].seen.bytes()
    }

    #[inline]
    fn word(&self, list: WordList, index: usize) -> Option<Word<'_>> {
        let (bytes, hint) = match list {
            WordList::User => (&self.user.get(index)?[..], None),
            WordList::Auto => (&self.auto.all().get(index)?[..], None),
            WordList::Binary => (&self.binary.get(index)?[..], None),
            WordList::Proven => {
                let (word, position) = self.proven.get(index)?;
                (&word[..], Some(*position))
            }
            WordList::Operands => {
                let pair = self.compares.pairs().get(index)?;
                (pair.wanted.bytes(), pair.position)
            }
        };
        (!bytes.is_empty()).then_some(Word {
            bytes,
            hint,
            list,
            index,
        })
    }
}

/// Sorts tokens by length, and drops the empty and the repeated.
fn tidy(tokens: &mut Vec<Token>) {
    tokens.retain(|token| !token.is_empty());
    tokens.sort_unstable_by(|one, other| (one.len(), one).cmp(&(other.len(), other)));
    tokens.dedup();
}
