//! The flags of confinement, which the fuzzer shares with every tool that runs the target.

use std::path::PathBuf;

use anyhow::Result;

use crate::problem::Problem;
use crate::target::{self, TargetSpec};

#[derive(clap::Args)]
pub struct ConfineFlags {
    /// Let the target write only in a scratch folder and to its input, with no TCP connections or signals to others
    #[arg(long)]
    confine: bool,
    /// Confine the target, but let it write to this file or in this folder; repeatable
    #[arg(long, value_name = "PATH", value_hint = clap::ValueHint::AnyPath)]
    confine_allow: Vec<PathBuf>,
    /// Do not confine the target, whatever RFUZZ_CONFINE or the campaign's record says
    #[arg(long, conflicts_with_all = ["confine", "confine_allow"])]
    no_confine: bool,
}

impl ConfineFlags {
    pub fn apply(&self, spec: &mut TargetSpec) -> Result<()> {
        let confinement = &mut spec.confinement;
        if self.confine || self.no_confine || !self.confine_allow.is_empty() {
            confinement.choice = Some(!self.no_confine);
        }
        for path in &self.confine_allow {
            let place = path.canonicalize().map_err(|error| {
                Problem::new(format!("cannot allow {}: {error}", path.display()))
                    .cure("create it first, or give --confine-allow the folder that will hold it")
            })?;
            confinement.allowed.push(place);
        }
        if confinement.is_on() {
            target::check_kernel()?;
        }
        Ok(())
    }
}
