//! `rfuzz check-accel`: runs one list of inputs with and without the accelerator, and compares them.

mod comparison;
mod inputs;
mod runner;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;
use serde::Serialize;

use self::comparison::{Comparison, Counts};
use self::inputs::InputList;
use super::Context;
use super::replay::files;
use super::replay::progress::ProgressMeter;
use super::replay::target_flags::TargetFlags;
use crate::batch::Batch;
use crate::problem::Problem;
use crate::{log, signals};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(1);
const DISAGREED: u8 = 2;

#[derive(clap::Args)]
pub struct CheckAccelArgs {
    /// A directory of inputs, or a campaign's output directory for its queue and crashes; repeatable
    #[arg(short = 'i', long, value_name = "DIR", required = true)]
    inputs: Vec<PathBuf>,
    /// Also run this many mutations of those inputs
    #[arg(short = 'n', long, value_name = "COUNT", default_value = "10000")]
    mutations: usize,
    /// The random seed for the mutations
    #[arg(short = 's', long, value_name = "NUMBER", default_value = "0")]
    seed: u64,
    /// Save the inputs that behave differently with the accelerator in this directory
    #[arg(short = 'o', long, value_name = "DIR")]
    output: Option<PathBuf>,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    target: TargetFlags,
}

#[derive(Serialize)]
struct Summary {
    #[serde(flatten)]
    counts: Counts,
    accel_mode: &'static str,
    accel_fallback_reason: Option<String>,
    /// How many runs did each thing that could not be undone.
    obstacles: BTreeMap<String, u64>,
    seconds_with: f64,
    seconds_without: f64,
}

pub fn run(args: CheckAccelArgs, context: &Context) -> Result<ExitCode> {
    let spec = args.target.spec(context)?;
    if spec.no_accelerator {
        return Err(
            Problem::new("the accelerator is turned off, so there is nothing to check")
                .cure("leave out --no-accel, and unset RFUZZ_NO_ACCEL")
                .into(),
        );
    }
    let mut inputs = InputList::load(&args.inputs, args.mutations, args.seed)?;
    if let Some(folder) = &args.output {
        files::create_folder(folder)?;
    }
    let mut comparison = Comparison::start(&spec, args.target.timeout.unwrap_or(DEFAULT_TIMEOUT))?;
    let progress = ProgressMeter::new(Some(inputs.len()), false);
    let mut batch = Batch::default();
    while !comparison.has_seen_enough() && inputs.fill(&mut batch) {
        let first = comparison.counts.inputs;
        for (index, what) in comparison.compare(&batch)? {
            let number = first + index as u64;
            log::warn(format!("input {number}: {what}"));
            if let Some(folder) = &args.output {
                files::save(&folder.join(format!("input-{number}")), batch.get(index))?;
            }
        }
        anyhow::ensure!(!signals::stop_requested(), "stopped after {first} inputs");
        (0..batch.len()).for_each(|_| progress.step());
    }
    drop(progress);
    let status = comparison.accelerated.executor.accelerator();
    let summary = Summary {
        counts: comparison.counts,
        accel_mode: status.mode.name(),
        accel_fallback_reason: status.fallback_reason,
        obstacles: comparison.accelerated.executor.obstacles(),
        seconds_with: comparison.accelerated.time.as_secs_f64(),
        seconds_without: comparison.reference.time.as_secs_f64(),
    };
    let text = if args.json {
        serde_json::to_string(&summary)? + "\n"
    } else {
        summary.in_words()
    };
    files::print(text)?;
    Ok(match summary.counts.disagreements {
        0 => ExitCode::SUCCESS,
        _ => DISAGREED.into(),
    })
}

impl Summary {
    fn in_words(&self) -> String {
        let Counts {
            inputs,
            accelerated,
            crashes,
            timeouts,
            unstable,
            disagreements,
            ..
        } = self.counts;
        let (with, without) = (self.seconds_with, self.seconds_without);
        let reason = self.accel_fallback_reason.as_ref();
        let fallback = reason
            .map(|it| format!("The accelerator is off: {it}.\n"))
            .unwrap_or_default();
        let obstacles = self.obstacles.iter();
        let obstacles: String = obstacles
            .map(|(deed, runs)| format!("Runs that {deed}: {runs}\n"))
            .collect();
        format!(
            "Ran {inputs} inputs, {accelerated} of them accelerated: {crashes} crashed, {timeouts} timed out.\n\
             {fallback}{obstacles}\
             They took {with:.2} s with the accelerator and {without:.2} s without.\n\
             Inputs on which the target itself is unstable: {unstable}\n\
             Disagreements: {disagreements}\n"
        )
    }
}
