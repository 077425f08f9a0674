//! The flags with which `showmap`, `cmin`, `tmin` and `check-accel` describe their target.

use std::ffi::OsString;
use std::io::IsTerminal;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;

use crate::problem::Problem;
use crate::target::{self, Launcher, MemoryLimit, TargetSpec};
use crate::tools::Context;
use crate::tools::confine_flags::ConfineFlags;

/// What `-t none` stands for, as in AFL++: every wait has a deadline.
const NO_TIMEOUT: Duration = Duration::from_secs(120);

#[derive(clap::Args)]
#[command(next_help_heading = "Target")]
pub struct TargetFlags {
    /// The file that the target reads its input from
    #[arg(short = 'f', long, value_name = "FILE")]
    pub file: Option<PathBuf>,
    /// Timeout for each run, or `none` [default: 1000, for cmin 5000]
    #[arg(short = 't', long, value_name = "MS", value_parser = timeout)]
    pub timeout: Option<Duration>,
    /// Memory limit: megabytes, a size such as 2G, or `none`
    #[arg(short = 'm', long, value_name = "SIZE")]
    memory: Option<MemoryLimit>,
    /// Run the target under AFL++'s QEMU
    #[arg(short = 'Q', long, group = "launcher")]
    qemu: bool,
    /// Run the target under AFL++'s FRIDA
    #[arg(short = 'O', long, group = "launcher")]
    frida: bool,
    /// The target is a Unicorn harness
    #[arg(short = 'U', long, group = "launcher")]
    unicorn: bool,
    #[arg(short = 'X', short_alias = 'Y', hide = true)]
    nyx: bool,
    #[arg(short = 'W', hide = true)]
    wine: bool,
    /// Turn the accelerator off
    #[arg(long)]
    no_accel: bool,
    #[command(flatten)]
    confinement: ConfineFlags,
    /// The target and its arguments; @@ stands for the input file
    #[arg(trailing_var_arg = true, required = true, value_name = "TARGET")]
    command: Vec<OsString>,
}

impl TargetFlags {
    pub fn spec(&self, context: &Context) -> Result<TargetSpec> {
        if self.nyx || self.wine {
            let mode = if self.nyx {
                "Nyx mode (-X, -Y)"
            } else {
                "Wine mode (-W)"
            };
            return Err(Problem::new(format!("{mode} is not supported"))
                .cure("use AFL++'s own tool for this mode")
                .into());
        }
        let mut spec = context.target.clone();
        let mut words = self.command.iter().cloned();
        spec.program = words.next().unwrap_or_default().into();
        spec.args = words.collect();
        spec.input.file.clone_from(&self.file);
        spec.memory_limit = self.memory.and_then(|limit| limit.0);
        spec.no_accelerator |= self.no_accel;
        spec.launcher = match (self.qemu, self.frida, self.unicorn) {
            (true, ..) => Launcher::Qemu,
            (_, true, _) => Launcher::Frida,
            (.., true) => Launcher::Unicorn,
            _ => Launcher::None,
        };
        self.confinement.apply(&mut spec)?;
        // Scripts run these tools once for each input.
        if std::io::stderr().is_terminal() {
            target::note_confinement(&spec);
        }
        Ok(spec)
    }
}

fn timeout(text: &str) -> Result<Duration, &'static str> {
    match text.trim_end_matches('+').parse::<u32>() {
        _ if text == "none" => Ok(NO_TIMEOUT),
        Ok(count @ 1..) => Ok(Duration::from_millis(count.into())),
        _ => Err("expected milliseconds, or none"),
    }
}
