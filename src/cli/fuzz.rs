//! The fuzz command: connects a campaign to the signals, the display and StatsD.

use std::ffi::OsString;
use std::process::ExitCode;

use anyhow::Result;

use super::environment::Environment;
use super::flags::Flags;
use super::settings;

pub fn run(flags: &Flags, env: &Environment, command_line: Vec<OsString>) -> Result<ExitCode> {
    settings::config(flags, env, command_line)?;
    anyhow::bail!("the campaign is not built yet")
}
