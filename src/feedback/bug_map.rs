//! AFL++ 5's bug map: the base-2 logarithms of computed values and of allocation sizes.

use super::layout::{MaxFeedback, Place};

pub const MAXIMA: MaxFeedback = MaxFeedback {
    option: 0x10,
    place: Place::End,
    slots: 16_384,
    slot_bytes: 4,
    // The compiler chose these values, not the user, and most of them lead nowhere.
    share_of_turns: 0.1,
    folder: "bug_max",
    stage: "bug-max",
};
