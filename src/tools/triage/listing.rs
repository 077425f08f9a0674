//! The list of bugs, for people and as JSON. `docs/reference/tools.md` describes the JSON, which is promised.

use std::borrow::Cow;

use serde::Serialize;

use crate::triage::{Bug, Frame};
use crate::ui::json;
use crate::ui::text::{harmless, plural};

#[derive(Serialize)]
struct Listing<'a> {
    bugs: Vec<Record<'a>>,
}

#[derive(Serialize)]
struct Record<'a> {
    title: &'a str,
    kind: &'a str,
    detail: Option<&'a str>,
    frames: &'a [Frame],
    count: usize,
    input: Cow<'a, str>,
    size: usize,
    reproduces: bool,
    flaky: bool,
    needs_history: bool,
    replay: String,
    crashes: Vec<Cow<'a, str>>,
}

pub fn json<'a>(bugs: &'a [Bug]) -> String {
    let record = |bug: &'a Bug| Record {
        title: &bug.fault.signature.title,
        kind: &bug.fault.kind,
        detail: bug.fault.detail.as_deref(),
        frames: &bug.fault.frames,
        count: bug.crashes.len(),
        input: bug.input.to_string_lossy(),
        size: bug.size,
        reproduces: bug.reproduces(),
        flaky: bug.repeats.0 < bug.repeats.1,
        needs_history: bug.needs_history(),
        replay: bug.replay_command(),
        crashes: bug
            .crashes
            .iter()
            .map(|crash| crash.to_string_lossy())
            .collect(),
    };
    json::to_line(&Listing {
        bugs: bugs.iter().map(record).collect(),
    })
}

pub fn text(bugs: &[Bug]) -> String {
    let mut lines = Vec::new();
    for (number, bug) in (1..).zip(bugs) {
        lines.push(format!("Bug {number}: {}", bug.fault.signature.title));
        for (label, value) in facts(bug) {
            lines.push(format!("  {label:<11} {value}"));
        }
        lines.push(String::new());
    }
    lines.push(tally(bugs));
    lines.iter().map(|line| harmless(line) + "\n").collect()
}

/// Labelled lines about one bug, not yet made harmless.
pub fn facts(bug: &Bug) -> Vec<(&'static str, String)> {
    let fault = &bug.fault;
    let kind = match &fault.detail {
        Some(detail) => format!("{}: {detail}", fault.kind),
        None => fault.kind.clone(),
    };
    let mut facts = vec![("kind", kind)];
    for (depth, frame) in fault.frames.iter().enumerate() {
        let function = frame.function.as_ref().map(|name| format!("{name} at "));
        let line = format!("#{depth} {}{}", function.unwrap_or_default(), frame.place());
        facts.push((if depth == 0 { "stack" } else { "" }, line));
    }
    facts.extend([
        ("crashes", bug.crashes.len().to_string()),
        (
            "input",
            format!(
                "{} ({})",
                bug.input.display(),
                plural(bug.size, "byte", "bytes")
            ),
        ),
        ("reproduces", reliability(bug)),
        ("replay", bug.replay_command()),
    ]);
    facts
}

fn reliability(bug: &Bug) -> String {
    let (repeated, tries) = bug.repeats;
    if !bug.reproduces() {
        "no".into()
    } else if repeated < tries {
        // The replay that first showed the bug counts too.
        format!("sometimes ({} of {} replays)", repeated + 1, tries + 1)
    } else if bug.needs_history() {
        "yes, after the inputs recorded before it".into()
    } else {
        "yes".into()
    }
}

/// `2 bugs in 17 crashes.`
pub fn tally(bugs: &[Bug]) -> String {
    let (real, unrepeated): (Vec<&Bug>, Vec<&Bug>) = bugs.iter().partition(|bug| bug.reproduces());
    let crashes = |bugs: &[&Bug]| {
        plural(
            bugs.iter().map(|bug| bug.crashes.len()).sum::<usize>(),
            "crash",
            "crashes",
        )
    };
    let mut sentences = Vec::new();
    if !real.is_empty() {
        sentences.push(format!(
            "{} in {}.",
            plural(real.len(), "bug", "bugs"),
            crashes(&real)
        ));
    }
    if !unrepeated.is_empty() {
        sentences.push(format!(
            "{} did not reproduce. Try a sanitizer build after --, or fuzz with AFL_PERSISTENT_RECORD=1000.",
            crashes(&unrepeated)
        ));
    }
    if sentences.is_empty() {
        "No crashes.".into()
    } else {
        sentences.join(" ")
    }
}
