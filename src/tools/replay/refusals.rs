//! Warns when `--confine` is the reason for what a tool reports.

use std::time::Duration;

use crate::log;
use crate::target::{RefusalEffect, TargetSpec, Verdict};

/// Each look starts the target again, so only this many crashes and timeouts get one.
const MAX_FAILURES_CHECKED: u32 = 8;

/// Warns once. It looks at the first input, and at the first few that do not end well.
#[derive(Default)]
pub struct RefusalWarner {
    has_seen_input: bool,
    failures_checked: u32,
    has_warned: bool,
}

impl RefusalWarner {
    pub fn check(&mut self, spec: &TargetSpec, input: &[u8], verdict: Verdict, timeout: Duration) {
        let is_first = !std::mem::replace(&mut self.has_seen_input, true);
        let problem = match verdict {
            _ if self.has_warned => None,
            Verdict::Ok if is_first => {
                RefusalEffect::of(spec, input, timeout).and_then(|it| it.starvation())
            }
            Verdict::Crash { .. } | Verdict::Timeout
                if self.failures_checked < MAX_FAILURES_CHECKED =>
            {
                self.failures_checked += 1;
                RefusalEffect::false_verdict(spec, input, verdict, timeout)
            }
            _ => None,
        };
        if let Some(problem) = problem {
            problem.to_string().lines().for_each(log::warn);
            self.has_warned = true;
        }
    }
}
