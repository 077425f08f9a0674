//! The names of saved inputs, which tell where each came from: writing them and reading them.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};

const NAME_MAX: usize = 255;
/// Leaves room for every number at its widest, the suffix and an extension.
const LABEL_MAX: usize = 64;
const EXTENSION_MAX: usize = 50;

/// How an input came to be.
#[derive(Clone, Debug)]
pub enum Origin<'a> {
    Seed { name: &'a OsStr },
    Find(Lineage<'a>),
}

#[derive(Clone, Debug)]
pub struct Lineage<'a> {
    pub source: Source<'a>,
    pub parent: u32,
    pub stage: String,
    pub time_ms: u64,
    pub execs: u64,
}

/// What the maker of an input knows of it. A `partner` is the other entry of a splice.
#[derive(Clone, Copy, Debug)]
pub enum Source<'a> {
    Mutation { partner: Option<u32>, step: Step },
    Import { peer: &'a str, id: u32 },
}

impl Source<'_> {
    pub const fn stacked(depth: usize) -> Self {
        Self::Mutation {
            partner: None,
            step: Step::Stacked(depth as u32),
        }
    }

    pub const fn at(pos: usize) -> Self {
        Self::Mutation {
            partner: None,
            step: Step::At {
                pos,
                value: None,
                big_endian: false,
            },
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Step {
    /// This many random operations.
    Stacked(u32),
    /// One change at a known place.
    At {
        pos: usize,
        value: Option<i64>,
        big_endian: bool,
    },
}

/// Why an input earned its place in the queue.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NameSuffix {
    Plain,
    NewEdge,
    /// Kept under `AFL_KEEP_TIMEOUTS`.
    Timeout {
        new_edge: bool,
    },
}

impl From<bool> for NameSuffix {
    fn from(new_edge: bool) -> Self {
        if new_edge { Self::NewEdge } else { Self::Plain }
    }
}

/// Writes names.
#[derive(Clone, Debug, Default)]
pub struct NameStyle {
    /// `_` in place of `:` and of all else that Windows refuses.
    pub portable: bool,
    /// `-e`.
    pub extension: Option<OsString>,
}

impl NameStyle {
    pub fn entry(&self, id: u32, origin: &Origin, suffix: NameSuffix) -> OsString {
        let description = match *origin {
            Origin::Seed { name } => return self.seed(id, name),
            Origin::Find(ref find) => match find.source {
                Source::Mutation { step, .. } => format!("{},{}", lineage(origin), describe(step)),
                Source::Import { peer, id } => format!("sync:{},src:{id:06}", label(peer)),
            },
        };
        let suffix = match suffix {
            NameSuffix::Plain => "",
            NameSuffix::NewEdge => ",+cov",
            NameSuffix::Timeout { new_edge: false } => ",+tout",
            NameSuffix::Timeout { new_edge: true } => ",+tout,+cov",
        };
        self.finish(format!("id:{id:06},{description}{suffix}").into_bytes())
    }

    /// A crash, or with no signal a hang. Wrappers read the fields by position, so they never vary.
    pub fn finding(&self, id: u32, signal: Option<i32>, origin: &Origin) -> OsString {
        let signal = signal.map_or_else(String::new, |signal| format!("sig:{signal:02},"));
        let depth = match *origin {
            Origin::Seed { .. } => 0,
            Origin::Find(ref find) => match find.source {
                Source::Mutation {
                    step: Step::Stacked(depth),
                    ..
                } => depth,
                Source::Mutation { .. } => 1,
                Source::Import { .. } => 0,
            },
        };
        self.finish(format!("id:{id:06},{signal}{},rep:{depth}", lineage(origin)).into_bytes())
    }

    fn seed(&self, id: u32, name: &OsStr) -> OsString {
        let mut original = name.as_bytes();
        while let Some(rest) = after_seed_key(original) {
            original = rest;
        }
        let mut text = format!("id:{id:06},time:0,execs:0,orig:").into_bytes();
        text.extend(original.iter().map(|&byte| match byte {
            0..=b' ' | 0x7f | b'/' => b'_',
            _ => byte,
        }));
        self.finish(text)
    }

    fn finish(&self, mut name: Vec<u8>) -> OsString {
        let mut suffix = Vec::new();
        if let Some(extension) = &self.extension {
            suffix.push(b'.');
            suffix.extend(extension.as_bytes().iter().take(EXTENSION_MAX));
            suffix.retain(|&byte| byte != b'/');
        }
        if name.ends_with(&suffix) {
            name.truncate(name.len() - suffix.len());
        }
        name.truncate(char_boundary(&name, NAME_MAX - suffix.len()));
        name.extend(suffix);
        if self.portable {
            let refused = |byte: &&mut u8| !byte.is_ascii() || br#":"<>|*?\"#.contains(byte);
            name.iter_mut()
                .filter(refused)
                .for_each(|byte| *byte = b'_');
        }
        OsString::from_vec(name)
    }
}

/// The fields `src`, `time`, `execs` and `op`.
fn lineage(origin: &Origin) -> String {
    let (parent, partner, stage, time_ms, execs) = match *origin {
        Origin::Seed { .. } => (0, None, "dry_run", 0, 0),
        Origin::Find(ref find) => match find.source {
            Source::Mutation { partner, .. } => (
                find.parent,
                partner,
                &find.stage[..],
                find.time_ms,
                find.execs,
            ),
            Source::Import { id, .. } => (id, None, "sync", find.time_ms, find.execs),
        },
    };
    let partner = partner.map_or_else(String::new, |id| format!("+{id:06}"));
    let stage = label(stage);
    format!("src:{parent:06}{partner},time:{time_ms},execs:{execs},op:{stage}")
}

fn describe(step: Step) -> String {
    match step {
        Step::Stacked(depth) => format!("rep:{depth}"),
        Step::At {
            pos, value: None, ..
        } => format!("pos:{pos}"),
        Step::At {
            pos,
            value: Some(value),
            big_endian,
        } => {
            let order = if big_endian { "be:" } else { "" };
            format!("pos:{pos},val:{order}{value:+}")
        }
    }
}

/// A stage's or a peer's name as one field. Wrappers take any name with `orig` in it for a seed.
pub fn label(text: &str) -> String {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "_-.@+".contains(c);
    let plain = text.chars().map(|c| if is_plain(c) { c } else { '_' });
    let plain: String = plain.take(LABEL_MAX).collect();
    plain.replace("orig", "Orig")
}

/// The greatest length up to `limit` that does not split a UTF-8 character.
fn char_boundary(bytes: &[u8], limit: usize) -> usize {
    if bytes.len() <= limit {
        return bytes.len();
    }
    let starts_character = |&end: &usize| bytes[end] & 0xc0 != 0x80;
    (limit - 3..=limit).rfind(starts_character).unwrap_or(limit)
}

fn after_seed_key(name: &[u8]) -> Option<&[u8]> {
    const KEY_LEN: usize = ",orig:".len();
    let is_key = |window: &[u8]| window == b",orig:" || window == b",orig_";
    let start = name.windows(KEY_LEN).position(is_key)?;
    Some(&name[start + KEY_LEN..])
}

/// What a name written by rfuzz, AFL++ or AFL says. Any other name says nothing.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Name {
    pub id: Option<u32>,
    pub signal: Option<u32>,
    /// An entry of the same queue; none for imports.
    pub parent: Option<u32>,
    pub time_ms: Option<u64>,
    pub execs: Option<u64>,
    pub stage: Option<String>,
    /// Where an import came from.
    pub peer: Option<String>,
    /// The name of the file that a seed was copied from.
    pub seed: Option<String>,
    pub new_edge: bool,
}

impl Name {
    pub fn parse(name: &OsStr) -> Self {
        let mut parsed = Self {
            id: Self::id_of(name),
            ..Self::default()
        };
        if parsed.id.is_none() {
            return parsed;
        }
        let text = name.to_string_lossy();
        let mut rest = &*text;
        while let Some((_, next)) = rest.split_once(',') {
            rest = next;
            let field = rest.split(',').next().unwrap_or(rest);
            parsed.new_edge |= field.starts_with("+cov");
            match field.split_once([':', '_']) {
                Some(("sig", value)) => parsed.signal = leading_number(value.as_bytes()),
                Some(("src", value)) => parsed.parent = leading_number(value.as_bytes()),
                Some(("time", value)) => parsed.time_ms = leading_number(value.as_bytes()),
                Some(("execs", value)) => parsed.execs = leading_number(value.as_bytes()),
                Some(("op", value)) => parsed.stage = Some(value.to_owned()),
                Some(("sync", value)) => parsed.peer = Some(value.to_owned()),
                Some(("orig", _)) => {
                    parsed.seed = Some(rest["orig:".len()..].to_owned());
                    break;
                }
                _ => {}
            }
        }
        parsed.parent = parsed.parent.filter(|_| parsed.peer.is_none());
        parsed
    }

    pub fn id_of(name: &OsStr) -> Option<u32> {
        match name.as_bytes() {
            [b'i', b'd', b':' | b'_', digits @ ..] => leading_number(digits),
            _ => None,
        }
    }
}

fn leading_number<T: std::str::FromStr>(text: &[u8]) -> Option<T> {
    let len = text.iter().take_while(|byte| byte.is_ascii_digit()).count();
    std::str::from_utf8(&text[..len]).ok()?.parse().ok()
}
