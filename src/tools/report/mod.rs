//! `rfuzz report`: one self-contained HTML page about a campaign.

mod bugs;
mod chart;
mod coverage;
mod html;
mod page;
mod source;

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context as _, Result};
use nix::errno::Errno;
use nix::unistd::{AccessFlags, access};

use self::source::SourceView;
use super::coverage::corpus::CoverageJob;
use super::coverage::source_text::SourceTexts;
use super::coverage::{SourceFlags, measure};
use super::triage::{Replays, sources};
use super::{Context, campaigns};
use crate::problem::Problem;
use crate::status::{Snapshot, StageYield, totals};
use crate::store::Name;
use crate::store::read::{self, Instance, PlotRow};
use crate::{log, signals};

#[derive(clap::Args)]
pub struct ReportArgs {
    /// A campaign's output directory
    #[arg(value_name = "OUT")]
    campaign: PathBuf,
    /// The HTML file to write
    #[arg(short, long, value_name = "FILE", default_value = "report.html")]
    output: PathBuf,
    /// Do not run the target: list the bugs that the campaign recorded, with no stacks or source coverage
    #[arg(long, conflicts_with = "command")]
    no_triage: bool,
    /// Leave out source coverage, which saves replaying the queue
    #[arg(long)]
    no_coverage: bool,
    #[command(flatten)]
    sources: SourceFlags,
    #[command(flatten)]
    replays: Replays,
}

/// What the page tells of one instance.
struct Member {
    status: Snapshot,
    plot: Vec<PlotRow>,
}

pub fn run(args: ReportArgs, context: &Context) -> Result<ExitCode> {
    check_writable(&args.output)?;
    let mut context = context.clone();
    args.replays.confinement.apply(&mut context.target)?;
    let members: Vec<Member> = read::instances(&args.campaign)?
        .iter()
        .map(member)
        .collect();
    let rules = args.sources.rules();
    let measured = (!args.no_triage && !args.no_coverage).then(|| {
        let job = CoverageJob::new(
            Some(&args.campaign),
            &[],
            &args.replays.command,
            &context.target,
        )?;
        measure(job, &rules, args.replays.jobs)
    });
    // A build that is named for its stacks need not be instrumented.
    let measured = measured.and_then(|it| {
        it.inspect_err(|error| {
            warn_of_loss(
                "the report has no source coverage (`rfuzz coverage` gives the details)",
                error,
            )
        })
        .ok()
    });
    let measured = measured.map(|coverage| (SourceTexts::read(&coverage), coverage));
    let mut view = measured
        .as_ref()
        .map(|(texts, coverage)| SourceView::new(coverage, texts, &rules));

    let bugs = match (!args.no_triage)
        .then(|| triaged_bugs(&args, &context, view.as_mut()))
        .transpose()
    {
        Ok(bugs) => bugs,
        // The rest of the page is worth having where the target is gone.
        Err(error) if args.replays.command.is_empty() => {
            warn_of_loss("the report has no stack traces", &error);
            None
        }
        Err(error) => return Err(error),
    };
    let coverage = measured.as_ref().zip(view.as_mut());
    let coverage =
        coverage.map(|((texts, measured), view)| coverage::sections(measured, texts, view));
    anyhow::ensure!(
        !signals::stop_requested(),
        "stopped before the report was written"
    );
    let name = args.output.display();
    std::fs::write(
        &args.output,
        page::render(&members, bugs, coverage.unwrap_or_default()),
    )
    .with_context(|| format!("cannot write {name}"))?;
    log::info(format!("wrote {name}"));
    Ok(ExitCode::SUCCESS)
}

/// The replays can take minutes, which a mistyped path must not waste.
fn check_writable(file: &Path) -> Result<(), Problem> {
    let folder = file.parent().filter(|it| !it.as_os_str().is_empty());
    let allowed = match access(file, AccessFlags::W_OK) {
        Ok(()) if file.is_dir() => Err(Errno::EISDIR),
        Err(Errno::ENOENT) => access(folder.unwrap_or(".".as_ref()), AccessFlags::W_OK),
        allowed => allowed,
    };
    allowed.map_err(|error| {
        Problem::new(format!("cannot write {}: {}", file.display(), error.desc()))
            .cure("give -o a file name in a directory that exists, and that you can write to")
    })
}

fn warn_of_loss(loss: &str, error: &anyhow::Error) {
    let reason = format!("{error:#}");
    log::warn(format!(
        "{loss}: {}",
        reason.lines().next().unwrap_or_default()
    ));
}

fn triaged_bugs(
    args: &ReportArgs,
    context: &Context,
    view: Option<&mut SourceView>,
) -> Result<bugs::Bugs> {
    let sets = sources::in_directory(&args.campaign, &args.replays.command, &context.target)?;
    Ok(bugs::triaged(&args.replays.find_bugs(&sets)?, view))
}

fn member(instance: &Instance) -> Member {
    let mut status = campaigns::figures(instance);
    if status.stages.iter().all(|stage| stage.runs == 0) {
        status.stages = finds_by_stage(instance);
    }
    Member {
        status,
        plot: instance.plot(),
    }
}

/// afl-fuzz keeps no yields, but each find's name tells its stage.
fn finds_by_stage(instance: &Instance) -> Vec<StageYield> {
    let one_find = StageYield {
        finds: 1,
        ..StageYield::default()
    };
    let mut stages = Vec::new();
    for file in instance.queue().iter().chain(&instance.crashes()) {
        if let Some(stage) = Name::parse(file.file_name().unwrap_or_default()).stage {
            totals::add_stage(&mut stages, &stage, &one_find);
        }
    }
    stages
}
