//! The flags of confinement, which the fuzzer shares with every tool that runs the target.

use std::path::PathBuf;

use anyhow::Result;

use crate::problem::Problem;
use crate::target::{self, TargetSpec};

#[derive(clap::Args)]
pub struct ConfineFlags {
    /// Sandbox the target: it can write only to a scratch folder and its input file, and cannot open TCP connections or signal other processes
    #[arg(long)]
    confine: bool,
    /// Like --confine, but also let the target write to this file or folder; repeatable
    #[arg(long, value_name = "PATH", value_hint = clap::ValueHint::AnyPath)]
    confine_allow: Vec<PathBuf>,
    /// Do not confine the target, even if RFUZZ_CONFINE is set or the campaign was confined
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
