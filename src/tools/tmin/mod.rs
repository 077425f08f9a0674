//! `rfuzz tmin`: shrinks one input, with afl-tmin's flags and exit codes.

mod minimize;

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context as _, Result, bail};

pub use self::minimize::minimize;
use super::Context;
use super::replay::files;
use super::replay::progress::ProgressMeter;
use super::replay::target_flags::TargetFlags;
use super::replay::view::CountView;
use crate::batch::MAX_INPUT_LEN;
use crate::problem::Problem;
use crate::target::{Executor, Launcher, Mark, Program, RefusalEffect, TargetSpec, Verdict};
use crate::{log, signals};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(1);
/// afl-tmin's limit.
const MAX_FILE_LEN: usize = 10 << 20;

#[derive(clap::Args)]
pub struct TminArgs {
    /// The input to minimize
    #[arg(short = 'i', long, value_name = "FILE")]
    input: PathBuf,
    /// The file to write the result to
    #[arg(short = 'o', long, value_name = "FILE")]
    output: PathBuf,
    /// Keep edge coverage only, and ignore hit counts
    #[arg(short = 'e', long)]
    edges_only: bool,
    /// Count any exit code but 0 as a crash
    #[arg(short = 'x', long)]
    exit_is_crash: bool,
    /// Minimize a hang: the result must still time out
    #[arg(short = 'H', long, conflicts_with = "edges_only")]
    hang: bool,
    /// The smallest block to delete; larger values are faster but less thorough
    #[arg(short = 'l', long, value_name = "BYTES", default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..))]
    smallest_cut: u32,
    /// Ignore the map bits that are set in this file, such as one written by `showmap -b`
    #[arg(short = 'B', long, value_name = "FILE")]
    mask: Option<PathBuf>,
    #[command(flatten)]
    target: TargetFlags,
}

pub fn run(args: TminArgs, context: &Context) -> Result<ExitCode> {
    let mut input = read_input(&args.input)?;
    files::check_writable(&args.output)?;
    let mut oracle = Oracle::start(&args, context)?;
    let modes = &oracle.executor.info().modes;
    if input.len() > MAX_INPUT_LEN && modes.iter().any(|mode| mode == "shmem_testcase") {
        log::warn(
            "the input is cut to 1 MiB for each run, as the target reads it from shared memory",
        );
    }
    let goal = oracle.goal(&input, context.is_set("AFL_TMIN_EXACT"))?;
    let original_len = input.len();
    log::info(format!(
        "Shrinking {original_len} bytes, keeping {}.",
        goal.describe()
    ));

    let progress = ProgressMeter::new(None, false);
    let finished = minimize(&mut input, args.smallest_cut as usize, &mut |candidate| {
        progress.step();
        let is_kept = oracle.keeps(&goal, candidate)?;
        if is_kept {
            progress.describe(&format!("down to {} bytes", candidate.len()));
        }
        Ok(is_kept)
    });
    drop(progress);

    files::save(&args.output, &input)?;
    let (len, output, runs) = (input.len(), args.output.display(), oracle.executor.runs());
    log::info(format!(
        "Wrote {len} of {original_len} bytes to '{output}' after {runs} runs."
    ));
    if input.is_empty() {
        log::warn("an empty input has the same effect; check that the target reads its input");
    }
    finished.map(|()| ExitCode::SUCCESS)
}

fn read_input(path: &Path) -> Result<Vec<u8>> {
    let (mut input, name) = (Vec::new(), path.display());
    let read =
        File::open(path).and_then(|file| file.take(MAX_FILE_LEN as u64).read_to_end(&mut input));
    match read.with_context(|| format!("cannot read {name}"))? {
        0 => bail!("{name} is empty, so there is nothing to shrink"),
        MAX_FILE_LEN.. => bail!(
            "{name} is too large: it must be under {} MiB",
            MAX_FILE_LEN >> 20
        ),
        _ => Ok(input),
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Ending {
    Normal,
    Crash,
    Hang,
}

type Tuples = Vec<(u32, u8)>;

/// What a smaller input must still do.
struct Goal {
    ending: Ending,
    /// It must give one of these, unless there are none.
    traces: Vec<Tuples>,
}

impl Goal {
    fn describe(&self) -> &'static str {
        match self.ending {
            Ending::Normal => "its trace",
            Ending::Crash if self.traces.is_empty() => "the crash",
            Ending::Crash => "the crash and its trace",
            Ending::Hang => "the hang",
        }
    }
}

/// Runs candidates, and says whether they still meet the goal.
struct Oracle<'a> {
    args: &'a TminArgs,
    executor: Executor,
    mask: Vec<u8>,
}

impl<'a> Oracle<'a> {
    fn start(args: &'a TminArgs, context: &Context) -> Result<Self> {
        let read = |path: &PathBuf| {
            std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))
        };
        let mask = args
            .mask
            .as_ref()
            .map(read)
            .transpose()?
            .unwrap_or_default();
        let executor = Executor::start(&any_program(args.target.spec(context)?)?)?;
        Ok(Self {
            args,
            executor,
            mask,
        })
    }

    fn goal(&mut self, input: &[u8], is_exact: bool) -> Result<Goal> {
        let name = self.args.input.display();
        let (ending, traces) = match (self.run(input)?, self.args.hang) {
            (None, _) => bail!("the target's forkserver died while it ran {name}"),
            (Some(Ending::Hang), true) => (Ending::Hang, Vec::new()),
            (Some(Ending::Hang), false) => {
                let problem = Problem::new(format!("the target times out on {name}"));
                return Err(problem.cure("raise -t, or use -H to shrink a hang").into());
            }
            (Some(_), true) => {
                let problem = Problem::new(format!("the target does not hang on {name}"));
                return Err(problem.cure("lower -t, or leave out -H").into());
            }
            (Some(Ending::Crash), false) if !is_exact => (Ending::Crash, Vec::new()),
            (Some(ending), false) => (ending, self.traces_of(input)?),
        };
        match self.false_verdict(ending, input) {
            Some(problem) => Err(problem.into()),
            None => Ok(Goal { ending, traces }),
        }
    }

    /// A persistent process takes other edges on its first input, so a second run counts too.
    fn traces_of(&mut self, input: &[u8]) -> Result<Vec<Tuples>> {
        if crate::coverage::hits(self.executor.trace())
            .next()
            .is_none()
        {
            return Err(
                Problem::new("No instrumentation detected, so there is no trace to keep")
                    .cure(
                        "rebuild the target with `rfuzz cc`, or use -x to keep a failing exit code",
                    )
                    .into(),
            );
        }
        let first = self.tuples();
        self.run(input)?;
        let second = self.tuples();
        self.run(input)?;
        if self.tuples() != second {
            log::warn(
                "the trace varies from run to run, so the input may shrink little; -e ignores hit counts, which can help",
            );
        }
        Ok(vec![first, second])
    }

    fn keeps(&mut self, goal: &Goal, candidate: &[u8]) -> Result<bool> {
        let ends_alike = self.run(candidate)? == Some(goal.ending);
        Ok(ends_alike
            && (goal.traces.is_empty() || goal.traces.contains(&self.tuples()))
            && self.false_verdict(goal.ending, candidate).is_none())
    }

    /// Explains an ending that is only due to `--confine`.
    fn false_verdict(&self, ending: Ending, input: &[u8]) -> Option<Problem> {
        let verdict = match ending {
            Ending::Normal => Verdict::Ok,
            Ending::Crash => Verdict::Crash { signal: 0 },
            Ending::Hang => Verdict::Timeout,
        };
        let timeout = self.args.target.timeout.unwrap_or(DEFAULT_TIMEOUT);
        RefusalEffect::false_verdict(self.executor.spec(), input, verdict, timeout)
    }

    /// None if the forkserver was lost.
    fn run(&mut self, input: &[u8]) -> Result<Option<Ending>> {
        let timeout = self.args.target.timeout.unwrap_or(DEFAULT_TIMEOUT);
        // Only a plain fork takes inputs over a campaign's limit.
        let run = match input.len() {
            ..=MAX_INPUT_LEN => self.executor.run(input, timeout)?,
            _ => self.executor.run_plain(input, timeout)?,
        };
        if signals::stop_requested() {
            bail!("interrupted");
        }
        let failed = self.args.exit_is_crash && run.exit_code.is_some_and(|code| code != 0);
        Ok(match run.verdict {
            Verdict::Ok if !failed => Some(Ending::Normal),
            Verdict::Ok | Verdict::Crash { .. } => Some(Ending::Crash),
            Verdict::Timeout => Some(Ending::Hang),
            Verdict::Interrupted => None,
        })
    }

    fn tuples(&self) -> Tuples {
        let view = if self.args.edges_only {
            CountView::Edge
        } else {
            CountView::Bucket
        };
        let ignored = |edge: u32| self.mask.get(edge as usize).copied().unwrap_or(0);
        let masked = view
            .tuples(self.executor.trace())
            .map(|(edge, bits)| (edge, bits & !ignored(edge)));
        masked.filter(|&(_, bits)| bits != 0).collect()
    }
}

/// A crash or a hang can be shrunk without instrumentation, by executing the target for each run.
fn any_program(mut spec: TargetSpec) -> Result<TargetSpec> {
    if !spec.skip_binary_check && spec.launcher == Launcher::None {
        spec.skip_binary_check = true;
        spec.no_forkserver |= !Program::inspect(&spec)?.has(Mark::Instrumented);
    }
    Ok(spec)
}
