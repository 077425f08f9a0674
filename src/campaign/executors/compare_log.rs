//! Where the target's comparisons come from: a CmpLog build, or else the accelerator.

use anyhow::Result;

use crate::campaign::timeouts::Timeouts;
use crate::compare::Compare;
use crate::config::{CompareSource, Config, Technique};
use crate::problem::Problem;
use crate::target::{Executor, TargetInfo, TargetSpec};
use crate::{log, mapped};

/// Only a log with something in it proves that a build has hooks. It gets this many entries.
const EMPTY_LOGS_BEFORE_GIVING_UP: u32 = 8;

#[derive(Default)]
pub struct CompareLog {
    build: Option<Executor>,
    /// None once the build is known to log.
    empty_logs: Option<u32>,
    runs_of_dropped_build: u64,
    build_hash: u64,
    library_calls: bool,
}

impl CompareLog {
    pub fn start(config: &Config, spec: &TargetSpec, target: &TargetInfo) -> Result<Self> {
        let search = &config.search;
        let program = match &search.compares.source {
            CompareSource::Program(path) => Some(path),
            CompareSource::Target => Some(&spec.program),
            CompareSource::Auto => target.has_builtin_compare_log.then_some(&spec.program),
            CompareSource::Off => None,
        };
        let build = program.map(|program| {
            Executor::start(&TargetSpec {
                log_compares: true,
                ..spec.with_program(program)
            })
        });
        let build = build.transpose()?;
        let logs_sizes = |build: &Executor| build.info().logs_allocation_sizes;
        if search.compares.allocation_sizes && !build.as_ref().is_some_and(logs_sizes) {
            return Err(Problem::new("-l Z needs a CmpLog build that logs the sizes of allocations")
                .cure("give -c one that AFL++ 5 built with AFL_LLVM_BUG_ALLOCSIZE_DERIVE=1 and without ASan, or drop the Z")
                .into());
        }
        let file = build.as_ref().and_then(|it| mapped::map(&it.info().path));
        let is_known_to_log = (build.as_ref()).is_some_and(|it| it.info().has_builtin_compare_log);
        Ok(Self {
            build_hash: file.map_or(0, |file| xxhash_rust::xxh3::xxh3_64(&file)),
            empty_logs: (!is_known_to_log).then_some(0),
            build,
            runs_of_dropped_build: 0,
            library_calls: search.uses(Technique::LibraryCompares),
        })
    }

    /// A hash of the build's file, or 0 for the accelerator alone.
    pub fn identity(&self) -> Option<u64> {
        (self.build.is_some() || self.library_calls).then_some(self.build_hash)
    }

    pub fn has_build(&self) -> bool {
        self.build.is_some()
    }

    pub fn runs(&self) -> u64 {
        self.runs_of_dropped_build + self.build.as_ref().map_or(0, Executor::runs)
    }

    /// For a queue entry. The accelerator stands in if the build logs nothing.
    pub fn record(
        &mut self,
        target: &mut Executor,
        input: &[u8],
        timeouts: Timeouts,
        log: &mut Vec<Compare>,
    ) -> Result<()> {
        self.record_with_build(input, timeouts, log)?;
        if self.has_build() && log.is_empty() {
            self.note_empty_log();
        }
        if log.is_empty() && self.library_calls {
            target.compares(input, timeouts.calibration(), log)?;
        }
        Ok(())
    }

    /// An empty log does not count against the build here, since the mutants of one entry may all
    /// be rejected before any compare that is logged.
    pub fn record_with_build(
        &mut self,
        input: &[u8],
        timeouts: Timeouts,
        log: &mut Vec<Compare>,
    ) -> Result<()> {
        if let Some(build) = &mut self.build {
            // Logging slows a run severalfold.
            build.compares(input, timeouts.calibration() * 2, log)?;
        }
        if !log.is_empty() {
            self.empty_logs = None;
        }
        Ok(())
    }

    fn note_empty_log(&mut self) {
        self.empty_logs = self.empty_logs.map(|count| count + 1);
        if self.empty_logs == Some(EMPTY_LOGS_BEFORE_GIVING_UP) {
            self.runs_of_dropped_build = self.runs();
            self.build = None;
            log::info("The compare-logging build logs nothing, so it is no longer run");
        }
    }
}
