//! `rfuzz report`: one self-contained HTML page about a campaign.

mod chart;
mod html;
mod page;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context as _, Result};

use super::triage::{Replays, sources};
use super::{Context, campaigns};
use crate::status::{Snapshot, StageYield, totals};
use crate::store::Name;
use crate::store::read::{self, Instance, PlotRow};
use crate::{log, signals};

#[derive(clap::Args)]
pub struct ReportArgs {
    /// A campaign's output directory
    #[arg(value_name = "OUT")]
    campaign: PathBuf,
    /// The page to write
    #[arg(short, long, value_name = "FILE", default_value = "report.html")]
    output: PathBuf,
    /// Do not run the target: list only the bugs that the campaign itself told apart
    #[arg(long, conflicts_with = "command")]
    no_triage: bool,
    #[command(flatten)]
    replays: Replays,
}

/// What the page tells of one instance.
struct Member {
    status: Snapshot,
    plot: Vec<PlotRow>,
}

pub fn run(args: ReportArgs, context: &Context) -> Result<ExitCode> {
    let members: Vec<Member> = read::instances(&args.campaign)?
        .iter()
        .map(member)
        .collect();
    let bugs = match (!args.no_triage)
        .then(|| triaged_bugs(&args, context))
        .transpose()
    {
        Ok(bugs) => bugs,
        // The rest of the page is worth having where the target is gone.
        Err(error) if args.replays.command.is_empty() => {
            let reason = format!("{error:#}");
            log::warn(format!(
                "the bugs have no stacks: {}",
                reason.lines().next().unwrap_or_default()
            ));
            None
        }
        Err(error) => return Err(error),
    };
    anyhow::ensure!(
        !signals::stop_requested(),
        "stopped before the report was written"
    );
    let name = args.output.display();
    std::fs::write(&args.output, page::render(&members, bugs))
        .with_context(|| format!("cannot write {name}"))?;
    log::info(format!("wrote {name}"));
    Ok(ExitCode::SUCCESS)
}

fn triaged_bugs(args: &ReportArgs, context: &Context) -> Result<page::Bugs> {
    let sets = sources::in_directory(&args.campaign, &args.replays.command, &context.target)?;
    Ok(page::bugs(&args.replays.find_bugs(&sets)?))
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
