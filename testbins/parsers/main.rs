//! A cargo-afl harness over rfuzz's own parsers, built and run by `scripts/fuzz_parsers.py`.
//!
//! rfuzz has no library, so the parsers' files are included by path, among just enough of their
//! neighbours to compile. The first byte of an input chooses the parser.

// Each included file has more in it than its parser.
#![allow(dead_code)]

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

#[path = "../../src/mutate/words/dictionary/line.rs"]
mod dictionary_line;
#[path = "../../src/mutate/words/dictionary/encoding.rs"]
mod encoding;
#[path = "../../src/store/envelope.rs"]
mod envelope;
#[path = "../../src/target/handshake.rs"]
mod handshake;
#[path = "../../src/mutate/integer.rs"]
mod integer;
#[path = "../../src/store/names.rs"]
mod names;
#[path = "../../src/store/plot.rs"]
mod plot;
#[path = "../../src/store/stats.rs"]
mod stats;
#[path = "../../src"]
mod top {
    pub mod status;
}

use top::status;

mod mutate {
    pub(crate) use crate::integer;

    pub mod words {
        pub type Token = Vec<u8>;
        pub const MAX_TOKEN_LEN: usize = 128;
    }
}

mod process {
    pub const EXEC_FAILED: u32 = 0xeffe_8000;
}

mod channel {
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Silence;
}

fn main() {
    afl::fuzz!(|data: &[u8]| match data {
        [b'd', rest @ ..] => check_dictionary(rest),
        [b'h', rest @ ..] => check_handshake(rest),
        [b's', rest @ ..] => check_stats(&String::from_utf8_lossy(rest)),
        [b'p', rest @ ..] => check_plot(&String::from_utf8_lossy(rest)),
        [b'n', rest @ ..] => check_name(OsStr::from_bytes(rest)),
        [b'e', rest @ ..] => check_saved_state(rest),
        _ => {}
    });
}

fn check_dictionary(file: &[u8]) {
    for line in encoding::lines(&encoding::decode(file)) {
        if let Ok(Some(entry)) = dictionary_line::parse(line) {
            assert!((1..=mutate::words::MAX_TOKEN_LEN).contains(&entry.token.len()));
        }
    }
}

impl handshake::Wire for &[u8] {
    fn read(&mut self, buffer: &mut [u8]) -> Result<(), channel::Silence> {
        std::io::Read::read_exact(self, buffer).map_err(|_| channel::Silence)
    }

    fn send(&mut self, _: u32) -> Result<(), channel::Silence> {
        Ok(())
    }
}

fn check_handshake(greeting: &[u8]) {
    if let Ok(hello) = handshake::greet(&mut { greeting }) {
        assert!(hello.dictionary.concat().len() < greeting.len());
    }
}

fn check_stats(text: &str) {
    if let Some(status) = stats::parse(text) {
        let written = stats::render(&status, text);
        assert!(!written.contains(['"', '$', '`', '\\', '\x1b']));
        assert_eq!(
            stats::parse(&written).unwrap().runs.total,
            status.runs.total
        );
    }
}

fn check_plot(text: &str) {
    let rows = plot::parse(text).len();
    assert_eq!(plot::parse(&plot::normalise(text)).len(), rows);
}

fn check_name(name: &OsStr) {
    let parsed = names::Name::parse(name);
    let style = names::Style {
        portable: parsed.new_edge,
        extension: parsed.stage.map(Into::into),
    };
    let id = parsed.id.unwrap_or(0);
    let renamed = style.entry(id, &names::Origin::Seed { name }, names::Mark::Plain);
    assert!(renamed.len() <= 255 && !renamed.as_bytes().contains(&b'/'));
    let reread = names::Name::parse(&renamed);
    assert!(reread.id == Some(id) && reread.seed.is_some());
}

fn check_saved_state(bytes: &[u8]) {
    if let Ok(opened) = envelope::Envelope::open(bytes) {
        assert_eq!(opened.seal(), bytes);
    }
    let (target, content) = (bytes.len() as u64, bytes);
    let envelope = envelope::Envelope { target, content };
    assert_eq!(envelope::Envelope::open(&envelope.seal()), Ok(envelope));
}
