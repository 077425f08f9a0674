//! `rfuzz coverage`.

mod builds;
#[path = "../common/mod.rs"]
mod common;
mod debug_info;
mod runs;

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use common::*;
use serde_json::Value;

const PARSER: &str = "coverage/parser.c";
/// For `parser.c`: `c` crashes, `d` hangs and `e` exits in the middle of a case.
const PARSER_INPUTS: [&str; 8] = ["a", "ab", "b", "c", "d", "e", "RIFx", "open ses"];

/// The number of the line of `source` that ends in a comment with these words.
fn line_of(source: &str, words: &str) -> u64 {
    let text = fs::read_to_string(testbin(source)).unwrap();
    let found = text
        .lines()
        .position(|line| line.ends_with(&format!("// {words}")));
    found.unwrap_or_else(|| panic!("no {words} in {source}")) as u64 + 1
}

fn coverage_in(scratch: &Scratch) -> Command {
    let mut coverage = rfuzz();
    coverage.current_dir(scratch.root()).arg("coverage");
    coverage
}

fn corpus(inputs: &[&str]) -> Scratch {
    let scratch = Scratch::on_disk();
    for input in inputs {
        scratch.write(format!("in/{input}"), input);
    }
    scratch
}

fn in_terminal(scratch: &Scratch, target: &Path, flags: &[&str]) -> Finished {
    let mut coverage = coverage_in(scratch);
    run(coverage
        .args(["-i", "in"])
        .args(flags)
        .arg("--")
        .arg(target)
        .arg("@@"))
}

struct Measured {
    json: Value,
    lcov: String,
    stderr: String,
}

impl Measured {
    fn by(scratch: &Scratch, arguments: &[&str]) -> Self {
        let mut coverage = coverage_in(scratch);
        let finished = run(coverage
            .args(["--json", "--lcov", "lines.info"])
            .args(arguments))
        .expect_success();
        Self {
            json: serde_json::from_str(&finished.stdout).unwrap(),
            lcov: fs::read_to_string(scratch.path("lines.info")).unwrap(),
            stderr: finished.stderr,
        }
    }

    fn of(target: &Path, arguments: &[&str], inputs: &[&str]) -> Self {
        let start = ["-i", "in", "--", target.to_str().unwrap()];
        Self::by(&corpus(inputs), &[&start, arguments].concat())
    }

    fn lines(&self, source: &str) -> BTreeMap<u64, u64> {
        let mut records = self.lcov.split("end_of_record");
        let record = records.find(|it| it.contains(&format!("{source}\n")));
        let record = record.unwrap_or_else(|| panic!("no {source} in\n{}", self.lcov));
        let pairs = record
            .lines()
            .filter_map(|it| it.strip_prefix("DA:")?.split_once(','));
        pairs
            .map(|(line, count)| (line.parse().unwrap(), count.parse().unwrap()))
            .collect()
    }

    #[track_caller]
    fn expect_counts(&self, source: &str, expected: &[(&str, u64)]) {
        let lines = self.lines(source);
        for (words, count) in expected {
            let found = lines.get(&line_of(source, words));
            assert_eq!(found, Some(count), "{words}\n{}{}", self.stderr, self.lcov);
        }
    }

    fn list(&self, key: &str) -> &[Value] {
        self.json[key].as_array().unwrap()
    }

    #[track_caller]
    fn function(&self, name: &str) -> &Value {
        let found = self
            .list("functions")
            .iter()
            .find(|it| it["function"] == name);
        found.unwrap_or_else(|| panic!("no {name} in {}", self.json["functions"]))
    }

    #[track_caller]
    fn blocker_of(&self, source: &str, missed: &str) -> &Value {
        let line = line_of(source, missed);
        let found = self
            .list("blockers")
            .iter()
            .find(|it| it["missed_line"] == line);
        found.unwrap_or_else(|| panic!("nothing blocks {missed} in {}", self.json["blockers"]))
    }
}

fn parser(toolchain: Toolchain, flags: &[&str]) -> PathBuf {
    Build::new(PARSER, toolchain)
        .flags(flags.iter().copied())
        .finish()
}
