//! `rfuzz coverage`: the lines that a campaign reached, and what blocks the rest.

pub mod corpus;
mod json;
mod lcov;
pub mod listing;
pub mod source_text;

use std::ffi::OsString;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context as _, Result};

use self::corpus::CoverageJob;
use self::source_text::SourceTexts;
use super::Context;
use super::confine_flags::ConfineFlags;
use super::replay::files;
use super::replay::progress::ProgressMeter;
use crate::log;
use crate::problem::Problem;
use crate::source_coverage::{Measurement, PathMapping, PathRules, SourceCoverage};
use crate::ui::text::plural;

#[derive(clap::Args)]
#[command(override_usage = "rfuzz coverage [OPTIONS] OUT [-- TARGET [ARGS]...]
       rfuzz coverage [OPTIONS] -i DIR -- TARGET [ARGS]...")]
pub struct CoverageArgs {
    /// A campaign's output directory
    #[arg(value_name = "OUT", required_unless_present = "inputs")]
    campaign: Option<PathBuf>,
    /// Replay these inputs in place of the campaign's; repeatable
    #[arg(short, long = "input", value_name = "DIR")]
    inputs: Vec<PathBuf>,
    /// Also write an LCOV tracefile, for genhtml and editors; use - for stdout
    #[arg(long, value_name = "FILE")]
    lcov: Option<PathBuf>,
    /// Print the results as JSON, and nothing else on stdout
    #[arg(long)]
    json: bool,
    /// How many blocking branches and unreached functions to list
    #[arg(long, value_name = "N", default_value_t = 10)]
    top: usize,
    #[command(flatten)]
    sources: SourceFlags,
    /// Timeout for each run [default: 1000, or twice the campaign's if that is more]
    #[arg(short, long, value_name = "MS", value_parser = clap::value_parser!(u64).range(5..=86_400_000))]
    timeout: Option<u64>,
    /// The file that the target reads its input from [default: the campaign's]
    #[arg(short, long, value_name = "FILE")]
    file: Option<PathBuf>,
    /// How many targets run at once [default: one on each available core]
    #[arg(short, long, value_name = "N")]
    jobs: Option<NonZeroUsize>,
    /// Turn the accelerator off
    #[arg(long)]
    no_accel: bool,
    #[command(flatten)]
    confinement: ConfineFlags,
    /// The target and its arguments; @@ stands for the input file [default: the campaign's]
    #[arg(last = true, value_name = "TARGET")]
    command: Vec<OsString>,
}

/// The flags that `rfuzz report` shares.
#[derive(clap::Args)]
pub struct SourceFlags {
    /// Look in NEW for source files that were compiled in OLD; repeatable
    #[arg(long, value_name = "OLD=NEW")]
    path_map: Vec<PathMapping>,
    /// Leave out the source files whose paths contain this text; repeatable
    #[arg(long, value_name = "TEXT")]
    exclude: Vec<String>,
    /// Also report the standard library's code that is compiled into the target
    #[arg(long)]
    include_std: bool,
}

impl SourceFlags {
    pub fn rules(&self) -> PathRules {
        PathRules {
            mappings: self.path_map.clone(),
            excluded: self.exclude.clone(),
            keeps_toolchain: self.include_std,
        }
    }
}

pub fn run(args: CoverageArgs, context: &Context) -> Result<ExitCode> {
    let lcov_is_stdout = args.lcov.as_deref() == Some(Path::new("-"));
    if lcov_is_stdout && args.json {
        let problem = Problem::new("--json and --lcov - would both write to stdout");
        return Err(problem.cure("give --lcov a file").into());
    }
    args.lcov
        .as_deref()
        .map(files::check_writable)
        .transpose()?;
    let mut template = context.target.clone();
    template.input.file = args.file.as_deref().map(std::path::absolute).transpose()?;
    template.no_accelerator |= args.no_accel;
    args.confinement.apply(&mut template)?;
    let mut job = CoverageJob::new(
        args.campaign.as_deref(),
        &args.inputs,
        &args.command,
        &template,
    )?;
    job.timeout = args.timeout.map_or(job.timeout, Duration::from_millis);

    let stability = job.stability;
    let coverage = measure(job, &args.sources.rules(), args.jobs)?;
    let texts = SourceTexts::read(&coverage);
    if let Some(path) = &args.lcov {
        files::save(path, &lcov::tracefile(&coverage))?;
    }
    if args.json {
        files::print(json::render(&coverage, &texts))?;
    } else if !lcov_is_stdout {
        files::print(listing::text(&coverage, &texts, args.top, stability))?;
    }
    Ok(ExitCode::SUCCESS)
}

pub fn measure(
    job: CoverageJob,
    rules: &PathRules,
    jobs: Option<NonZeroUsize>,
) -> Result<SourceCoverage> {
    let (spec, working_dir) = job.target.for_executor();
    let inputs = plural(job.inputs.len(), "input", "inputs");
    log::info(format!("replaying {inputs} on {}", spec.program.display()));
    let progress = |work: &str, runs: usize| -> Box<dyn Fn() + Sync> {
        let meter = ProgressMeter::new(Some(runs), false);
        meter.describe(work);
        Box::new(move || meter.step())
    };
    let mut measurement = Measurement {
        spec,
        corpus: job.inputs,
        rules,
        timeout: job.timeout,
        jobs: jobs
            .or(std::thread::available_parallelism().ok())
            .map_or(1, usize::from),
        progress: &progress,
    };
    let Some(there) = working_dir else {
        return measurement.run();
    };
    // An executor starts its target in our own directory.
    let here = std::env::current_dir().context("cannot find the current directory")?;
    for input in &mut measurement.corpus {
        input.path = here.join(&input.path);
    }
    let enter = |folder: &Path| {
        std::env::set_current_dir(folder)
            .with_context(|| format!("cannot enter {}", folder.display()))
    };
    enter(there)?;
    let coverage = measurement.run();
    enter(&here).and(coverage)
}
