//! The user's own AFL++ helpers, which run binaries that have no instrumentation.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::Result;

use super::program::{Program, search_path};
use super::spec::{Launcher, TargetSpec};
use crate::problem::Problem;

/// Where AFL++'s `make install` and Debian's package put the helpers.
const USUAL_FOLDERS: [&str; 2] = ["/usr/local/lib/afl", "/usr/lib/afl"];

/// What to execute.
pub struct Command {
    pub path: PathBuf,
    /// What comes before the target's own arguments, starting with the name.
    pub leading_args: Vec<OsString>,
    pub preload: Option<PathBuf>,
}

pub fn command(spec: &TargetSpec, program: &Program) -> Result<Command> {
    let mut command = Command {
        path: program.path.clone(),
        leading_args: vec![spec.program.clone().into()],
        preload: None,
    };
    match spec.launcher {
        Launcher::Qemu if !spec.is_set("AFL_QEMU_CUSTOM_BIN") => {
            command.path = find_helper(spec, qemu_names(spec)?, "qemu_mode")?;
            let (helper, target) = (command.path.clone(), program.path.clone());
            command.leading_args = vec![helper.into(), "--".into(), target.into()];
        }
        Launcher::Frida => {
            command.preload = Some(find_helper(spec, &["afl-frida-trace.so"], "frida_mode")?);
        }
        // A Unicorn harness links the emulator and is its own forkserver.
        Launcher::None | Launcher::Qemu | Launcher::Unicorn => {}
    }
    Ok(command)
}

/// The emulators that will do, the preferred one first.
fn qemu_names(spec: &TargetSpec) -> Result<&'static [&'static str], Problem> {
    let mode = spec.variable("AFL_QEMU_MODE").unwrap_or_default();
    match mode.to_ascii_lowercase().as_encoded_bytes() {
        b"" => Ok(&["afl-qemu-trace", "afl-qemu-bridge"]),
        b"trace" => Ok(&["afl-qemu-trace"]),
        b"bridge" => Ok(&["afl-qemu-bridge"]),
        _ => Err(Problem::new(format!(
            "invalid value '{}' for AFL_QEMU_MODE",
            mode.display()
        ))
        .cure("set it to trace or bridge, or unset it")),
    }
}

fn find_helper(spec: &TargetSpec, names: &[&str], source_folder: &str) -> Result<PathBuf> {
    let beside_rfuzz = std::env::current_exe()
        .ok()
        .and_then(|own| own.parent().map(Path::to_owned));
    let folders = spec.afl_path.iter().cloned().chain(beside_rfuzz);
    let folders: Vec<_> = folders
        .chain(USUAL_FOLDERS.map(PathBuf::from))
        .chain(search_path(spec))
        .collect();
    let mut paths =
        (names.iter()).flat_map(|name| folders.iter().map(move |folder| folder.join(name)));
    match paths.find(|path| path.is_file()) {
        Some(path) => Ok(std::path::absolute(path)?),
        None => Err(Problem::new(format!(
            "cannot find {}, which comes with AFL++",
            names.join(" or ")
        ))
        .evidence(format!(
            "looked in AFL_PATH, beside rfuzz, in {} and in PATH",
            USUAL_FOLDERS.join(", ")
        ))
        .cure(format!(
            "build it in AFL++'s {source_folder}/, and set AFL_PATH to the folder that holds it"
        ))
        .into()),
    }
}
