//! Says, once each, what about the target's libc may slow rewinding.

use std::ops::RangeInclusive;

use super::reasons;
use super::ring::{ReportField, Ring};
use crate::log;

/// The minor versions that `make test-glibcs` spans.
const TESTED_GLIBCS: RangeInclusive<u32> = 31..=43;

#[derive(Default)]
pub struct LibcNotes {
    has_seen_version: bool,
    has_seen_unpatched: bool,
}

impl LibcNotes {
    pub fn read(&mut self, ring: &Ring) {
        if let Some(minor) = ring.report(ReportField::Hooked)
            && !std::mem::replace(&mut self.has_seen_version, true)
            && !TESTED_GLIBCS.contains(&minor)
        {
            let (oldest, newest) = TESTED_GLIBCS.into_inner();
            log::warn(format!(
                "The accelerator is tested with glibc 2.{oldest} to 2.{newest}, and the target has \
                 another. It may run slower; forks still confirm each new edge and crash"
            ));
        }
        if let Some(number) = ring.report(ReportField::Unpatched)
            && !std::mem::replace(&mut self.has_seen_unpatched, true)
        {
            log::info(format!(
                "The target or its libc calls {} in a way that the accelerator cannot patch. \
                 Each such call costs a signal; results are the same",
                reasons::call_name(number)
            ));
        }
    }
}
