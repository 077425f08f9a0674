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
    bugs: "abcdefghijklmnopqrstuvwxy12",
};
const C_WITH_ASAN: Planted = Planted {
    bugs: "abcdefghijklmnopqrstuvwxy12ABCDEFGHIJKLMNOPQRS",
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
        let letters: BTreeSet<char> = bug["crashes"]
            .as_array()
            .unwrap()
            .iter()
            .map(letter)
            .collect();
        let title = &bug["title"];
        assert_eq!(letters.len(), 1, "{label}: {letters:?} merged in {title}");
        assert!(
            bug["reproduces"] == true && bug["flaky"] == false,
            "{label}: {letters:?} {title}"
        );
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

#[test]
fn planted_bugs_in_c_stay_apart() {
    let bugs = C.measure(Toolchain::Afl404, &["-O2"], ["", ""]);
    let titles = [
        "SIGABRT in bad_width (",
        "SIGABRT in bad_magic (",
        "SIGABRT in own_abort (",
        "called from bad_row (",
        "called from no_length (",
    ];
    expect_titles(&bugs, &titles);
    C.measure(Toolchain::Gcc, &["-O0"], ["", ""]);
    // gcc changes two of the functions so that they only pass on a parameter.
    C.measure(Toolchain::Gcc, &["-O2"], ["lu", "lu"]);
    C.measure(Toolchain::Gcc, &["-static"], ["", "hi"]);
    // The two sizes that are too large do not fit in 32 bits.
    let bugs = "abcdefghijknopqrstuvwxy12";
    Planted { bugs, ..C }.measure(Toolchain::Gcc, &["-m32"], ["", ""]);
}

#[test]
fn planted_bugs_behind_the_interceptors_of_asan_stay_apart() {
    let bugs = C_WITH_ASAN.measure(Toolchain::Clang, &["-fsanitize=address"], ["", ""]);
    let titles = [
        "memory error in scan_name (",
        "memory error in find_tag (",
        "memory error in span_word (",
        "memory error in wide_name (",
        "memory error in read_size (",
        "memory error in split_list (",
        "freed in early_close (",
        "called from lost_node (",
    ];
    expect_titles(&bugs, &titles);
}

#[test]
fn planted_bugs_in_cxx_stay_apart() {
    let bugs = CXX.measure(Toolchain::Clang, &["-O2"], ["", ""]);
    let titles = [
        "uncaught exception in bad_tag(",
        "out of memory in huge_image(",
    ];
    expect_titles(&bugs, &titles);
    CXX.measure(Toolchain::Gcc, &["-O0"], ["", ""]);
}

#[test]
fn planted_bugs_in_rust_stay_apart() {
    // Without names, the standard library's frames cannot be told from the target's.
    let bugs = RUST.measure(Toolchain::Rustc, &[], ["", "ghijkl"]);
    let titles = [
        "called from planted_bugs::bad_width (",
        "panic in planted_bugs::early_end (",
        "out of memory in planted_bugs::hungry_image (",
    ];
    expect_titles(&bugs, &titles);
    RUST.measure(Toolchain::Rustc, &["-O"], ["", "efghijklm"]);
}

#[test]
fn panics_inside_the_standard_library_are_blamed_on_the_lines_of_a_cargo_afl_harness() {
    let source = "triage/library_panics.rs";
    let target = build(source, Toolchain::CargoAfl);
    let scratch = crashes(["c1", "c2", "d1"]);
    let bugs = parse(triage(&scratch, &["--json"], &[target.as_ref()]));
    expect_bugs(
        &bugs,
        source,
        &[("capacity", "panic", 2), ("duration", "panic", 1)],
    );
}

#[test]
fn assertions_whose_calls_were_merged_are_placed_by_their_messages() {
    let source = "triage/inlined_assert.c";
    for toolchain in [Toolchain::Afl404, Toolchain::Clang, Toolchain::Gcc] {
        let target = Build::new(source, toolchain).flags(["-O2"]).finish();
        let bugs = bugs_on_stdin(&crashes(["w.", ".w", ".."]), &target);
        let kind = "assertion-failure";
        expect_bugs(&bugs, source, &[("width", kind, 2), ("same", kind, 1)]);
        assert_eq!(bugs[0]["frames"][0]["function"], "check_width");
    }
}

#[test]
fn a_crash_by_exit_code_is_placed_at_the_caller_that_gave_up() {
    let source = "triage/exits.c";
    let campaign = Campaign::new(build(source, Toolchain::Afl404)).env("AFL_CRASH_EXITCODE", "7");
    let scratch = recorded(&campaign, ["w", "w2", "t"]);
    let bugs = recorded_bugs(&scratch);
    expect_bugs(
        &bugs,
        source,
        &[("wide", "exit-code", 2), ("tall", "exit-code", 1)],
    );
    replay(&scratch, &bugs[0]).expect_code(7);
}
