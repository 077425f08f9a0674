//! `rfuzz triage`: from a campaign's crashes to a list of bugs.

pub mod listing;
mod minimize;
pub mod sources;

use std::ffi::OsString;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;

use super::confine_flags::ConfineFlags;
use super::replay::files;
use super::replay::progress::ProgressMeter;
use super::{Context, campaigns};
use crate::sync::remote;
use crate::triage::{self, Bug, Crashes, Settings};
use crate::{log, signals};

#[derive(clap::Args)]
pub struct TriageArgs {
    /// A campaign's output directory, or its --sync-url; with --replay or --trace, one crash file
    #[arg(value_name = "OUT")]
    output: PathBuf,
    /// Print {"bugs": [...]} and nothing else on stdout
    #[arg(long)]
    json: bool,
    /// Minimize each bug's input, and save the result in its instance's minimized/ directory
    #[arg(long)]
    minimize: bool,
    /// The file that the target reads its input from [default: the campaign's]
    #[arg(short, long, value_name = "FILE")]
    file: Option<PathBuf>,
    /// Where to download the crashes if OUT is a URL
    #[arg(long, value_name = "DIR", default_value = "rfuzz-triage")]
    download_to: PathBuf,
    /// If no AWS keys are set, get them from the machine's instance role
    #[arg(long)]
    sync_instance_role: bool,
    /// Run the crash file OUT after the inputs that AFL_PERSISTENT_RECORD saved with it; exit 2 if it crashes
    #[arg(long, conflicts_with_all = ["json", "minimize"])]
    replay: bool,
    /// Show the bug and stack of the crash file OUT, even if the target catches the signal; exit 2 if it crashes
    #[arg(long, conflicts_with_all = ["replay", "minimize"])]
    trace: bool,
    /// OUT is a running instance: examine the crashes named on stdin
    #[arg(long, hide = true)]
    serve: bool,
    #[command(flatten)]
    replays: Replays,
}

/// The flags that `rfuzz report` shares.
#[derive(clap::Args)]
pub struct Replays {
    /// Timeout for each replay
    #[arg(short, long, value_name = "MS", default_value_t = triage::DEFAULT_TIMEOUT_MS, value_parser = clap::value_parser!(u64).range(5..=86_400_000))]
    timeout: u64,
    /// Group crashes into bugs by this many stack frames
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u8).range(1..))]
    depth: u8,
    /// How many replays run at once [default: one on each available core]
    #[arg(short, long, value_name = "N")]
    pub jobs: Option<NonZeroUsize>,
    #[command(flatten)]
    pub confinement: ConfineFlags,
    /// The target and its arguments, such as a sanitizer build [default: the campaign's]
    #[arg(last = true, value_name = "TARGET")]
    pub command: Vec<OsString>,
}

impl Replays {
    fn settings(&self) -> Settings {
        Settings {
            timeout: Duration::from_millis(self.timeout),
            depth: self.depth.into(),
        }
    }

    fn jobs(&self) -> usize {
        let jobs = self.jobs.or(std::thread::available_parallelism().ok());
        jobs.map_or(1, usize::from)
    }

    pub fn find_bugs<'a>(&self, sets: &'a [Crashes]) -> Result<Vec<Bug<'a>>> {
        let crashes = sets.iter().map(|set| set.files.len()).sum();
        let progress = ProgressMeter::new(Some(crashes), false);
        let bugs = triage::find_bugs(sets, self.settings(), self.jobs(), &|| progress.step());
        drop(progress);
        if signals::stop_requested() {
            log::warn("stopped early: some crashes may not have been replayed");
        }
        bugs
    }
}

pub fn run(args: TriageArgs, context: &Context) -> Result<ExitCode> {
    let (settings, command) = (args.replays.settings(), &args.replays.command);
    let mut template = context.target.clone();
    template.input.file = args.file.as_deref().map(std::path::absolute).transpose()?;
    args.replays.confinement.apply(&mut template)?;
    if args.serve {
        triage::serve(&args.output, &template, settings)?;
        return Ok(ExitCode::SUCCESS);
    }
    if args.replay {
        return triage::replay_in_one_process(&args.output, command, &template, settings.timeout)
            .map(ExitCode::from);
    }
    let sets = if args.trace {
        sources::one_crash(&args.output, command, &template)?
    } else if remote::is_url(args.output.as_os_str()) {
        let store = campaigns::remote(&args.output, args.sync_instance_role, context);
        sources::in_store(&store, &args.download_to, command, &template)?
    } else {
        sources::in_directory(&args.output, command, &template)?
    };
    let mut bugs = args.replays.find_bugs(&sets)?;
    if args.minimize {
        minimize::all(&mut bugs, settings, args.replays.jobs())?;
    }
    files::print(if args.json {
        listing::json(&bugs)
    } else {
        listing::text(&bugs)
    })?;
    Ok(if signals::stop_requested() {
        ExitCode::FAILURE
    } else if args.trace && bugs.iter().any(Bug::reproduces) {
        triage::CRASHED.into()
    } else {
        ExitCode::SUCCESS
    })
}
