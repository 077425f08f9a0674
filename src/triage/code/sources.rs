//! What a value was computed from.

use std::ops::{BitOr, BitOrAssign};

/// A set of sources.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ValueSources(u16);

/// As many as are passed in registers on x86-64.
pub const MAX_PARAMETERS: usize = 6;

impl ValueSources {
    /// Any of the parameters, each of which has a bit.
    pub const PARAMETERS: Self = Self((1 << MAX_PARAMETERS) - 1);
    /// A parameter's own value, as opposed to what it points to.
    pub const PASSED: Self = Self(1 << 6);
    /// A word in memory: a pointer or a count in a structure.
    pub const FIELD: Self = Self(1 << 7);
    /// A byte or two in memory, as input is read.
    pub const DATA: Self = Self(1 << 8);
    /// A global, or the address of a local.
    pub const OWN: Self = Self(1 << 9);
    /// What a call returned.
    pub const RESULT: Self = Self(1 << 10);
    /// What the one call that is being followed returned.
    pub const FOLLOWED: Self = Self(1 << 11);
    /// A number in the code other than 0, 1 and -1, which only tell success from failure.
    pub const CONSTANT: Self = Self(1 << 12);
    /// A comparison with such a number.
    pub const COMPARED: Self = Self(1 << 13);
    /// A sanitizer's shadow memory.
    pub const SHADOW: Self = Self(1 << 14);
    /// In an inlined function, the address of a global or a local, which may be its caller's.
    pub const ANY_BUFFER: Self = Self(1 << 15);

    pub fn parameter(index: usize) -> Self {
        Self(1 << index.min(MAX_PARAMETERS - 1)) | Self::PASSED
    }

    /// The indices of the parameters among the sources.
    pub fn parameters(self) -> Vec<usize> {
        let all = 0..MAX_PARAMETERS;
        all.filter(|index| self.0 >> index & 1 == 1).collect()
    }

    pub fn has_any(self, others: Self) -> bool {
        self.0 & others.0 != 0
    }

    pub fn without(self, others: Self) -> Self {
        Self(self.0 & !others.0)
    }
}

impl BitOr for ValueSources {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitOrAssign for ValueSources {
    fn bitor_assign(&mut self, other: Self) {
        self.0 |= other.0;
    }
}
