//! AFL++ 5's C11 word: the most local variables of any function that the run entered.

use super::layout::{MaxFeedback, Place};

pub const MAXIMA: MaxFeedback = MaxFeedback {
    option: 0x2000_0000,
    place: Place::At(1),
    slots: 1,
    slot_bytes: 4,
    // It has one record holder, which is nearly always in the queue as well.
    share_of_turns: 0.02,
    folder: "c11_max",
    stage: "c11-max",
};
