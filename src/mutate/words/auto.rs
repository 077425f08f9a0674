//! Tokens found while fuzzing, kept by AFL's rules.

use super::Token;
use crate::mutate::integer;
use crate::rng::Rng;

const CAPACITY: usize = 500;
/// How many are saved, and walked through an input by the deterministic step.
const TOP: usize = 50;

/// Ordered by how often each was found, the commonest first.
#[derive(Default)]
pub struct AutoTokens {
    tokens: Vec<Token>,
    sightings: Vec<u32>,
}

impl AutoTokens {
    pub fn len(&self) -> usize {
        self.tokens.len()
    }

    pub fn top(&self) -> &[Token] {
        &self.tokens[..self.len().min(TOP)]
    }

    pub(super) fn all(&self) -> &[Token] {
        &self.tokens
    }

    /// Keeps a token unless other mutations already write it. `user` is sorted by length.
    pub(super) fn offer(&mut self, token: &[u8], user: &[Token], rng: &mut Rng) {
        let same = |known: &Token| known.eq_ignore_ascii_case(token);
        let mut as_long = user[user.partition_point(|known| known.len() < token.len())..]
            .iter()
            .take_while(|known| known.len() == token.len());
        if is_trivial(token) || as_long.any(same) {
            return;
        }
        if let Some(index) = self.tokens.iter().position(same) {
            self.sightings[index] = self.sightings[index].saturating_add(1);
            let rank = self.sightings[..index].partition_point(|&n| n >= self.sightings[index]);
            self.tokens.swap(rank, index);
            self.sightings.swap(rank, index);
            return;
        }
        if self.len() == CAPACITY {
            let rare = rng.between(CAPACITY / 2, CAPACITY - 1);
            self.tokens.remove(rare);
            self.sightings.remove(rare);
        }
        self.tokens.push(token.to_vec());
        self.sightings.push(1);
    }
}

/// A run of one byte, or an interesting value.
fn is_trivial(token: &[u8]) -> bool {
    let spells = |&value: &i32| token == value.to_le_bytes() || token == value.to_be_bytes();
    token.iter().all(|&byte| byte == token[0]) || integer::interesting(4).iter().any(spells)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn offered(tokens: &[&[u8]], user: &[Token]) -> AutoTokens {
        let (mut auto, mut rng) = (AutoTokens::default(), Rng::new(1));
        for token in tokens {
            auto.offer(token, user, &mut rng);
        }
        auto
    }

    #[test]
    fn runs_interesting_values_and_user_tokens_are_refused() {
        let user = [b"if".to_vec(), b"SELECT".to_vec()];
        let tokens: [&[u8]; 6] = [
            b"",
            b"aaaa",
            b"\0\0\x03\xe8",
            b"\xe8\x03\0\0",
            b"select",
            b"IHDR",
        ];
        assert_eq!(offered(&tokens, &user).all(), [b"IHDR"]);
    }

    #[test]
    fn a_token_found_again_moves_up() {
        let auto = offered(&[b"one", b"two", b"six", b"SIX", b"two", b"six"], &[]);
        assert_eq!(auto.all(), [b"six", b"two", b"one"]);
    }

    #[test]
    fn a_full_store_keeps_its_better_half() {
        let names: Vec<_> = (0..2000).map(|n| format!("t{n}").into_bytes()).collect();
        let auto = offered(&names.iter().map(Vec::as_slice).collect::<Vec<_>>(), &[]);
        assert_eq!((auto.len(), auto.top().len()), (500, 50));
        assert_eq!(auto.all()[..250], names[..250]);
        assert_eq!(auto.all().last(), names.last());
    }
}
