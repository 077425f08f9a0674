//! One refusal, and how it is put to the user.

use std::fmt;
use std::path::{Path, PathBuf};

use crate::problem::Problem;
use crate::{log, shell};

const SHOWN_REFUSALS: usize = 3;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// To a file that exists.
    Write(PathBuf),
    Create(PathBuf),
    Remove(PathBuf),
    Connect,
    Signal,
}

impl Refusal {
    pub fn path(&self) -> Option<&Path> {
        match self {
            Self::Write(path) | Self::Create(path) | Self::Remove(path) => Some(path),
            Self::Connect | Self::Signal => None,
        }
    }

    /// What `--confine-allow` would have to name, unless that is bad advice.
    fn place(&self) -> Option<&Path> {
        let place = match self {
            Self::Write(path) => path,
            _ => self.path()?.ancestors().skip(1).find(|it| it.exists())?,
        };
        (place != Path::new("/") && place != Path::new("/dev")).then_some(place)
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let action = match self {
            Self::Write(_) => "write to ",
            Self::Create(_) => "create ",
            Self::Remove(_) => "remove ",
            Self::Connect => "open a TCP connection",
            Self::Signal => "signal another process",
        };
        let path = self.path().unwrap_or("".as_ref()).to_string_lossy();
        write!(
            out,
            "--confine did not let it {action}{}",
            log::harmless(&path)
        )
    }
}

/// Adds the first refusals to the evidence.
pub fn with_refusals(problem: Problem, refusals: &[Refusal]) -> Problem {
    let shown = refusals.iter().take(SHOWN_REFUSALS);
    shown.fold(problem, |problem, it| problem.evidence(it.to_string()))
}

/// None if nothing was refused.
pub fn cure(refusals: &[Refusal]) -> Option<String> {
    let first = refusals.first()?;
    let elsewhere = "have it write in its working directory or in TMPDIR";
    Some(match (first.place(), first.path()) {
        (Some(place), _) => {
            let place = log::harmless(&shell::quote(place));
            format!("{elsewhere}, or add --confine-allow {place}")
        }
        (None, Some(_)) => elsewhere.into(),
        (None, None) => "turn that off in the target, or run it with --no-confine".into(),
    })
}
