//! `rfuzz showmap`: the edges that inputs hit, with afl-showmap's flags, output and exit codes.

mod stream;

use std::ffi::OsStr;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context as _, Result, bail};

use super::Context;
use super::replay::files::{self, Input, InputFinder, Names};
use super::replay::progress::ProgressMeter;
use super::replay::refusals::RefusalWarner;
use super::replay::target_flags::TargetFlags;
use super::replay::view::{CountView, TraceFormat};
use crate::batch::MAX_INPUT_LEN;
use crate::omissions::{Omission, Omissions};
use crate::problem::Problem;
use crate::target::{Executor, TargetSpec, Verdict};
use crate::{coverage, log, signals};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
#[command(
    after_help = "Exit status: 0 if the last input ran normally, 1 after a timeout or an error, 2 if it crashed."
)]
pub struct ShowmapArgs {
    /// The file to write the map to, or - for stdout; with -i or -I but no -C, a directory for one map per input
    #[arg(
        short = 'o',
        long,
        value_name = "PATH",
        required_unless_present = "stream"
    )]
    output: Option<PathBuf>,
    /// Run every file below this directory
    #[arg(short = 'i', long, value_name = "DIR", group = "many")]
    inputs: Option<PathBuf>,
    /// Run every input that is listed in this file, one path per line
    #[arg(short = 'I', long, value_name = "FILE", group = "many")]
    list: Option<PathBuf>,
    /// Merge the maps of all inputs into one, and print the total coverage
    #[arg(short = 'C', long, requires = "many")]
    collect: bool,
    /// Read length-prefixed inputs from stdin, and write their maps to stdout
    #[arg(short = 'S', long, conflicts_with = "many")]
    stream: bool,
    /// Show edges only, not hit counts
    #[arg(short = 'e', long, conflicts_with = "raw")]
    edges_only: bool,
    /// Show exact hit counts instead of buckets
    #[arg(short = 'r', short_alias = 's', long)]
    raw: bool,
    /// Write the map in binary, one byte per edge
    #[arg(short = 'b', long)]
    binary: bool,
    /// Write the format that afl-cmin's scripts read
    #[arg(short = 'Z', long)]
    cmin_format: bool,
    /// Hide the target's output and all messages
    #[arg(short = 'q', long)]
    quiet: bool,
    /// Let the target dump core
    #[arg(short = 'c', long)]
    allow_cores: bool,
    /// Older names of -f.
    #[arg(short = 'H', short_alias = 'A', hide = true)]
    old_file: Option<PathBuf>,
    #[command(flatten)]
    target: TargetFlags,
}

pub fn run(args: ShowmapArgs, context: &Context) -> Result<ExitCode> {
    let mut spec = args.target.spec(context)?;
    spec.input.file = spec.input.file.or_else(|| args.old_file.clone());
    spec.allow_cores |= args.allow_cores;
    // A script may start the real target. One with no instrumentation is caught by its empty map.
    spec.skip_binary_check = true;

    let output = match &args.output {
        Some(output) if !args.stream => output,
        _ => {
            let mut mapper = Mapper::start(&args, context, &spec)?;
            stream::serve(&mut mapper.executor, mapper.view, mapper.timeout)?;
            return Ok(ExitCode::SUCCESS);
        }
    };
    let mapper = match list_inputs(&args)? {
        Some(inputs) => Mapper::start(&args, context, &spec)?.map_all(&inputs, output)?,
        None => map_one_run(&args, context, spec, output)?,
    };
    Ok(ExitCode::from(match mapper.verdict {
        Verdict::Crash { .. } if !mapper.wants_only_crashes() => 2,
        Verdict::Timeout | Verdict::Interrupted => 1,
        Verdict::Ok | Verdict::Crash { .. } => 0,
    }))
}

fn list_inputs(args: &ShowmapArgs) -> Result<Option<Vec<Input>>> {
    let mut finder = InputFinder::new(|_| None);
    let (source, inputs) = match (&args.inputs, &args.list) {
        (Some(folder), _) => (folder, finder.list(folder)?),
        (_, Some(list)) => (list, read_list(list, &mut finder.omissions)?),
        (None, None) => return Ok(None),
    };
    // Even -q does not hide that maps are missing or wrong.
    let matters = |reason| finder.omissions.has(reason);
    if !args.is_quiet()
        || inputs.is_empty()
        || matters(Omission::Unreadable)
        || matters(Omission::Cut)
    {
        finder.omissions.report(files::SUBJECT);
    }
    if inputs.is_empty() {
        bail!("found no input in {}", source.display());
    }
    Ok(Some(inputs))
}

fn read_list(list: &Path, omissions: &mut Omissions) -> Result<Vec<Input>> {
    let text = std::fs::read(list).with_context(|| format!("cannot read {}", list.display()))?;
    let lines = text.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii);
    let mut inputs = Vec::new();
    for line in lines.filter(|line| !line.is_empty() && !line.starts_with(b"#")) {
        let path = Path::new(OsStr::from_bytes(line));
        inputs.extend(Input::at(path.into(), omissions));
    }
    Ok(inputs)
}

/// Runs the command as a shell would: executed afresh, with the caller's stdin and output.
fn map_one_run<'a>(
    args: &'a ShowmapArgs,
    context: &'a Context,
    mut spec: TargetSpec,
    output: &Path,
) -> Result<Mapper<'a>> {
    spec.no_forkserver = true;
    spec.show_output |= !args.is_quiet();
    let mut input = Vec::new();
    if let Some(file) = spec.input.file.take() {
        spec.args = spec.args_naming(&file);
    }
    if spec.has_placeholder() {
        let stdin = stream::Stoppable(std::io::stdin());
        stdin
            .take(MAX_INPUT_LEN as u64 + 1)
            .read_to_end(&mut input)
            .context("cannot read stdin")?;
        if input.len() > MAX_INPUT_LEN {
            log::warn(
                "the input on stdin is cut to 1 MiB; put its file's name in place of @@ to run it whole",
            );
            input.truncate(MAX_INPUT_LEN);
        }
    } else {
        spec.input.inherit_stdin = true;
    }

    let mut mapper = Mapper::start(args, context, &spec)?;
    let tuples = mapper.map(&input)?;
    if mapper.verdict == Verdict::Ok && coverage::hits(mapper.executor.trace()).next().is_none() {
        let what = format!(
            "No instrumentation detected: {} left the map empty",
            spec.program.display()
        );
        return Err(Problem::new(what)
            .cure("rebuild it with `rfuzz cc` or afl-clang-fast")
            .into());
    }
    files::save(output, &mapper.format.render(&tuples))?;
    if !args.is_quiet() {
        match mapper.verdict {
            Verdict::Crash { signal: 0 } => log::warn("the target's exit code counts as a crash"),
            Verdict::Crash { signal } => {
                log::warn(format!("the target was killed by signal {signal}"))
            }
            Verdict::Timeout => log::warn("the target timed out"),
            Verdict::Ok | Verdict::Interrupted => {}
        }
        mapper.summarise(&tuples, output);
    }
    Ok(mapper)
}

impl ShowmapArgs {
    fn is_quiet(&self) -> bool {
        self.quiet || self.cmin_format
    }

    fn view(&self) -> CountView {
        if self.edges_only {
            CountView::Edge
        } else if self.raw {
            CountView::Raw
        } else if self.binary || self.collect {
            CountView::Bucket
        } else {
            CountView::Class
        }
    }
}

struct Mapper<'a> {
    args: &'a ShowmapArgs,
    context: &'a Context,
    executor: Executor,
    timeout: Duration,
    view: CountView,
    format: TraceFormat,
    /// Of the latest run.
    verdict: Verdict,
    mapped: usize,
    refusals: RefusalWarner,
}

impl<'a> Mapper<'a> {
    fn start(args: &'a ShowmapArgs, context: &'a Context, spec: &TargetSpec) -> Result<Self> {
        let executor = Executor::start(spec)?;
        let format = match (args.binary, args.cmin_format) {
            (true, _) => TraceFormat::Binary(executor.info().map_len),
            (_, true) => TraceFormat::Cmin,
            _ => TraceFormat::Text,
        };
        Ok(Self {
            args,
            context,
            executor,
            timeout: args.target.timeout.unwrap_or(DEFAULT_TIMEOUT),
            view: args.view(),
            format,
            verdict: Verdict::Ok,
            mapped: 0,
            refusals: RefusalWarner::default(),
        })
    }

    fn map(&mut self, input: &[u8]) -> Result<Vec<(u32, u8)>> {
        self.verdict = self.executor.run(input, self.timeout)?.verdict;
        self.mapped += 1;
        if signals::stop_requested() {
            bail!("interrupted");
        }
        (self.refusals).check(self.executor.spec(), input, self.verdict, self.timeout);
        let is_shown = match self.verdict {
            Verdict::Interrupted => false,
            _ if !self.args.cmin_format => true,
            Verdict::Timeout => false,
            _ if self.context.is_set("AFL_CMIN_ALLOW_ANY") => true,
            verdict => (verdict != Verdict::Ok) == self.wants_only_crashes(),
        };
        Ok(self
            .view
            .tuples(self.executor.trace())
            .filter(|_| is_shown)
            .collect())
    }

    fn wants_only_crashes(&self) -> bool {
        self.args.cmin_format && self.context.is_set("AFL_CMIN_CRASHES_ONLY")
    }

    fn map_all(mut self, inputs: &[Input], output: &Path) -> Result<Self> {
        let is_folder =
            !self.args.collect && output != Path::new("-") && output != Path::new("/dev/null");
        if is_folder {
            files::create_folder(output)?;
        }
        let progress = ProgressMeter::new(Some(inputs.len()), self.args.is_quiet());
        let (mut names, mut data) = (Names::default(), Vec::new());
        let mut omissions = Omissions::default();
        let mut merged = vec![0; self.executor.info().map_len];
        for input in inputs {
            if self.context.is_set("AFL_PRINT_FILENAMES") {
                log::print(log::harmless(&format!(
                    "Processing {}",
                    input.path.display()
                )));
            }
            progress.step();
            if !input.read(&mut data, &mut omissions) {
                continue;
            }
            let tuples = self.map(&data)?;
            for &(edge, value) in &tuples {
                merged[edge as usize] |= value;
            }
            if is_folder {
                files::save(
                    &output.join(names.claim(input.name())),
                    &self.format.render(&tuples),
                )?;
            } else if !self.args.collect {
                files::save(output, &self.format.render(&tuples))?;
            }
        }
        drop(progress);
        omissions.report(files::SUBJECT);
        self.conclude(&coverage::hits(&merged).collect::<Vec<_>>(), output)?;
        Ok(self)
    }

    fn conclude(&self, merged: &[(u32, u8)], output: &Path) -> Result<()> {
        if !self.args.collect {
            if !self.args.is_quiet() {
                log::info(format!(
                    "Wrote the maps to '{}': {} edges in all.",
                    output.display(),
                    merged.len()
                ));
            }
            return Ok(());
        }
        files::save(output, &self.format.render(merged))?;
        self.summarise(merged, output);
        Ok(())
    }

    /// Scripts read these lines from afl-showmap's stdout, so their words and order stay.
    fn summarise(&self, tuples: &[(u32, u8)], output: &Path) {
        let say = |line: String| match output == Path::new("-") {
            true => log::info(line),
            false => log::print(format!("[+] {}", log::harmless(&line))),
        };
        let (count, info) = (tuples.len(), self.executor.info());
        let values = || tuples.iter().map(|&(_, value)| u64::from(value));
        say(format!(
            "Captured {count} tuples (map size {}, highest value {}, total values {}) in '{}'.",
            info.layout.edges,
            values().max().unwrap_or(0),
            values().sum::<u64>(),
            output.display()
        ));
        if self.args.collect {
            say(format!(
                "A coverage of {count} edges were achieved out of {} existing ({:.2}%) with {} input files.",
                info.map_len,
                100.0 * count as f64 / info.map_len as f64,
                self.mapped
            ));
        }
    }
}
