//! The subcommands: everything that rfuzz does besides fuzzing.

mod campaigns;
pub mod cc;
pub mod check_accel;
pub mod cmin;
mod confine_flags;
pub mod coverage;
mod replay;
pub mod report;
pub mod showmap;
pub mod status;
pub mod tmin;
pub mod triage;

use std::ffi::OsStr;

pub use self::confine_flags::ConfineFlags;
use crate::config::Secrets;
use crate::target::TargetSpec;

/// What the environment says, so that no tool reads it.
#[derive(Clone, Default)]
pub struct Context {
    /// Filled from the `AFL_*` variables; the tool adds the command and its own flags.
    pub target: TargetSpec,
    /// The `AWS_*` variables, which neither `target` nor `variable` has.
    pub aws: Secrets,
}

impl Context {
    /// Any variable's value; an empty one counts as unset.
    pub fn variable(&self, name: &str) -> Option<&OsStr> {
        let mut variables = self.target.environment.iter();
        let (_, value) = variables.find(|(key, _)| key == name)?;
        Some(value.as_os_str()).filter(|value| !value.is_empty())
    }

    /// As in AFL++, any value turns a switch on, `0` included.
    pub fn is_set(&self, name: &str) -> bool {
        self.variable(name).is_some()
    }
}
