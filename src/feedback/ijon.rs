//! IJON: the target names values to maximise. Its sets and states are ordinary hit counts.

use super::layout::MaxFeedback;

pub const MAXIMA: MaxFeedback = MaxFeedback {
    option: 0x0400_0000,
    slots: 512,
    slot_bytes: 8,
    folder: "ijon_max",
    stage: "ijon-max",
};
