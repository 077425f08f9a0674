//! Random operators, to be stacked: one for each that AFL, AFL++, LibAFL or libFuzzer has, and
//! some that know the shape of text. `docs/how-it-works.md` describes them.

mod blocks;
mod classic;
mod crossover;
mod numerals;
pub(super) mod syntax;
#[cfg(test)]
mod tests;
mod text;
#[cfg(test)]
mod text_tests;
mod tokens;
mod values;

pub use classic::{classic_havoc, splice};

use super::words::WordList::{self, Auto, Binary, Operands, Proven, User};
use super::{Mutant, MutationContext};
use crate::config::{InputFormat, Search};
use crate::rng::Rng;
use syntax::Unit::{Group, Item, Lexeme};
use syntax::looks_like_text;

/// Whether to treat an input as text: as the user says, or else as it looks.
pub fn is_text(search: &Search, input: &[u8]) -> bool {
    match search.format {
        Some(format) => format == InputFormat::Text,
        None => search.only_ascii || looks_like_text(input),
    }
}

/// One application of an operator.
struct Edit<'a> {
    mutant: &'a mut Mutant,
    rng: &'a mut Rng,
    context: &'a MutationContext<'a>,
}

impl Edit<'_> {
    #[inline]
    fn len(&self) -> usize {
        self.mutant.len()
    }

    /// How many bytes may be added.
    #[inline]
    fn room(&self) -> usize {
        self.mutant.room(self.context.max_len)
    }

    /// How many bytes may be deleted.
    #[inline]
    fn spare(&self) -> usize {
        self.len().saturating_sub(self.context.min_len.max(1))
    }

    /// A random place between two bytes, or at either end.
    #[inline]
    fn gap(&mut self) -> usize {
        self.rng.below(self.len() + 1)
    }

    /// A random range of `len` bytes, which the input must have.
    #[inline]
    fn span(&mut self, len: usize) -> std::ops::Range<usize> {
        let start = self.rng.below(self.len() - len + 1);
        start..start + len
    }

    #[inline]
    fn replace(&mut self, range: std::ops::Range<usize>, bytes: &[u8]) -> Applied {
        let max_len = self.context.max_len;
        require(self.mutant.replace(range, bytes, max_len))
    }
}

/// `None` when an operator does not apply, in which case it has changed nothing.
type Applied = Option<()>;

#[inline]
fn require(condition: bool) -> Applied {
    condition.then_some(())
}

/// What an operator cannot work without.
#[derive(Clone, Copy)]
enum Needs {
    Nothing,
    Donor,
    Words(WordList),
    Text,
    TextAndWords,
}

macro_rules! operators {
    ($($variant:ident $name:literal $weight:literal $needs:expr => $function:path $([$argument:expr])?;)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub enum Operator {
            $($variant),*
        }

        impl Operator {
            /// Every operator, at the index `operator as usize`.
            pub const ALL: &[Self] = &[$(Self::$variant),*];
            pub const COUNT: usize = Self::ALL.len();

            /// As in `docs/how-it-works.md`, which a test holds to this table.
            #[cfg(test)]
            pub fn name(self) -> &'static str {
                [$($name),*][self as usize]
            }

            /// How often to choose it, against the others, while nothing has been learned.
            pub fn weight(self) -> u32 {
                [$($weight),*][self as usize]
            }

            fn needs(self) -> Needs {
                use Needs::*;
                match self {
                    $(Self::$variant => $needs),*
                }
            }

            #[inline]
            fn edit(self, edit: &mut Edit) -> Applied {
                match self {
                    $(Self::$variant => $function(edit $(, $argument)?)),*
                }
            }
        }
    };
}

operators! {
    FlipBit "flip-bit" 10 Nothing => values::flip_bit;
    RandomByte "random-byte" 12 Nothing => values::random_byte;
    InvertByte "invert-byte" 2 Nothing => values::invert_byte;
    IncrementByte "increment-byte" 4 Nothing => values::step_byte[1];
    DecrementByte "decrement-byte" 4 Nothing => values::step_byte[-1];
    NegateByte "negate-byte" 1 Nothing => values::negate::<1>;
    Add8 "add-8" 12 Nothing => values::add::<1>;
    Add16 "add-16" 6 Nothing => values::add::<2>;
    Add32 "add-32" 4 Nothing => values::add::<4>;
    Add64 "add-64" 1 Nothing => values::add::<8>;
    Interesting8 "interesting-8" 8 Nothing => values::interesting::<1>;
    Interesting16 "interesting-16" 6 Nothing => values::interesting::<2>;
    Interesting32 "interesting-32" 6 Nothing => values::interesting::<4>;
    InterestingFloat "interesting-float" 1 Nothing => values::interesting_float;
    NegateInteger "negate-integer" 1 Nothing => values::negate_integer;
    WriteLength "write-length" 1 Nothing => values::write_length;
    ChangeNumber "change-number" 3 Nothing => numerals::change_number;
    WriteDigits "write-digits" 1 Nothing => numerals::write_digits;
    InterestingNumber "interesting-number" 2 Nothing => numerals::interesting_number;

    DeleteByte "delete-byte" 3 Nothing => blocks::delete_byte;
    DeleteBlock "delete-block" 10 Nothing => blocks::delete_block;
    DeleteUpToHalf "delete-up-to-half" 2 Nothing => blocks::delete_up_to_half;
    InsertByte "insert-byte" 6 Nothing => blocks::insert_byte;
    InsertRun "insert-run" 3 Nothing => blocks::insert_run;
    InsertPadding "insert-padding" 2 Nothing => blocks::insert_padding;
    OverwriteRun "overwrite-run" 3 Nothing => blocks::overwrite_run;
    InsertCopy "insert-copy" 10 Nothing => blocks::insert_copy;
    OverwriteCopy "overwrite-copy" 8 Nothing => blocks::overwrite_copy;
    RepeatBlock "repeat-block" 4 Nothing => blocks::repeat_block;
    SwapBlocks "swap-blocks" 3 Nothing => blocks::swap_blocks;
    ShuffleBytes "shuffle-bytes" 2 Nothing => blocks::shuffle_bytes;

    InsertDonor "insert-donor" 10 Donor => crossover::insert;
    OverwriteDonor "overwrite-donor" 10 Donor => crossover::overwrite;
    DonorTail "donor-tail" 3 Donor => crossover::tail;
    Interleave "interleave" 1 Donor => crossover::interleave;

    InsertUserToken "insert-user-token" 10 Words(User) => tokens::insert[User];
    OverwriteUserToken "overwrite-user-token" 10 Words(User) => tokens::overwrite[User];
    InsertAutoToken "insert-auto-token" 5 Words(Auto) => tokens::insert[Auto];
    OverwriteAutoToken "overwrite-auto-token" 5 Words(Auto) => tokens::overwrite[Auto];
    InsertBinaryToken "insert-binary-token" 3 Words(Binary) => tokens::insert[Binary];
    OverwriteBinaryToken "overwrite-binary-token" 3 Words(Binary) => tokens::overwrite[Binary];
    InsertProvenWord "insert-proven-word" 3 Words(Proven) => tokens::insert[Proven];
    OverwriteProvenWord "overwrite-proven-word" 3 Words(Proven) => tokens::overwrite[Proven];
    InsertOperand "insert-operand" 3 Words(Operands) => tokens::insert[Operands];
    OverwriteOperand "overwrite-operand" 3 Words(Operands) => tokens::overwrite[Operands];
    ReplaceOperand "replace-operand" 6 Words(Operands) => tokens::replace_operand;

    DeleteLexeme "delete-lexeme" 4 Text => text::delete[Lexeme];
    DuplicateLexeme "duplicate-lexeme" 2 Text => text::duplicate[Lexeme];
    SwapLexemes "swap-lexemes" 3 Text => text::swap[Lexeme];
    ReplaceLexeme "replace-lexeme" 12 Text => text::replace[Lexeme];
    InsertLexeme "insert-lexeme" 6 Text => text::insert[Lexeme];
    DeleteGroup "delete-group" 2 Text => text::delete[Group];
    DuplicateGroup "duplicate-group" 2 Text => text::duplicate[Group];
    SwapGroups "swap-groups" 2 Text => text::swap[Group];
    ReplaceGroup "replace-group" 8 Text => text::replace[Group];
    InsertGroup "insert-group" 4 Text => text::insert[Group];
    NestGroup "nest-group" 2 Text => text::nest;
    DeleteItem "delete-item" 4 Text => text::delete[Item];
    DuplicateItem "duplicate-item" 4 Text => text::duplicate[Item];
    SwapItems "swap-items" 2 Text => text::swap[Item];
    ReplaceItem "replace-item" 8 Text => text::replace[Item];
    InsertItem "insert-item" 10 Text => text::insert[Item];
    Graft "graft" 8 Text => text::graft;
    InsertWord "insert-word" 8 TextAndWords => text::insert_word;
    ReplaceWord "replace-word" 16 TextAndWords => text::replace_word;
}

impl Operator {
    /// Mutates once. False when the operator does not apply, and then nothing has changed.
    #[inline]
    pub fn apply(self, mutant: &mut Mutant, rng: &mut Rng, context: &MutationContext) -> bool {
        let mut edit = Edit {
            mutant,
            rng,
            context,
        };
        self.edit(&mut edit).is_some()
    }

    /// Whether it is meant for text.
    pub fn is_text(self) -> bool {
        matches!(self.needs(), Needs::Text | Needs::TextAndWords)
    }

    /// Whether the donor or the words that it needs are there.
    pub fn is_available(self, context: &MutationContext) -> bool {
        let has = |list| context.vocabulary.count(list) > 0;
        match self.needs() {
            Needs::Nothing | Needs::Text => true,
            Needs::Donor => !context.donor.is_empty(),
            Needs::Words(list) => has(list),
            Needs::TextAndWords => text::WORD_LISTS.into_iter().any(has),
        }
    }
}
