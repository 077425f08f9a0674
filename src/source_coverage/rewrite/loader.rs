//! The directory through which rfuzz and the library that it loads into the target talk.

use std::ffi::OsString;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use crate::problem::Problem;
use crate::target::{Scratch, TargetSpec};

/// Empty where it is not supported.
const LIBRARY: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/librfuzz-coverage.so"));
const LIBRARY_NAME: &str = "loader.so";

pub struct PlanLoader(Scratch);

impl PlanLoader {
    pub fn new(spec: &TargetSpec) -> Result<Self> {
        if LIBRARY.is_empty() {
            return Err(Problem::new("source coverage needs x86-64 and glibc")
                .cure("replay the queue on a build for llvm-cov or gcov")
                .into());
        }
        let parent = Path::new(
            spec.variable("TMPDIR")
                .filter(|it| !it.is_empty())
                .unwrap_or("/tmp".as_ref()),
        );
        let create = || {
            let scratch = Scratch::within(parent, spec.user)?;
            fs::write(scratch.path().join(LIBRARY_NAME), LIBRARY)?;
            std::io::Result::Ok(Self(scratch))
        };
        create().with_context(|| format!("cannot write in {}; set TMPDIR", parent.display()))
    }

    pub fn folder(&self) -> &Path {
        self.0.path()
    }

    /// Has the target load the library.
    pub fn attach(&self, spec: &mut TargetSpec) {
        let folder = self.folder();
        let variables = [
            ("LD_AUDIT", folder.join(LIBRARY_NAME)),
            ("__RFUZZ_COVERAGE_PLANS", folder.into()),
        ];
        let variables = variables.map(|(name, path)| (name.into(), OsString::from(path)));
        spec.extra_environment.extend(variables);
        // The library answers with links there.
        spec.confinement.allow(folder);
    }

    /// Takes effect when the module is next loaded.
    pub fn set_plan(&self, module: &Path, plan: &[u8]) -> Result<()> {
        let write = || {
            let facts = module.metadata()?;
            let name = format!("{}-{}", facts.dev(), facts.ino());
            fs::write(self.0.path().join(name), plan)
        };
        write().with_context(|| format!("cannot prepare {} for counting", module.display()))
    }

    /// The files that the target has loaded so far.
    pub fn loaded(&self) -> Vec<PathBuf> {
        self.links("loaded")
    }

    /// Fails if a plan could not be carried out.
    pub fn check(&self) -> Result<()> {
        let Some(module) = self.links("failed").pop() else {
            return Ok(());
        };
        Err(Problem::new(format!("cannot add counters to {}", module.display()))
            .evidence("there was no memory for a copy of its code, or its code may not be changed")
            .cure("raise the memory limit, or allow the target executable memory (SELinux's execmem)")
            .into())
    }

    fn links(&self, extension: &str) -> Vec<PathBuf> {
        let entries = fs::read_dir(self.0.path()).into_iter().flatten().flatten();
        let links = entries.map(|entry| entry.path());
        let links = links.filter(|link| link.extension().is_some_and(|it| it == extension));
        let mut files: Vec<PathBuf> = links.filter_map(|link| link.read_link().ok()).collect();
        files.sort();
        files
    }
}
