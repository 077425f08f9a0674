//! `rfuzz cmin`: shrinks a corpus and keeps its coverage, with afl-cmin's flags.

mod cover;
mod pattern;
mod survey;

use std::ffi::OsString;
use std::fs;
use std::io::ErrorKind;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context as _, Result, bail};

use self::survey::{Survey, SurveyResults, Wanted};
use super::Context;
use super::replay::files::{self, Input, InputFinder, Names};
use super::replay::target_flags::TargetFlags;
use super::replay::view::CountView;
use crate::log;
use crate::omissions::Omission;
use crate::problem::Problem;
use crate::store::{layout, read};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(clap::Args)]
pub struct CminArgs {
    /// A directory of inputs, or a quoted glob that matches several; repeatable
    #[arg(short = 'i', long, value_name = "DIR", required = true)]
    inputs: Vec<PathBuf>,
    /// The directory for the minimized corpus; it must be new or empty
    #[arg(short = 'o', long, value_name = "DIR")]
    output: PathBuf,
    /// Keep edge coverage only, and ignore hit counts
    #[arg(short = 'e', long)]
    edges_only: bool,
    /// Keep only inputs that crash
    #[arg(short = 'C', long, conflicts_with = "allow_any")]
    crashes_only: bool,
    /// Also keep inputs that crash or time out
    #[arg(short = 'A', long)]
    allow_any: bool,
    /// Also save every crashing input in this directory
    #[arg(long, value_name = "DIR")]
    crash_dir: Option<PathBuf>,
    /// Run this many targets at once, or `all` for one on each core
    #[arg(short = 'T', long, value_name = "COUNT", default_value = "1", value_parser = workers)]
    workers: NonZeroUsize,
    /// Name the files like queue entries: id:000000,orig:NAME
    #[arg(long = "as_queue", alias = "as-queue")]
    as_queue: bool,
    /// Also run inputs that are exact copies of others
    #[arg(long)]
    no_dedup: bool,
    /// Print the path of each input that is kept
    #[arg(long)]
    debug: bool,
    #[command(flatten)]
    target: TargetFlags,
}

fn workers(text: &str) -> Result<NonZeroUsize, &'static str> {
    match text {
        "all" => Ok(std::thread::available_parallelism().unwrap_or(NonZeroUsize::MIN)),
        _ => text
            .parse()
            .map_err(|_| "expected a number from 1 up, or all"),
    }
}

pub fn run(args: CminArgs, context: &Context) -> Result<ExitCode> {
    let spec = args.target.spec(context)?;
    if spec.input.file.is_some() && args.workers.get() > 1 {
        return Err(Problem::new(
            "-f cannot be used with -T, because the workers would share one input file",
        )
        .cure("use @@, or leave out -T")
        .into());
    }
    let wanted = wanted(&args, context);
    let inputs = list_inputs(&args.inputs, wanted)?;
    prepare_output(&args.output)?;
    let survey = Survey {
        inputs: &inputs,
        spec: &spec,
        timeout: args.target.timeout.unwrap_or(DEFAULT_TIMEOUT),
        view: if args.edges_only {
            CountView::Edge
        } else {
            CountView::Class
        },
        wanted,
        skip_copies: !args.no_dedup,
    };
    let SurveyResults {
        candidates,
        crashes,
        timeouts,
        untraced,
        copies,
        omissions,
    } = survey.run(args.workers.get())?;
    omissions.report(files::SUBJECT);
    log::info(format!(
        "Ran {} inputs: {} crashed, {timeouts} timed out.",
        inputs.len(),
        crashes.len()
    ));
    if let Some(&first) = untraced.first() {
        log::warn(format!(
            "{} of them ended the target's forkserver and are left out, such as '{}'",
            untraced.len(),
            inputs[first].path.display()
        ));
    }
    if copies > 0 {
        log::info(format!(
            "{copies} of them repeat the content of another input, and were not run again."
        ));
    }
    if let Some(folder) = &args.crash_dir {
        save_crashes(crashes.iter().map(|&index| &inputs[index]), folder)?;
    }
    if candidates.is_empty() {
        return Err(Problem::new("no input can be kept")
            .evidence(match wanted {
                Wanted::Normal => {
                    "no input both ran normally and hit an edge; -A also keeps crashes and timeouts"
                }
                Wanted::Crashes => {
                    "-C keeps only crashes, and no input both crashed and hit an edge"
                }
                Wanted::Any => "no input hit any edge",
            })
            .cure("check the target's arguments and -t")
            .into());
    }

    let (indices, traces): (Vec<_>, Vec<_>) = candidates.into_iter().unzip();
    let (chosen, tuples) = cover::choose(traces);
    let kept: Vec<_> = chosen
        .into_iter()
        .map(|candidate| &inputs[indices[candidate]])
        .collect();
    save_corpus(&kept, &args, context.is_set("AFL_SHA1_FILENAMES"))?;
    let bytes: u64 = kept.iter().map(|input| input.len).sum();
    let (count, output) = (kept.len(), args.output.display());
    log::info(format!(
        "Kept all {tuples} tuples in {count} files of {bytes} bytes, in '{output}'."
    ));
    Ok(ExitCode::SUCCESS)
}

fn wanted(args: &CminArgs, context: &Context) -> Wanted {
    if args.crashes_only || context.is_set("AFL_CMIN_CRASHES_ONLY") {
        Wanted::Crashes
    } else if args.allow_any || context.is_set("AFL_CMIN_ALLOW_ANY") {
        Wanted::Any
    } else {
        Wanted::Normal
    }
}

/// Smallest first.
fn list_inputs(patterns: &[PathBuf], wanted: Wanted) -> Result<Vec<Input>> {
    let (mut inputs, mut finder) = (Vec::new(), InputFinder::new(reason_to_skip));
    for root in patterns.iter().flat_map(|pattern| pattern::expand(pattern)) {
        inputs.extend(match wanted {
            // An instance's crashes lie beside its queue.
            Wanted::Crashes => finder.walk(&root)?,
            Wanted::Normal | Wanted::Any => finder.list(&root)?,
        });
    }
    finder.omissions.report(files::SUBJECT);
    if inputs.is_empty() {
        bail!(
            "found no input: every file given with -i is empty or hidden, or was skipped for another reason"
        );
    }
    inputs.sort_by_key(|input| input.len);
    Ok(inputs)
}

fn reason_to_skip(file: &Path) -> Option<Omission> {
    if file.file_name().is_some_and(read::is_hidden) {
        Some(Omission::Hidden)
    } else if file.ends_with(Path::new(layout::CRASHES).join(layout::README)) {
        Some(Omission::Readme)
    } else {
        is_bookkeeping(file).then_some(Omission::Bookkeeping)
    }
}

/// Whether the file lies directly in an instance directory, as `fuzzer_stats` does.
fn is_bookkeeping(file: &Path) -> bool {
    file.with_file_name(layout::SETUP).is_file() && file.with_file_name(layout::QUEUE).is_dir()
}

fn prepare_output(folder: &Path) -> Result<()> {
    if fs::read_dir(folder).is_ok_and(|mut entries| entries.next().is_some()) {
        let problem = Problem::new(format!("{} exists and is not empty", folder.display()));
        return Err(problem
            .cure("give -o a new directory, or empty this one")
            .into());
    }
    files::create_folder(folder)
}

fn save_corpus(kept: &[&Input], args: &CminArgs, by_content: bool) -> Result<()> {
    let mut names = Names::default();
    for (id, input) in kept.iter().enumerate() {
        let label = if by_content { "hash" } else { "orig" };
        let mut name = OsString::from(if args.as_queue {
            format!("id:{id:06},{label}:")
        } else {
            String::new()
        });
        name.push(if by_content {
            sha1(input)?.into()
        } else {
            input.name().to_owned()
        });
        link_or_copy(&input.path, &args.output.join(names.claim(&name)))?;
        if args.debug {
            log::info(format!("keeping {}", input.path.display()));
        }
    }
    Ok(())
}

/// Each is named by its content, so the folder can gather the crashes of many runs.
fn save_crashes<'a>(crashes: impl Iterator<Item = &'a Input>, folder: &Path) -> Result<()> {
    files::create_folder(folder)?;
    for crash in crashes {
        let path = folder.join(sha1(crash)?);
        if !path.exists() {
            link_or_copy(&crash.path, &path)?;
        }
    }
    Ok(())
}

fn sha1(input: &Input) -> Result<String> {
    let data =
        fs::read(&input.path).with_context(|| format!("cannot read {}", input.path.display()))?;
    Ok(sha1_smol::Sha1::from(data).digest().to_string())
}

fn link_or_copy(from: &Path, to: &Path) -> Result<()> {
    // A link to a relative symbolic link would dangle.
    let linked = from.canonicalize().and_then(|file| fs::hard_link(file, to));
    let saved = match linked {
        // A file that is already there may be a link to an input, which a copy would overwrite.
        Err(error) if error.kind() != ErrorKind::AlreadyExists => fs::copy(from, to)
            .map(drop)
            .inspect_err(|_| drop(fs::remove_file(to))),
        linked => linked,
    };
    saved.with_context(|| format!("cannot copy {} to {}", from.display(), to.display()))
}
