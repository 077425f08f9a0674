//! The three generations of a forkserver's greeting: plain, option bits and versioned.

use super::channel::Silence;
use super::process::EXEC_FAILED;
use crate::feedback::MAX_FEEDBACKS;

const NEW_ERROR: u32 = 0xeffe_0000;
const OLD_ERROR: u32 = 0xf800_008f;

/// Runtimes 2.64c to 4.10c.
mod option_bits {
    pub const ENABLED: u32 = 0x8000_0001;
    pub const MAP_SIZE: u32 = 0x4000_0000;
    pub const DICTIONARY: u32 = 0x1000_0000;
    pub const NEW_CMPLOG: u32 = 0x0200_0000;
    pub const SHARED_INPUT: u32 = 0x0100_0000;
    /// 2.64c and 2.65c set all of these, and meant none.
    pub const MEANINGLESS: u32 = 0x0f00_0000;
    pub const SIZE_FIELD: u32 = 0x00ff_fffe;
}

/// Runtimes from 4.20c on.
mod versioned {
    pub const MAGIC: u32 = 0x4146_4c00;
    pub const VERSION: u32 = 1;
    pub const MAP_SIZE: u32 = 0x1;
    pub const SHARED_INPUT: u32 = 0x2;
    /// Runs are reported through a futex instead of the pipe. rfuzz never offers one.
    pub const FUTEX_LOOP: u32 = 0x4;
    pub const ALLOCATION_SIZES: u32 = 0x8;
    /// Its hooks do nothing without a segment of their own.
    pub const VALUE_PROFILE: u32 = 0x20;
    pub const DICTIONARY: u32 = 0x800;
    pub const KNOWN: u32 = MAP_SIZE | SHARED_INPUT | ALLOCATION_SIZES | VALUE_PROFILE | DICTIONARY;
}

const MAX_DICTIONARY_LEN: u32 = 0x00ff_ffff;

/// The conversation, apart from how its bytes travel.
pub trait Wire {
    fn read(&mut self, buffer: &mut [u8]) -> Result<(), Silence>;
    fn send(&mut self, word: u32) -> Result<(), Silence>;

    fn word(&mut self) -> Result<u32, Silence> {
        let mut word = [0; 4];
        self.read(&mut word)?;
        Ok(u32::from_ne_bytes(word))
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Protocol {
    #[default]
    Plain,
    /// `new_cmplog` holds from 4.00c on.
    OptionBits {
        new_cmplog: bool,
    },
    Versioned,
}

/// What the server announced.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Hello {
    pub protocol: Protocol,
    pub map_size: Option<usize>,
    /// It reads inputs from the test case segment.
    pub shared_input: bool,
    /// The versioned protocol's option bits, which announce regions of the map.
    pub options: u32,
    pub dictionary: Vec<Vec<u8>>,
}

impl Hello {
    /// Whether its compare log also holds the sizes of allocations.
    pub fn logs_allocation_sizes(&self) -> bool {
        self.options & versioned::ALLOCATION_SIZES != 0
    }

    pub fn unknown_options(&self) -> u32 {
        unknown_among(self.options)
    }
}

fn region_options() -> u32 {
    MAX_FEEDBACKS.iter().fold(0, |bits, it| bits | it.option)
}

fn unknown_among(options: u32) -> u32 {
    options & !(versioned::KNOWN | region_options())
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Failure {
    Silence(Silence),
    /// `execve` failed with this `errno`.
    Exec(i32),
    /// The runtime sent this error code.
    Refused(u32),
    UnknownVersion(u32),
    UnknownOptions(u32),
    /// A word, and what should have been in its place.
    Nonsense(u32, &'static str),
}

impl Failure {
    /// The failure that a word stands for, if any.
    pub fn reported_by(word: u32) -> Option<Self> {
        if word & !0xff == EXEC_FAILED {
            Some(Self::Exec((word & 0xff) as i32))
        } else if word & !0xffff == NEW_ERROR {
            Some(Self::Refused(word & 0xffff))
        } else if word & !0x00ff_ff00 == OLD_ERROR {
            Some(Self::Refused(word >> 8 & 0xffff))
        } else {
            None
        }
    }
}

impl From<Silence> for Failure {
    fn from(silence: Silence) -> Self {
        Self::Silence(silence)
    }
}

pub fn greet(wire: &mut impl Wire) -> Result<Hello, Failure> {
    let first = wire.word()?;
    if let Some(failure) = Failure::reported_by(first) {
        Err(failure)
    } else if first & !0xff == versioned::MAGIC {
        greet_versioned(wire, first)
    } else if first & option_bits::ENABLED == option_bits::ENABLED {
        greet_option_bits(wire, first)
    } else {
        Ok(Hello::default())
    }
}

fn greet_option_bits(wire: &mut impl Wire, mut word: u32) -> Result<Hello, Failure> {
    use option_bits::*;
    if word & MEANINGLESS == MEANINGLESS {
        word &= !MEANINGLESS;
    }
    // With nothing on offer the server expects no reply, and would take one for a run request.
    let accepted = word & (SHARED_INPUT | DICTIONARY);
    if accepted != 0 {
        wire.send(ENABLED | accepted)?;
    }
    Ok(Hello {
        protocol: Protocol::OptionBits {
            new_cmplog: word & NEW_CMPLOG != 0,
        },
        map_size: (word & MAP_SIZE != 0).then_some(((word & SIZE_FIELD) >> 1) as usize + 1),
        shared_input: word & SHARED_INPUT != 0,
        options: 0,
        dictionary: read_dictionary_if(wire, word & DICTIONARY != 0)?,
    })
}

fn greet_versioned(wire: &mut impl Wire, first: u32) -> Result<Hello, Failure> {
    use versioned::*;
    if first != MAGIC + VERSION {
        return Err(Failure::UnknownVersion(first - MAGIC));
    }
    wire.send(!first)?;
    let options = wire.word()?;
    if options & FUTEX_LOOP != 0 {
        return Err(Failure::UnknownOptions(FUTEX_LOOP));
    }
    let map_size = (options & MAP_SIZE != 0).then(|| wire.word()).transpose()?;
    let dictionary = read_dictionary_if(wire, options & DICTIONARY != 0)?;
    let last = wire.word()?;
    if last & !(options & region_options()) != first {
        // An unknown option does no harm unless it adds words.
        return Err(match unknown_among(options) {
            0 => Failure::Nonsense(last, "the end of its greeting"),
            unknown => Failure::UnknownOptions(unknown),
        });
    }
    Ok(Hello {
        protocol: Protocol::Versioned,
        map_size: map_size.map(|size| size as usize),
        shared_input: options & SHARED_INPUT != 0,
        options,
        dictionary,
    })
}

/// Records of a length byte and a token. One that overruns ends the list.
fn read_dictionary_if(wire: &mut impl Wire, offered: bool) -> Result<Vec<Vec<u8>>, Failure> {
    let mut tokens = Vec::new();
    if !offered {
        return Ok(tokens);
    }
    let len = wire.word()?;
    if len > MAX_DICTIONARY_LEN {
        return Err(Failure::Nonsense(len, "the length of its dictionary"));
    }
    let mut records = vec![0; len as usize];
    wire.read(&mut records)?;
    let mut rest = &records[..];
    while let Some((&len, after)) = rest.split_first()
        && let Some((token, after)) = after.split_at_checked(len.into())
    {
        tokens.extend((!token.is_empty()).then(|| token.to_vec()));
        rest = after;
    }
    Ok(tokens)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    struct Recording<'a> {
        unread: &'a [u8],
        sent: Vec<u32>,
    }

    impl Wire for Recording<'_> {
        fn read(&mut self, buffer: &mut [u8]) -> Result<(), Silence> {
            std::io::Read::read_exact(&mut self.unread, buffer).map_err(|_| Silence::Closed)
        }

        fn send(&mut self, word: u32) -> Result<(), Silence> {
            self.sent.push(word);
            Ok(())
        }
    }

    fn converse(words: &[u32]) -> (Result<Hello, Failure>, Vec<u32>) {
        let bytes: Vec<u8> = words.iter().flat_map(|word| word.to_ne_bytes()).collect();
        let mut wire = Recording {
            unread: &bytes,
            sent: Vec::new(),
        };
        (greet(&mut wire), wire.sent)
    }

    const TOKENS: [u32; 2] = [
        u32::from_ne_bytes(*b"\x02ab\x01"),
        u32::from_ne_bytes(*b"c\x09de"),
    ];

    #[test]
    fn a_plain_hello_and_a_bare_map_size_get_no_reply() {
        assert_eq!(converse(&[0]), (Ok(Hello::default()), vec![]));
        let (hello, sent) = converse(&[0xc200_0001 | 99 << 1]);
        assert_eq!((hello.unwrap().map_size, sent), (Some(100), vec![]));
    }

    #[test]
    fn the_stray_bits_of_2_64c_offer_nothing() {
        let (hello, sent) = converse(&[0x8f00_0001]);
        assert_eq!((hello.unwrap().shared_input, sent), (false, vec![]));
    }

    #[test]
    fn option_bits_accept_shared_input_and_a_dictionary() {
        let (hello, sent) = converse(&[0x9300_0001, 8, TOKENS[0], TOKENS[1]]);
        assert_eq!(sent, [0x9100_0001]);
        assert_eq!(hello.unwrap().dictionary, [&b"ab"[..], b"c"]);
    }

    #[test]
    fn a_versioned_greeting_carries_every_option() {
        let words = [
            0x4146_4c01,
            0x0400_0803,
            9 << 20,
            8,
            TOKENS[0],
            TOKENS[1],
            0x4546_4c01,
        ];
        let expected = Hello {
            protocol: Protocol::Versioned,
            map_size: Some(9 << 20),
            shared_input: true,
            options: 0x0400_0803,
            dictionary: vec![b"ab".to_vec(), b"c".to_vec()],
        };
        assert_eq!(converse(&words), (Ok(expected), vec![0xbeb9_b3fe]));
    }

    #[test]
    fn errors_and_what_is_unknown_are_named() {
        assert_eq!(converse(&[0xf800_018f]).0, Err(Failure::Refused(1)));
        assert_eq!(converse(&[0xeffe_0008]).0, Err(Failure::Refused(8)));
        assert_eq!(converse(&[0x4146_4c02]).0, Err(Failure::UnknownVersion(2)));
        assert_eq!(
            converse(&[0x4146_4c01, 0x7]).0,
            Err(Failure::UnknownOptions(0x4))
        );
        assert_eq!(
            converse(&[0x4146_4c01, 0x41, 64, 7, 0x4146_4c01]).0,
            Err(Failure::UnknownOptions(0x40))
        );
    }

    #[test]
    fn the_options_of_afl_5_are_known_and_one_that_adds_no_word_is_let_through() {
        let hello = converse(&[0x4146_4c01, 0x2000_0079, 64, 0x4146_4c01])
            .0
            .unwrap();
        assert_eq!(hello.unknown_options(), 0x40);
        assert!(hello.logs_allocation_sizes());
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: proptest::test_runner::RngSeed::Fixed(1),
            failure_persistence: None,
            ..ProptestConfig::with_cases(2000)
        })]

        #[test]
        fn any_greeting_gets_at_most_one_reply_and_yields_only_tokens_that_were_sent(
            first in prop_oneof![Just(0x4146_4c01), Just(0x9300_0001), any::<u32>()],
            rest in proptest::collection::vec(
                prop_oneof![0u32..24, Just(0x803), Just(0x4146_4c01), any::<u32>()], 0..12
            ),
        ) {
            let (hello, sent) = converse(&[&[first], &rest[..]].concat());
            prop_assert!(sent.len() <= 1);
            let tokens = hello.map(|hello| hello.dictionary).unwrap_or_default();
            prop_assert!(tokens.iter().all(|token| !token.is_empty()));
            prop_assert!(tokens.iter().map(|token| token.len() + 1).sum::<usize>() <= rest.len() * 4);
        }
    }
}
