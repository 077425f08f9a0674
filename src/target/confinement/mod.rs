//! `--confine`: the folders in which a target may write, and the `rules` that keep it there.

mod mirror;
mod rules;
mod swept_folder;

use std::ffi::OsString;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

pub use self::rules::check_kernel;
use self::swept_folder::{SweptFolder, Usage};
use super::process::restrict_self;
use super::scratch::Scratch;
use super::spec::TargetSpec;
use crate::log;
use crate::problem::Problem;

/// After a sweep has found more than the known outputs, this many runs are made one by one.
const SINGLE_RUNS: u32 = 256;
/// The room that the accelerator has for the paths of outputs.
pub const MAX_OUTPUTS_BYTES: usize = 4096;
/// What one persistent process may leave before it is replaced, and how often that is measured.
const MAX_LEFTOVERS: Usage = Usage {
    files: 1000,
    bytes: 64 << 20,
};
const MEASURING_INTERVAL: Duration = Duration::from_millis(250);

pub struct Sandbox {
    ruleset: OwnedFd,
    working_dir: PathBuf,
    /// `TMPDIR` first. The working directory is missing if the user's own is an allowed place.
    folders: Vec<SweptFolder>,
    single_runs_left: u32,
    /// See [`Self::outputs`].
    outputs: Vec<u8>,
    measured: Instant,
    _scratch: Scratch,
}

impl Sandbox {
    /// None unless `spec` is confined. The target's relative paths start at `base`, and `input` is
    /// its input file or the private folder around that.
    pub fn new(spec: &TargetSpec, base: &Path, input: Option<&Path>) -> Result<Option<Self>> {
        if !spec.confinement.is_on() {
            return Ok(None);
        }
        check_kernel()?;
        let base = base
            .canonicalize()
            .context("cannot find the working directory")?;
        let no_room = |error: io::Error| {
            Problem::new(format!("cannot make a folder for the target: {error}"))
                .cure("make room in /dev/shm, or choose another place with AFL_TMPDIR")
        };
        let scratch = Scratch::for_target(spec).map_err(|(_, error)| no_room(error))?;
        let mut places = spec.confinement.allowed.clone();
        places.extend(input.and_then(|it| it.canonicalize().ok()));

        let temporary = SweptFolder::create(scratch.path().join("tmp"), Vec::new(), spec.user);
        let mut folders = vec![temporary.map_err(no_room)?];
        let mut working_dir = base.clone();
        if !places.iter().any(|place| base.starts_with(place)) {
            let root = scratch.path().join("cwd");
            let folder = mirror::create(&root, &base, spec, &places).map_err(no_room)?;
            working_dir = folder.path().into();
            folders.push(folder);
        }
        places.extend(folders.iter().map(|it| it.path().into()));
        Ok(Some(Self {
            ruleset: rules::ruleset(&places, spec.show_output)?,
            working_dir,
            folders,
            single_runs_left: 0,
            outputs: vec![0],
            measured: Instant::now(),
            _scratch: scratch,
        }))
    }

    pub fn ruleset(&self) -> BorrowedFd<'_> {
        self.ruleset.as_fd()
    }

    pub fn working_dir(&self) -> &Path {
        &self.working_dir
    }

    pub fn temporary_dir(&self) -> &Path {
        self.folders[0].path()
    }

    pub fn variables(&self) -> impl Iterator<Item = (OsString, OsString)> {
        // Some programs, such as byacc, take their folder from one of the other two.
        let temporary = ["TMPDIR", "TMP", "TEMP"].map(|name| (name, self.temporary_dir()));
        (temporary.into_iter().chain([("PWD", self.working_dir())]))
            .map(|(name, path)| (name.into(), path.into()))
    }

    /// Confines a command whose program has an absolute path. Call it after `env_clear`.
    pub fn confine(&self, command: &mut Command) -> io::Result<()> {
        let ruleset = self.ruleset.try_clone()?;
        command.current_dir(&self.working_dir);
        command.envs(self.variables());
        // SAFETY: the closure makes only system calls, and allocates nothing.
        unsafe { command.pre_exec(move || Ok(restrict_self(ruleset.as_fd())?)) };
        Ok(())
    }

    /// Puts the folders back as the target first found them. Returns whether that took more than
    /// removing [`Self::outputs`].
    pub fn sweep(&mut self) -> bool {
        self.single_runs_left = self.single_runs_left.saturating_sub(1);
        let mut is_unexpected = false;
        for folder in &mut self.folders {
            is_unexpected |= folder.sweep();
        }
        if is_unexpected {
            self.single_runs_left = SINGLE_RUNS;
            self.list_outputs();
        }
        is_unexpected
    }

    /// Has sweeps leave alone all that is there now.
    pub fn keep_contents(&mut self) {
        self.folders.iter_mut().for_each(SweptFolder::keep_contents);
        self.list_outputs();
    }

    /// The paths of the files that runs are known to leave, each ended by a NUL, then an empty one.
    pub fn outputs(&self) -> &[u8] {
        &self.outputs
    }

    /// Whether removing [`Self::outputs`] may not be enough between runs.
    pub fn has_leftovers(&self) -> bool {
        self.single_runs_left > 0 || self.outputs.len() > MAX_OUTPUTS_BYTES
    }

    fn list_outputs(&mut self) {
        let mut paths = Vec::new();
        self.folders
            .iter()
            .for_each(|it| it.list_outputs(&mut paths));
        let names = paths
            .iter()
            .flat_map(|it| [it.as_os_str().as_bytes(), b"\0"]);
        self.outputs = names.flatten().chain(&[0]).copied().collect();
    }

    /// Whether so much has piled up that a sweep must not wait. Cheap enough to ask for each run.
    pub fn has_too_many_leftovers(&mut self) -> bool {
        if self.measured.elapsed() < MEASURING_INTERVAL {
            return false;
        }
        let mut usage = Usage::default();
        self.folders.iter().for_each(|it| it.measure(&mut usage));
        self.measured = Instant::now();
        usage.files > MAX_LEFTOVERS.files || usage.bytes > MAX_LEFTOVERS.bytes
    }
}

/// One line for each way in which the host is less safe than the user may think.
pub fn note_confinement(spec: &TargetSpec) {
    let is_root = spec.user.unwrap_or(nix::unistd::geteuid().as_raw()) == 0;
    match spec.confinement.choice {
        None if is_root => {
            log::info("the target runs as root and can change any file; --confine prevents that");
        }
        Some(true) => {
            rules::kernel_gaps().into_iter().for_each(log::warn);
            mirror::gap(Path::new(".")).into_iter().for_each(log::warn);
        }
        None | Some(false) => {}
    }
}
