//! Turns the command line and the environment into a call of the campaign or of a tool.

use std::ffi::OsString;
use std::path::Path;
use std::process::ExitCode;

use anyhow::Result;
use clap::{Command, FromArgMatches, Subcommand};

use crate::config::Secrets;
use crate::target::TargetSpec;
use crate::{log, signals, tools};

#[derive(Subcommand)]
enum Tool {
    /// Show the edges that inputs hit
    Showmap(tools::showmap::Args),
    /// Shrink a corpus, keeping its coverage
    Cmin(tools::cmin::Args),
    /// Shrink one input, keeping its crash or its coverage
    Tmin(tools::tmin::Args),
    /// Replay a campaign's crashes and group them into bugs
    Triage(tools::triage::Args),
    /// Summarise a live or finished campaign
    Status(tools::status::Args),
    /// Write a campaign's charts and bugs as one HTML page
    Report(tools::report::Args),
}

pub fn main() -> ExitCode {
    let code = dispatch(std::env::args_os().collect()).unwrap_or_else(|error| {
        log::error(format!("error: {error:#}"));
        ExitCode::FAILURE
    });
    log::flush();
    code
}

fn dispatch(mut words: Vec<OsString>) -> Result<ExitCode> {
    let name = words.first().and_then(|word| Path::new(word).file_name());
    let name = name.unwrap_or_default().to_string_lossy().into_owned();
    if let Some(tool @ ("showmap" | "cmin" | "tmin")) = name.strip_prefix("afl-") {
        words.insert(1, tool.into());
    }
    let (aws, environment): (Vec<_>, Vec<_>) =
        std::env::vars_os().partition(|(name, _)| name.as_encoded_bytes().starts_with(b"AWS_"));
    let text = |word: OsString| word.to_string_lossy().into_owned();
    let context = tools::Context {
        target: TargetSpec {
            environment,
            ..TargetSpec::default()
        },
        aws: Secrets(aws.into_iter().map(|(k, v)| (text(k), text(v))).collect()),
    };
    log::use_stderr();
    if let Some(first @ ("cc" | "c++")) = words.get(1).and_then(|word| word.to_str()) {
        let args = tools::cc::Args {
            cxx: first == "c++",
            arguments: words[2..].to_vec(),
        };
        return tools::cc::run(args, &context);
    }
    let command = Tool::augment_subcommands(Command::new("rfuzz")).args_override_self(true);
    let matches = match command.try_get_matches_from(words) {
        Ok(matches) => matches,
        Err(error) => {
            let _ = error.print();
            return Ok(ExitCode::from(u8::from(error.use_stderr())));
        }
    };
    let tool = Tool::from_arg_matches(&matches)?;
    if !matches!(tool, Tool::Status(_)) {
        signals::install()?;
    }
    match tool {
        Tool::Showmap(args) => tools::showmap::run(args, &context),
        Tool::Cmin(args) => tools::cmin::run(args, &context),
        Tool::Tmin(args) => tools::tmin::run(args, &context),
        Tool::Triage(args) => tools::triage::run(args, &context),
        Tool::Status(args) => tools::status::run(args, &context),
        Tool::Report(args) => tools::report::run(args, &context),
    }
}
