//! `-w`: slow sanitizer builds run only the inputs that take the fast build somewhere new.

use std::collections::HashSet;
use std::time::Duration;

use anyhow::Result;

use crate::config::{Config, SanitizerTrigger};
use crate::coverage;
use crate::target::{Executor, TargetSpec, Verdict};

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

    /// The signal with which the first build to crash on this input died.
    pub fn find_crash(&mut self, input: &[u8], timeout: Duration) -> Result<Option<i32>> {
        for build in &mut self.builds {
            if let Verdict::Crash { signal } = build.run(input, timeout)?.verdict {
                return Ok(Some(signal));
            }
        }
        Ok(None)
    }

    pub fn runs(&self) -> u64 {
        self.builds.iter().map(Executor::runs).sum()
    }
}
