//! Of the inputs that ended well outside a rewound child, the one likeliest to have hidden a fault.

use std::collections::BTreeSet;

use super::outcome::{Run, Verdict};

#[derive(Default)]
pub struct ForkSample {
    input: Option<Vec<u8>>,
    is_telling: bool,
    exit_codes: BTreeSet<i32>,
}

impl ForkSample {
    /// A handler that exits often has a code of its own. A process that lives on has hidden nothing.
    #[inline]
    pub fn offer(&mut self, input: &[u8], run: Run) {
        if let (Verdict::Ok, Some(code), false) = (run.verdict, run.exit_code, self.is_telling) {
            self.is_telling = self.exit_codes.insert(code) && code != 0;
            if self.is_telling || self.input.is_none() {
                self.input = Some(input.to_vec());
            }
        }
    }

    /// For an input that is known to have got a signal.
    pub fn insist(&mut self, input: &[u8]) {
        (self.input, self.is_telling) = (Some(input.to_vec()), true);
    }

    pub fn take(&mut self) -> Option<Vec<u8>> {
        self.is_telling = false;
        self.input.take()
    }
}
