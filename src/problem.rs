//! An error that says what happened, shows the evidence and gives the next step.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::log;

/// More of a target's line than this would push the cure out of sight.
const MAX_QUOTED_CHARS: usize = 300;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Problem {
    pub what: String,
    pub evidence: Vec<String>,
    pub cure: Option<String>,
}

impl Problem {
    pub fn new(what: impl Into<String>) -> Self {
        Self {
            what: what.into(),
            evidence: Vec::new(),
            cure: None,
        }
    }

    pub fn evidence(mut self, line: impl Into<String>) -> Self {
        self.evidence.push(line.into());
        self
    }

    /// Adds the last lines that the target printed.
    pub fn quoting(mut self, lines: &[impl AsRef<str>]) -> Self {
        for (index, line) in lines.iter().enumerate() {
            let label = if index == 0 { "its last output:" } else { "" };
            let line = String::from_iter(line.as_ref().chars().take(MAX_QUOTED_CHARS));
            self.evidence
                .push(format!("{label:16} {}", log::harmless(&line)));
        }
        self
    }

    pub fn cure(mut self, advice: impl Into<String>) -> Self {
        self.cure = Some(advice.into());
        self
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.what)?;
        for line in &self.evidence {
            write!(out, "\n  {line}")?;
        }
        match &self.cure {
            Some(cure) => write!(out, "\n  try: {cure}"),
            None => Ok(()),
        }
    }
}

impl std::error::Error for Problem {}
