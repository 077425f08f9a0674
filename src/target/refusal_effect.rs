//! Tells what `--confine` changes about a run, by comparing it with one whose refused calls succeed.

use std::time::Duration;

use super::inspector::{Inspection, Inspector};
use super::outcome::Verdict;
use super::refusals::{self, Refusal, with_refusals};
use super::spec::TargetSpec;
use crate::log;
use crate::problem::Problem;

/// Losing fewer of a run's edges than one in this many is no more than a message left unwritten.
const STARVING_SHARE: usize = 10;

pub struct RefusalEffect {
    program: String,
    refused: Inspection,
    as_if_unconfined: Inspection,
}

impl RefusalEffect {
    /// None if the target is not confined, if nothing is refused, or if that cannot be seen.
    pub fn of(spec: &TargetSpec, input: &[u8], timeout: Duration) -> Option<Self> {
        if !spec.confinement.is_on() || spec.input.sent_by_plugin {
            return None;
        }
        let mut spec = spec.clone();
        spec.input.inherit_stdin = false;
        let inspect = |mut copy: Inspector| {
            let seen = copy.inspect(input, timeout).ok()?;
            (!seen.refusals.is_empty()).then_some(seen)
        };
        Some(Self {
            as_if_unconfined: inspect(Inspector::as_if_unconfined(&spec).ok()?)?,
            refused: inspect(Inspector::start(&spec, false).ok()?)?,
            program: log::harmless(&spec.program.to_string_lossy()),
        })
    }

    /// Explains a crash or a timeout that the input causes only because of a refusal. A crash
    /// with signal 0 stands for any.
    pub fn false_verdict(
        spec: &TargetSpec,
        input: &[u8],
        verdict: Verdict,
        timeout: Duration,
    ) -> Option<Problem> {
        let action = match verdict {
            Verdict::Crash { .. } => "crashes",
            Verdict::Timeout => "hangs",
            Verdict::Ok | Verdict::Interrupted => return None,
        };
        let effect = Self::of(spec, input, timeout)?;
        let is_repeated = match (verdict, effect.refused.run.verdict) {
            (Verdict::Crash { signal: 0 }, Verdict::Crash { .. }) => true,
            (reported, seen) => reported == seen,
        };
        (is_repeated && effect.unconfined_verdict() == Verdict::Ok)
            .then(|| effect.problem(&format!("{action} only because it is confined")))
    }

    /// Explains a run that stops well short of what it would reach unconfined.
    pub fn starvation(&self) -> Option<Problem> {
        let (reached, possible) = (&self.refused.edges, &self.as_if_unconfined.edges);
        let is_lost = |edge: &&u32| reached.binary_search(edge).is_err();
        let (lost, all) = (possible.iter().filter(is_lost).count(), possible.len());
        (lost > 0 && lost * STARVING_SHARE >= all).then(|| {
            self.problem(&format!(
                "misses {lost} of an input's {all} edges because it is confined"
            ))
        })
    }

    /// Explains a run that would crash, if a refusal did not turn it aside first.
    pub fn hidden_crash(&self) -> Option<Problem> {
        let would_crash = matches!(self.unconfined_verdict(), Verdict::Crash { .. });
        (would_crash && self.refused.run.verdict == Verdict::Ok)
            .then(|| self.problem("does not get as far as its crash because it is confined"))
    }

    pub fn first_refusal(&self) -> &Refusal {
        &self.refused.refusals[0]
    }

    fn unconfined_verdict(&self) -> Verdict {
        let Inspection { run, refusals, .. } = &self.as_if_unconfined;
        match run.verdict {
            // A connection that only seems open cannot be written to.
            Verdict::Crash {
                signal: libc::SIGPIPE,
            } if refusals.contains(&Refusal::Connect) => Verdict::Ok,
            verdict => verdict,
        }
    }

    fn problem(&self, what: &str) -> Problem {
        let refusals = &self.refused.refusals;
        let problem = Problem::new(format!("{} {what}", self.program));
        Problem {
            cure: refusals::cure(refusals),
            ..with_refusals(problem, refusals).quoting(&self.refused.output)
        }
    }
}
