//! A comparison that the target made: what compare logging yields and compare solving consumes.

/// The longest operand that any runtime logs.
pub const MAX_OPERAND_LEN: usize = 32;

/// Runs an input, and replaces the log by its compares. Leaves the log empty once time is up.
pub type Logger<'a> = dyn FnMut(&[u8], &mut Vec<Compare>) -> anyhow::Result<()> + 'a;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Compare {
    /// Names the place in the target. Stable while the target stays loaded.
    pub site: u32,
    /// Which of the site's logged executions this is.
    pub hit: u8,
    pub kind: CompareKind,
    pub left: Operand,
    pub right: Operand,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum CompareKind {
    /// Operands are little-endian and as long as the integer is wide.
    Integer,
    /// As `memcmp`. Some runtimes log more bytes than were compared.
    Memory,
    /// As `strcmp`.
    Text,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Operand {
    len: u8,
    bytes: [u8; MAX_OPERAND_LEN],
}

impl Operand {
    /// Keeps the first [`MAX_OPERAND_LEN`] bytes.
    pub fn new(source: &[u8]) -> Self {
        let len = source.len().min(MAX_OPERAND_LEN);
        let mut bytes = [0; MAX_OPERAND_LEN];
        bytes[..len].copy_from_slice(&source[..len]);
        Self {
            len: len as u8,
            bytes,
        }
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes[..usize::from(self.len)]
    }
}
