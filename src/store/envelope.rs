//! The wrapping of saved state, which tells a whole and fitting file from any other.

use xxhash_rust::xxh3::xxh3_64;

const MAGIC: &[u8; 8] = b"rfuzzst\n";
const VERSION: u32 = 1;

#[derive(Debug, PartialEq, Eq)]
pub enum EnvelopeError {
    Damaged,
    Version(u32),
}

#[derive(Debug, PartialEq, Eq)]
pub struct Envelope<'a> {
    /// A hash of the target that the state describes.
    pub target: u64,
    pub content: &'a [u8],
}

impl<'a> Envelope<'a> {
    pub fn seal(&self) -> Vec<u8> {
        let (version, target) = (VERSION.to_le_bytes(), self.target.to_le_bytes());
        let mut bytes = [MAGIC, &version[..], &target[..], self.content].concat();
        bytes.extend(xxh3_64(&bytes).to_le_bytes());
        bytes
    }

    pub fn open(bytes: &'a [u8]) -> Result<Self, EnvelopeError> {
        let (sealed, checksum) = bytes.split_last_chunk().ok_or(EnvelopeError::Damaged)?;
        let rest = sealed.strip_prefix(MAGIC).ok_or(EnvelopeError::Damaged)?;
        let (version, rest) = rest.split_first_chunk().ok_or(EnvelopeError::Damaged)?;
        let version = u32::from_le_bytes(*version);
        if version != VERSION {
            return Err(EnvelopeError::Version(version));
        }
        let (target, content) = rest.split_first_chunk().ok_or(EnvelopeError::Damaged)?;
        if xxh3_64(sealed) != u64::from_le_bytes(*checksum) {
            return Err(EnvelopeError::Damaged);
        }
        let target = u64::from_le_bytes(*target);
        Ok(Self { target, content })
    }
}
