//! Counts the planted bugs that triage merges and splits. `--nocapture` shows the figures.

use std::collections::BTreeMap;

use super::*;

/// A direct call, and a recursion that is 0, 100 and 400 calls deep.
const PATHS: [char; 4] = ['0', '1', '2', '5'];

struct Planted {
    source: &'static str,
    /// The letter of each bug.
    bugs: &'static str,
}

const C: Planted = Planted {
    source: "triage/planted_bugs.c",
    bugs: "abcdefghijklmnopqrstuvwxy",
};
const C_WITH_ASAN: Planted = Planted {
    bugs: "abcdefghijklmnopqrstuvwxyABCDEFGHIJKLMNOPQRS",
    ..C
};
const CXX: Planted = Planted {
    source: "triage/planted_bugs.cc",
    bugs: "abcdefghijkl",
};
const RUST: Planted = Planted {
    source: "triage/planted_bugs.rs",
    bugs: "abcdefghijklmn",
};

impl Planted {
    /// Asserts that no two bugs merge and that only `may_split` do, with names and then stripped.
    /// Returns the bugs that were found with names.
    #[track_caller]
    fn measure(&self, toolchain: Toolchain, flags: &[&str], may_split: [&str; 2]) -> Vec<Value> {
        let named = Build::new(self.source, toolchain).flags(flags.to_vec());
        let (named, folder) = (named.finish(), Scratch::on_disk());
        let stripped = folder.path("stripped");
        run(command("strip").arg("-o").arg(&stripped).arg(&named)).expect_success();
        let paths = |bug| PATHS.map(|path| format!("{bug}{path}"));
        let scratch = crashes(self.bugs.chars().flat_map(paths));
        let mut listings = Vec::new();
        for (target, may_split) in [named, stripped].iter().zip(may_split) {
            let bugs = parse(triage(&scratch, &["--json", "-j2"], &[target.as_ref()]));
            let label = format!("{toolchain:?} {flags:?} {}", name_of(target));
            let split = split_bugs(&scratch, &bugs, &label);
            println!("{label}: {} bugs, split: {split:?}", self.bugs.len());
            assert!(split.chars().all(|bug| may_split.contains(bug)), "{label}");
            listings.push(bugs);
        }
        listings.swap_remove(0)
    }
}

/// The letters that are in more than one bug.
#[track_caller]
fn split_bugs(scratch: &Scratch, bugs: &[Value], label: &str) -> String {
    let mut counts = BTreeMap::<char, usize>::new();
    for bug in bugs {
        let letter = |crash| char::from(fs::read(scratch.path(text(crash))).unwrap()[0]);
        let letters: BTreeSet<char> = bug["crashes"].as_array().unwrap().iter().map(letter).collect();
        let title = &bug["title"];
        assert_eq!(letters.len(), 1, "{label}: {letters:?} merged in {title}");
        assert!(bug["reproduces"] == true && bug["flaky"] == false, "{label}: {letters:?} {title}");
        *counts.entry(*letters.first().unwrap()).or_default() += 1;
    }
    counts.retain(|_, count| *count > 1);
    counts.into_keys().collect()
}

#[track_caller]
fn expect_titles(bugs: &[Value], parts: &[&str]) {
    let titles: Vec<&str> = bugs.iter().map(|bug| text(&bug["title"])).collect();
    for part in parts {
        let count = titles.iter().filter(|title| title.contains(part)).count();
        assert_eq!(count, 1, "{part}: {titles:#?}");
    }
}
