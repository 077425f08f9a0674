//! Which variables exist, and what to say of those that do not.

mod others;
mod table;

use anyhow::{Result, bail};

pub use self::table::VARIABLES;
use crate::problem::Problem;

/// A name this many edits from a known one is taken for a misspelling.
const MAX_EDITS: usize = 3;

pub struct Variable {
    /// The usual spelling first.
    pub names: &'static [&'static str],
    pub support: Support,
    /// What it does, how it differs, or why it does nothing.
    pub text: &'static str,
}

/// Compared with AFL++ 4.40c.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Support {
    Same,
    Different,
    New,
    NoEffect,
    Unsupported,
}

impl Variable {
    pub fn summary(&self) -> String {
        let label = match self.support {
            Support::NoEffect => "No effect. ",
            Support::Unsupported => "Unsupported. ",
            _ => "",
        };
        format!("{label}{}", self.text.replace('`', ""))
    }
}

fn find(name: &str) -> Option<&'static Variable> {
    VARIABLES
        .iter()
        .find(|variable| variable.names.contains(&name))
}

/// Only what the table lists can be read, so the help and the manual leave nothing out.
pub fn spellings(name: &str) -> &'static [&'static str] {
    let variable = find(name);
    debug_assert!(variable.is_some(), "{name} is missing from the table");
    variable.map_or(&[], |variable| variable.names)
}

pub fn is_known(name: &str) -> bool {
    find(name).is_some() || others::contains(name)
}

pub fn refuse_unsupported(is_set: impl Fn(&str) -> bool) -> Result<()> {
    let mut unsupported = VARIABLES
        .iter()
        .filter(|variable| variable.support == Support::Unsupported);
    match unsupported.find(|variable| is_set(variable.names[0])) {
        Some(variable) => {
            bail!(
                Problem::new(format!("{} is not supported", variable.names[0]))
                    .evidence(variable.text.replace('`', ""))
            )
        }
        None => Ok(()),
    }
}

/// One warning for each variable that looks like ours but is unknown.
pub fn misspellings<'a>(names: impl Iterator<Item = &'a str>) -> Vec<String> {
    names
        .filter(|name| (name.starts_with("AFL_") || name.starts_with("RFUZZ_")) && !is_known(name))
        .map(|name| match nearest(name) {
            Some(meant) => format!("{name} is unknown and ignored; did you mean {meant}?"),
            None => format!("{name} is unknown and ignored"),
        })
        .collect()
}

fn nearest(name: &str) -> Option<String> {
    let stem = |name: &str| {
        name.split_once('_')
            .map_or(name, |(_, stem)| stem)
            .to_ascii_uppercase()
    };
    let typed = stem(name);
    let ours = VARIABLES
        .iter()
        .flat_map(|variable| variable.names)
        .map(|&name| name.to_owned());
    let known = ours.chain(others::names().map(|stem| format!("AFL_{stem}")));
    let (edits, best) = known
        .map(|known| (strsim::damerau_levenshtein(&typed, &stem(&known)), known))
        .min_by_key(|(edits, _)| *edits)?;
    (edits <= MAX_EDITS.max(typed.len() / 3) && edits < typed.len() / 2 + 1).then_some(best)
}

pub fn help() -> String {
    let entry = |variable: &Variable| {
        format!(
            "\n  {}\n      {}",
            variable.names.join(", "),
            variable.summary()
        )
    };
    let entries: String = VARIABLES.iter().map(entry).collect();
    format!("\nEnvironment:{entries}")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn warnings(name: &str) -> Vec<String> {
        misspellings([name].into_iter())
    }

    #[test]
    fn a_misspelling_gets_the_nearest_name() {
        for (typed, meant) in [
            ("AFL_AUTO_RESUME", "AFL_AUTORESUME"),
            ("AFL_HANG_TIMEOUT", "AFL_HANG_TMOUT"),
            ("AFL_NO_FORKSERVER", "AFL_NO_FORKSRV"),
            ("AFL_no_ui", "AFL_NO_UI"),
            ("AFL_NO_ACCEL", "RFUZZ_NO_ACCEL"),
            ("AFL_USE_ASNA", "AFL_USE_ASAN"),
        ] {
            assert_eq!(
                warnings(typed),
                [format!(
                    "{typed} is unknown and ignored; did you mean {meant}?"
                )]
            );
        }
        assert_eq!(warnings("AFL_ZZZ"), ["AFL_ZZZ is unknown and ignored"]);
    }

    #[test]
    fn variables_of_compilers_and_runtimes_pass_in_silence() {
        for name in [
            "AFL_USE_ASAN",
            "AFL_LLVM_CMPLOG",
            "AFL_DRIVER_DONT_DEFER",
            "AFL_FUZZER_LOOPCOUNT",
            "HOME",
        ] {
            assert_eq!(warnings(name), [""; 0]);
        }
    }

    #[test]
    fn the_options_page_lists_exactly_the_table() {
        let row = |variable: &Variable| {
            let support = match variable.support {
                Support::Same => "same",
                Support::Different => "different",
                Support::New => "new",
                Support::NoEffect => "no effect",
                Support::Unsupported => "unsupported",
            };
            format!(
                "| `{}` | {support} | {} |",
                variable.names.join("`, `"),
                variable.text
            )
        };
        let expected: Vec<String> = VARIABLES.iter().map(row).collect();
        let page = std::fs::read_to_string(concat!(
            env!("CARGO_MANIFEST_DIR"),
            "/docs/reference/options.md"
        ))
        .unwrap();
        let is_variable =
            |line: &&str| line.starts_with("| `AFL_") || line.starts_with("| `RFUZZ_");
        let listed: Vec<&str> = page.lines().filter(is_variable).collect();
        assert!(
            listed == expected,
            "docs/reference/options.md should have these rows:\n{}",
            expected.join("\n")
        );
    }
}
