//! `-w`: slow sanitizer builds run only the inputs that take the fast build somewhere new.

use std::collections::HashSet;
use std::time::Duration;

use anyhow::Result;

use crate::config::{Config, SanitizerTrigger};
use crate::coverage;
use crate::target::{Executor, Run, TargetSpec, Verdict};

/// Past this many, remembered traces are forgotten, and some inputs are checked again.
const MAX_REMEMBERED: usize = 1 << 20;

pub struct Sanitizers {
    builds: Vec<Executor>,
    trigger: SanitizerTrigger,
    seen: HashSet<u64>,
}

impl Sanitizers {
    pub fn start(config: &Config, spec: &TargetSpec) -> Result<Self> {
        let builds = config.sanitizer_builds.iter().map(|program| {
            Executor::start(&TargetSpec {
                memory_limit: None,
                ..spec.with_program(program)
            })
        });
        Ok(Self {
            builds: builds.collect::<Result<_>>()?,
            trigger: config.sanitizer_trigger,
            seen: HashSet::new(),
        })
    }

    pub fn needs_every_trace(&self) -> bool {
        !self.builds.is_empty() && self.trigger != SanitizerTrigger::Coverage
    }

    pub fn wants(&mut self, trace: &[u8], has_new_coverage: bool) -> bool {
        if !self.needs_every_trace() {
            return has_new_coverage && !self.builds.is_empty();
        }
        if self.seen.len() >= MAX_REMEMBERED {
            self.seen.clear();
        }
        let hash = match self.trigger {
            SanitizerTrigger::Trace => coverage::hash(trace),
            _ => coverage::hash_edges(trace),
        };
        self.seen.insert(hash) || has_new_coverage
    }

    /// The run of the first build that crashes on this input.
    pub fn find_crash(&mut self, input: &[u8], timeout: Duration) -> Result<Option<Run>> {
        for build in &mut self.builds {
            let run = build.run(input, timeout)?;
            if matches!(run.verdict, Verdict::Crash { .. }) {
                return Ok(Some(run));
            }
        }
        Ok(None)
    }

    pub fn runs(&self) -> u64 {
        self.builds.iter().map(Executor::runs).sum()
    }
}
