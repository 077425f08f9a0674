//! The one definition from which parsing, help, man pages and completions all come.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::{Arg, ArgAction, Args, Command, Subcommand, ValueEnum};
use clap_complete::Shell;
use clap_mangen::Man;
use clap_mangen::roff::{Roff, bold, roman};

use super::flags::Flags;
use super::variables::VARIABLES;
use crate::config::Technique;
use crate::tools;

const USAGE: &str = "rfuzz -i SEEDS -o OUT [OPTIONS] [--] TARGET [ARGS]...
       rfuzz COMMAND [ARGS]...";

const EXAMPLES: &str = "Examples:
  rfuzz cc -o target target.c               build with instrumentation
  rfuzz -i seeds -o out -- ./target @@      fuzz; without @@ the input is on stdin
  rfuzz -j 0 -i - -o out -- ./target @@     resume, on all cores
  rfuzz triage out                          list the bugs

Exit status: 0 after a normal stop, 1 after an error, 2 after a crash with --fail-on-crash.";

/// With two values for one of these, either guess could fuzz the wrong thing.
const NEVER_REPEATED: [&str; 5] = ["seeds", "output", "file", "main", "secondary"];

#[derive(Subcommand)]
pub enum Tool {
    /// Replay a campaign's crashes and group them into bugs
    Triage(tools::triage::TriageArgs),
    /// Summarise a live or finished campaign
    Status(tools::status::StatusArgs),
    /// Write a campaign's charts, bugs and source coverage as one HTML page
    Report(tools::report::ReportArgs),
    /// Show which source lines a campaign reached, and what blocks the rest
    Coverage(tools::coverage::CoverageArgs),
    /// Show the edges that inputs hit, like afl-showmap
    Showmap(tools::showmap::ShowmapArgs),
    /// Minimize a corpus, keeping its coverage, like afl-cmin
    Cmin(tools::cmin::CminArgs),
    /// Minimize one input, keeping its crash or its coverage, like afl-tmin
    Tmin(tools::tmin::TminArgs),
    /// Check that a target behaves the same with and without the accelerator
    CheckAccel(tools::check_accel::CheckAccelArgs),
    /// Print the man page, or write every command's into a directory
    #[command(hide = true)]
    Man { directory: Option<PathBuf> },
    /// Print a shell's completion script
    #[command(hide = true)]
    Completions { shell: Shell },
}

pub fn tree() -> Command {
    // The compilers are here to be listed: `dispatch` hands them their words unparsed.
    let compiler = |name: &'static str, about: &'static str| {
        let words = Arg::new("ARGS").num_args(0..).allow_hyphen_values(true);
        Command::new(name)
            .about(about)
            .disable_help_flag(true)
            .arg(words.help("The compiler's arguments"))
    };
    let fuzzer = Flags::augment_args(Command::new("rfuzz"))
        .mut_args(|arg| like_getopt(arg, &NEVER_REPEATED))
        .subcommand(compiler("cc", "Compile C with instrumentation"))
        .subcommand(compiler("c++", "Compile C++ with instrumentation"));
    Tool::augment_subcommands(fuzzer)
        .mut_subcommands(|tool| tool.mut_args(|arg| like_getopt(arg, &[])))
        .bin_name("rfuzz")
        .about(env!("CARGO_PKG_DESCRIPTION"))
        .version(env!("CARGO_PKG_VERSION"))
        .disable_version_flag(true)
        .arg(
            Arg::new("version")
                .long("version")
                .action(ArgAction::Version)
                .help("Print the version")
                .help_heading(None),
        )
        .args_conflicts_with_subcommands(true)
        .override_usage(USAGE)
        .after_help(notes() + "\n`rfuzz -hh` also lists the environment variables.")
        .max_term_width(110)
}

/// Left to clap, the list of techniques would turn `--help` into its long form, with three lines to a flag.
fn notes() -> String {
    let values = Technique::value_variants()
        .iter()
        .filter_map(Technique::to_possible_value);
    let lines = values.map(|value| {
        format!(
            "  {:<18}{}\n",
            value.get_name(),
            value.get_help().cloned().unwrap_or_default()
        )
    });
    format!(
        "Techniques for --without:\n{}\n{EXAMPLES}",
        lines.collect::<String>()
    )
}

/// A flag's value may start with a hyphen, and the last of a repeated flag wins.
fn like_getopt(arg: Arg, never_repeated: &[&str]) -> Arg {
    let id = arg.get_id().clone();
    let (takes_value, is_single) = match arg.get_action() {
        _ if arg.is_positional() => return arg,
        ArgAction::Set => (
            arg.get_num_args()
                .is_none_or(|count| count.min_values() > 0),
            true,
        ),
        ArgAction::Append => (true, false),
        ArgAction::SetTrue => (false, true),
        _ => return arg,
    };
    let arg = arg.allow_hyphen_values(takes_value);
    if is_single && !never_repeated.contains(&id.as_str()) {
        arg.overrides_with(id)
    } else {
        arg
    }
}

pub fn write_manual(directory: Option<&Path>) -> Result<ExitCode> {
    let mut tree = tree().disable_help_subcommand(true);
    tree.build();
    let page = main_page(&tree)?;
    let Some(directory) = directory else {
        io::stdout().write_all(&page)?;
        return Ok(ExitCode::SUCCESS);
    };
    let write_all = || {
        std::fs::create_dir_all(directory)?;
        std::fs::write(directory.join("rfuzz.1"), page)?;
        let mut tools = tree.get_subcommands().filter(|tool| !tool.is_hide_set());
        tools.try_for_each(|tool| Man::new(tool.clone()).generate_to(directory).map(drop))
    };
    write_all().with_context(|| format!("cannot write man pages to {}", directory.display()))?;
    Ok(ExitCode::SUCCESS)
}

fn main_page(tree: &Command) -> io::Result<Vec<u8>> {
    let mut page = Vec::new();
    let parsed = Man::new(tree.clone());
    parsed.render_title(&mut page)?;
    parsed.render_name_section(&mut page)?;
    parsed.render_synopsis_section(&mut page)?;
    parsed.render_options_section(&mut page)?;
    parsed.render_subcommands_section(&mut page)?;

    let mut rest = Roff::new();
    rest.control("SH", ["NOTES"]).control("nf", []);
    rest.text([roman(notes())]).control("fi", []);
    rest.control("SH", ["ENVIRONMENT"]);
    for variable in VARIABLES {
        rest.control("TP", []);
        rest.text([bold(variable.names.join(", "))]);
        rest.text([roman(variable.summary())]);
    }
    page.extend(rest.to_roff().bytes());
    Ok(page)
}

pub fn write_completions(shell: Shell) -> Result<ExitCode> {
    // The generator panics if it cannot write.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut tree(), "rfuzz", &mut script);
    io::stdout().write_all(&script)?;
    Ok(ExitCode::SUCCESS)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn the_definition_is_consistent() {
        tree().debug_assert();
    }

    #[test]
    fn the_options_page_lists_exactly_the_flags() {
        let mut tree = tree();
        tree.build();
        let spellings = |arg: &Arg| {
            let short = arg.get_short().map(|short| format!("-{short}"));
            short
                .into_iter()
                .chain(arg.get_long().map(|long| format!("--{long}")))
        };
        let parsed: BTreeSet<String> = tree.get_arguments().flat_map(spellings).collect();

        let page = std::fs::read_to_string(concat!(
            env!("CARGO_MANIFEST_DIR"),
            "/docs/reference/options.md"
        ))
        .unwrap();
        let rows = page.lines().filter(|line| line.starts_with("| `-"));
        let first_cells = rows.map(|row| row.split(" | ").next().unwrap());
        let words = first_cells.flat_map(|cell| cell.split(['`', ' ']));
        let listed: BTreeSet<String> = words
            .filter(|word| word.starts_with('-'))
            .map(String::from)
            .collect();
        assert_eq!(parsed, listed);
    }
}
