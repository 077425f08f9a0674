//! Turns the command line and the environment into a call of the campaign or of a tool.

mod command;
mod environment;
mod flags;
mod fuzz;
mod settings;
mod values;
mod variables;

use std::ffi::OsString;
use std::path::Path;
use std::process::ExitCode;

use anyhow::Result;
use clap::FromArgMatches;
use clap::error::{ContextKind, ErrorKind};

use self::command::Tool;
use self::environment::UserEnvironment;
use self::flags::Flags;
use crate::{log, signals, tools};

pub fn main() -> ExitCode {
    let words: Vec<OsString> = std::env::args_os().collect();
    let name = Name::of(&words);
    let code = dispatch(name, words).unwrap_or_else(|error| {
        match error.downcast_ref::<clap::Error>() {
            Some(usage) => log::error(usage.render().to_string()),
            // ClusterFuzz looks for these words.
            None if name == Name::AflFuzz => log::error(format!("[-] PROGRAM ABORT : {error:#}")),
            None => log::error(format!("error: {error:#}")),
        }
        ExitCode::FAILURE
    });
    log::flush();
    code
}

/// What the binary was called as.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Name {
    Rfuzz,
    AflFuzz,
    AflTool(&'static str),
}

impl Name {
    fn of(words: &[OsString]) -> Self {
        let file = words.first().and_then(|word| Path::new(word).file_name());
        match file.and_then(|file| file.to_str()) {
            Some("afl-fuzz") => Self::AflFuzz,
            Some("afl-showmap") => Self::AflTool("showmap"),
            Some("afl-cmin") => Self::AflTool("cmin"),
            Some("afl-tmin") => Self::AflTool("tmin"),
            _ => Self::Rfuzz,
        }
    }
}

fn dispatch(name: Name, mut words: Vec<OsString>) -> Result<ExitCode> {
    let environment = UserEnvironment::new(std::env::vars_os());
    if environment.is_set("AFL_DEBUG") {
        log::show_debug();
    }
    if let Name::AflTool(tool) = name {
        words.insert(1, tool.into());
    }
    let first = words.get(1).map(|word| word.to_string_lossy().into_owned());
    match first.as_deref() {
        None => Ok(show_help(name, false, ExitCode::FAILURE)),
        // AFL had no `-V seconds`: there it asks for the version.
        Some("-V") if words.len() == 2 => Ok(show_version(name)),
        Some(compiler @ ("cc" | "c++")) => {
            log::use_stderr();
            let args = tools::cc::CcArgs {
                cxx: compiler == "c++",
                arguments: words.split_off(2),
            };
            tools::cc::run(args, &environment.plain_context())
        }
        Some(first) => match command::tree().try_get_matches_from(&words) {
            Ok(matches) if matches.subcommand().is_some() => {
                run_tool(Tool::from_arg_matches(&matches)?, &environment)
            }
            Ok(matches) => fuzz::run(&Flags::from_arg_matches(&matches)?, &environment, words),
            Err(mut error) if error.use_stderr() => {
                // For an unknown flag it would suggest `-- -q`, which makes that the target.
                error.remove(ContextKind::Suggested);
                Err(error.into())
            }
            Err(request) if request.kind() == ErrorKind::DisplayVersion => Ok(show_version(name)),
            Err(_) if first.starts_with('-') => {
                let with_variables = words.iter().any(|word| word == "-hh");
                Ok(show_help(name, with_variables, ExitCode::SUCCESS))
            }
            Err(tool_help) => {
                let _ = tool_help.print();
                Ok(ExitCode::SUCCESS)
            }
        },
    }
}

fn run_tool(tool: Tool, environment: &UserEnvironment) -> Result<ExitCode> {
    log::use_stderr();
    let runs_targets = || {
        signals::install()?;
        environment.context()
    };
    match tool {
        Tool::Showmap(args) => tools::showmap::run(args, &runs_targets()?),
        Tool::Cmin(args) => tools::cmin::run(args, &runs_targets()?),
        Tool::Tmin(args) => tools::tmin::run(args, &runs_targets()?),
        Tool::CheckAccel(args) => tools::check_accel::run(args, &runs_targets()?),
        Tool::Triage(args) => tools::triage::run(args, &runs_targets()?),
        Tool::Report(args) => tools::report::run(args, &runs_targets()?),
        Tool::Coverage(args) => tools::coverage::run(args, &runs_targets()?),
        Tool::Status(args) => tools::status::run(args, &environment.plain_context()),
        Tool::Man { directory } => command::write_manual(directory.as_deref()),
        Tool::Completions { shell } => command::write_completions(shell),
    }
}

/// Wrappers take the features they may use from the number after `afl-fuzz++`.
fn version_line(name: Name) -> String {
    let own = concat!("rfuzz ", env!("CARGO_PKG_VERSION"));
    match name {
        Name::AflFuzz => format!("afl-fuzz++4.40c compatible: this is {own}"),
        _ => own.to_owned(),
    }
}

fn show_version(name: Name) -> ExitCode {
    log::print(version_line(name));
    ExitCode::SUCCESS
}

/// As afl-fuzz, the help always counts as a failure, which cargo-afl relies on.
fn show_help(name: Name, with_variables: bool, code: ExitCode) -> ExitCode {
    log::print(version_line(name));
    let _ = command::tree().print_help();
    if with_variables {
        log::print(variables::help());
    }
    if name == Name::AflFuzz {
        ExitCode::FAILURE
    } else {
        code
    }
}
