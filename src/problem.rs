//! An error that says what happened, shows the evidence and gives the next step.

use std::fmt;

#[derive(Debug)]
pub struct Problem {
    what: String,
    evidence: Vec<String>,
    cure: Option<String>,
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
