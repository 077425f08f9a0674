//! Says when `--confine` is why a replay crashes, or why it does not.

use std::time::Duration;

use super::target::ReplayTarget;
use crate::problem::Problem;
use crate::target::{Mark, RefusalEffect, TargetSpec, Verdict};

/// Enters the campaign's working directory meanwhile, so no other thread may be at work.
pub fn explain(
    target: &ReplayTarget,
    input: &[u8],
    has_crashed: bool,
    timeout: Duration,
) -> Option<Problem> {
    if !target.spec.confinement.is_on() {
        return None;
    }
    let spec = match target.program.has(Mark::Instrumented) {
        true => target.for_executor().0,
        false => TargetSpec {
            skip_binary_check: true,
            no_forkserver: true,
            ..target.spec.clone()
        },
    };
    let here = std::env::current_dir().ok()?;
    std::env::set_current_dir(target.working_dir.as_ref().unwrap_or(&here)).ok()?;
    let problem = match has_crashed {
        true => RefusalEffect::false_verdict(&spec, input, Verdict::Crash { signal: 0 }, timeout),
        false => RefusalEffect::of(&spec, input, timeout).and_then(|it| it.hidden_crash()),
    };
    std::env::set_current_dir(here).ok().and(problem)
}
