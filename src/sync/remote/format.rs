//! The names and contents of objects, as `docs/reference/output.md` gives them.

use anyhow::{Context, Result, ensure};

/// Every key starts with the format's version, so another version's objects are never listed.
const VERSION: &str = "v1";
const BATCH_MAGIC: &[u8; 8] = b"RFUZZB1\n";

/// Batches are filed by time, so that a poll of a shared directory reads only the newest few.
pub const SHARD_SECONDS: u64 = 1000;
pub const MAX_BATCH_BYTES: u64 = 8 << 20;
/// A batch is closed at this size, which is small enough to upload in time over a slow line.
pub const USUAL_BATCH_BYTES: usize = 1 << 20;
pub const MAX_BATCH_INPUTS: usize = 4096;
pub const MAX_RECORD_BYTES: u64 = 64 << 10;
pub const MAX_HOST_LEN: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ObjectKind {
    Queue,
    Crashes,
    Hosts,
}

impl ObjectKind {
    pub fn folder(self) -> String {
        let name = match self {
            Self::Queue => "queue",
            Self::Crashes => "crashes",
            Self::Hosts => "hosts",
        };
        format!("{VERSION}/{name}")
    }

    /// The folder of the objects stamped `stamp`.
    pub fn folder_at(self, stamp: u64) -> String {
        match self {
            Self::Hosts => self.folder(),
            _ => format!("{}/{:07}", self.folder(), stamp / SHARD_SECONDS),
        }
    }

    /// A key that sorts just before those of the objects stamped `stamp`.
    pub fn key_before(self, stamp: u64) -> String {
        format!("{}/{stamp:010}", self.folder_at(stamp))
    }

    pub fn max_bytes(self) -> u64 {
        match self {
            Self::Hosts => MAX_RECORD_BYTES,
            _ => MAX_BATCH_BYTES,
        }
    }

    fn extension(self) -> &'static str {
        match self {
            Self::Hosts => ".json",
            _ => ".batch",
        }
    }
}

/// An object's name. Requests are built from its checked parts, never from a listing's text.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ObjectName {
    pub kind: ObjectKind,
    /// When the upload began, in Unix seconds by the store's clock.
    pub stamp: u64,
    /// Of the whole object, in hexadecimal.
    pub sha1: String,
    pub host: String,
}

impl ObjectName {
    pub fn of(kind: ObjectKind, stamp: u64, host: &str, body: &[u8]) -> Self {
        Self {
            kind,
            stamp,
            sha1: sha1(body),
            host: host.to_owned(),
        }
    }

    pub fn parse(kind: ObjectKind, key: &str) -> Option<Self> {
        let (_, file) = key.strip_suffix(kind.extension())?.rsplit_once('/')?;
        let (stamp, rest) = file.split_once('-')?;
        let (sha1, host) = rest.split_once('-')?;
        let name = Self {
            kind,
            stamp: stamp.parse().ok()?,
            sha1: sha1.to_owned(),
            host: host.to_owned(),
        };
        let is_hex = |digit| matches!(digit, b'0'..=b'9' | b'a'..=b'f');
        let is_sha1 = sha1.len() == 40 && sha1.bytes().all(is_hex);
        (is_sha1 && is_host_name(host) && name.key() == key).then_some(name)
    }

    pub fn key(&self) -> String {
        let start = self.kind.key_before(self.stamp);
        let extension = self.kind.extension();
        format!("{start}-{}-{}{extension}", self.sha1, self.host)
    }

    pub fn verify(&self, body: &[u8]) -> Result<()> {
        ensure!(
            sha1(body) == self.sha1,
            "it does not match its checksum, so it was cut short or damaged"
        );
        Ok(())
    }
}

pub fn sha1(bytes: &[u8]) -> String {
    sha1_smol::Sha1::from(bytes).digest().to_string()
}

pub fn is_host_character(character: char) -> bool {
    character.is_ascii_alphanumeric() || matches!(character, '.' | '_' | '-')
}

pub fn is_host_name(name: &str) -> bool {
    (1..=MAX_HOST_LEN).contains(&name.len()) && name.chars().all(is_host_character)
}

pub fn pack<'a>(inputs: impl IntoIterator<Item = &'a [u8]>) -> Vec<u8> {
    let mut body = BATCH_MAGIC.to_vec();
    for input in inputs {
        body.extend_from_slice(&(input.len() as u32).to_le_bytes());
        body.extend_from_slice(input);
    }
    body
}

pub fn unpack(body: &[u8]) -> Result<Vec<&[u8]>> {
    let mut rest = body
        .strip_prefix(BATCH_MAGIC)
        .context("it is not a batch")?;
    let mut inputs = Vec::new();
    while !rest.is_empty() {
        ensure!(inputs.len() < MAX_BATCH_INPUTS, "it holds too many inputs");
        let (input, after) = rest
            .split_first_chunk()
            .and_then(|(len, data)| data.split_at_checked(u32::from_le_bytes(*len) as usize))
            .context("its last input is cut short")?;
        inputs.push(input);
        rest = after;
    }
    Ok(inputs)
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    const SHA1_OF_ABC: &str = "a9993e364706816aba3e25717850c26c9cd0d89d";

    #[test]
    fn keys_are_as_documented() {
        let batch = ObjectName::of(ObjectKind::Queue, 1_800_000_123, "node-7", b"abc");
        let expected = format!("v1/queue/1800000/1800000123-{SHA1_OF_ABC}-node-7.batch");
        assert_eq!(batch.key(), expected);
        assert_eq!(ObjectName::parse(ObjectKind::Queue, &expected), Some(batch));

        let record = ObjectName::of(ObjectKind::Hosts, 5, "a.b", b"abc");
        let expected = format!("v1/hosts/0000000005-{SHA1_OF_ABC}-a.b.json");
        assert_eq!(record.key(), expected);
    }

    #[test]
    fn only_the_exact_form_of_a_key_is_a_name() {
        let long = "h".repeat(MAX_HOST_LEN + 1);
        for key in [
            format!("v1/queue/1800001/1800000123-{SHA1_OF_ABC}-a.batch"),
            format!("v1/crashes/1800000/1800000123-{SHA1_OF_ABC}-a.batch"),
            format!("v1/queue/../1800000/1800000123-{SHA1_OF_ABC}-a.batch"),
            format!("v1/queue/1800000/+1800000123-{SHA1_OF_ABC}-a.batch"),
            format!("v1/queue/1800000/1800000123-{SHA1_OF_ABC}-.batch"),
            format!("v1/queue/1800000/1800000123-{SHA1_OF_ABC}-$(id).batch"),
            format!("v1/queue/1800000/1800000123-{SHA1_OF_ABC}-{long}.batch"),
            "v1/queue/1800000/1800000123-abc-a.batch".to_owned(),
        ] {
            assert_eq!(ObjectName::parse(ObjectKind::Queue, &key), None, "{key}");
        }
    }

    #[test]
    fn batches_are_as_documented() {
        let body = pack([b"hi".as_slice(), b""]);
        assert_eq!(body, b"RFUZZB1\n\x02\0\0\0hi\0\0\0\0");
    }

    #[test]
    fn a_batch_of_too_many_inputs_is_refused() {
        let batch = |count| pack(std::iter::repeat_n(b"".as_slice(), count));
        assert!(unpack(&batch(MAX_BATCH_INPUTS)).is_ok());
        assert!(unpack(&batch(MAX_BATCH_INPUTS + 1)).is_err());
    }

    proptest! {
        #[test]
        fn unpacking_undoes_packing(inputs in vec(vec(any::<u8>(), 0..40), 0..10)) {
            let body = pack(inputs.iter().map(Vec::as_slice));
            prop_assert_eq!(unpack(&body).unwrap(), inputs);
        }

        #[test]
        fn whatever_unpacks_packs_to_the_same_bytes(tail in vec(0..3u8, 0..24)) {
            let body = [BATCH_MAGIC.as_slice(), &tail].concat();
            if let Ok(inputs) = unpack(&body) {
                prop_assert_eq!(&pack(inputs), &body);
            }
        }
    }
}
