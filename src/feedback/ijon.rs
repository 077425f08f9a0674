//! IJON: the target names values to maximise. Its sets and states are ordinary hit counts.

use super::layout::{MaxFeedback, Place};

pub const MAXIMA: MaxFeedback = MaxFeedback {
    option: 0x0400_0000,
    place: Place::End,
    slots: 512,
    slot_bytes: 8,
    share_of_turns: 1.0,
    folder: "ijon_max",
    stage: "ijon-max",
};
