//! The results as text for the terminal, and the phrases that the report shares.

use unicode_width::UnicodeWidthStr;

use super::source_text::SourceTexts;
use crate::source_coverage::{
    Blocker, CodeLocation, FunctionCoverage, ReachedShare, SourceCoverage,
};
use crate::ui::text::{clip, exact, harmless, percent, plural};

/// Generated code may have a whole table on a line, and a template's name has no end.
const WIDEST_TEXT: usize = 120;

pub fn short(text: &str) -> String {
    clip(text, WIDEST_TEXT)
}

/// `stability` is the campaign's.
pub fn text(
    coverage: &SourceCoverage,
    texts: &SourceTexts,
    top: usize,
    stability: Option<f64>,
) -> String {
    let sections = [
        files(coverage, texts),
        never_entered(coverage, texts, top),
        blockers(coverage, texts, top),
        unstable(coverage, texts, top, stability),
        vec![totals(coverage)],
    ];
    let sections = sections.iter().filter(|lines| !lines.is_empty());
    let joined = sections.map(|lines| lines.iter().map(|line| harmless(line) + "\n").collect());
    joined.collect::<Vec<String>>().join("\n")
}

pub fn totals(coverage: &SourceCoverage) -> String {
    let part = |share: ReachedShare, what| {
        let ReachedShare { reached, total } = share;
        format!(
            "{} of {} {what} ({})",
            exact(reached),
            exact(total),
            percent(reached, total)
        )
    };
    let inputs = &coverage.inputs;
    let mut text = plural(inputs.total, "input", "inputs") + " reached ";
    if !coverage.files.is_empty() {
        text += &(part(coverage.line_share(None), "lines") + " and ");
    }
    text += &(part(coverage.function_share(None), "functions") + ".");
    if inputs.crashed + inputs.timed_out > 0 {
        let [crashed, timed_out] = [inputs.crashed, inputs.timed_out].map(|it| exact(it as u64));
        text += &format!(" {crashed} crashed and {timed_out} timed out.");
    }
    text
}

/// The percentage, and the two counts.
pub fn share(ReachedShare { reached, total }: ReachedShare) -> [String; 2] {
    let percentage = if total == 0 {
        "-".into()
    } else {
        percent(reached, total)
    };
    [percentage, format!("{}/{}", exact(reached), exact(total))]
}

pub fn files_heading(texts: &SourceTexts) -> String {
    match texts.root.as_os_str().is_empty() {
        true => "file".into(),
        false => format!("file in {}", texts.root.display()),
    }
}

fn files(coverage: &SourceCoverage, texts: &SourceTexts) -> Vec<String> {
    if coverage.files.is_empty() {
        return Vec::new();
    }
    let heading = files_heading(texts);
    let mut rows = vec![[
        "lines".into(),
        String::new(),
        "functions".into(),
        String::new(),
        heading,
    ]];
    for (file, name) in coverage.files.iter().zip(&texts.names) {
        let [lines, line_counts] = share(coverage.line_share(Some(file)));
        let [functions, function_counts] = share(coverage.function_share(Some(file)));
        rows.push([lines, line_counts, functions, function_counts, name.clone()]);
    }
    columns(&rows)
}

/// All but the last are aligned to the right.
fn columns<const N: usize>(rows: &[[String; N]]) -> Vec<String> {
    let widths: [usize; N] = std::array::from_fn(|column| match column + 1 < N {
        true => rows
            .iter()
            .map(|row| row[column].width())
            .max()
            .unwrap_or(0),
        false => 0,
    });
    let line = |row: &[String; N]| {
        let cells = row.iter().zip(widths);
        cells
            .map(|(cell, width)| format!("  {cell:>width$}"))
            .collect()
    };
    rows.iter().map(line).collect()
}

fn heading(title: &str, shown: usize, all: usize) -> String {
    match shown < all {
        true => format!(
            "{title} ({shown} of {}; --top shows more)",
            exact(all as u64)
        ),
        false => title.into(),
    }
}

pub fn size(function: &FunctionCoverage) -> String {
    match function.lines.total {
        0 => plural(function.bytes, "byte", "bytes"),
        lines => plural(lines, "line", "lines"),
    }
}

fn never_entered(coverage: &SourceCoverage, texts: &SourceTexts, top: usize) -> Vec<String> {
    let missed = coverage.never_entered();
    let rows = Vec::from_iter(missed.iter().take(top).map(|function| {
        let place = function
            .line
            .map(|line| format!(" ({})", texts.place(line)));
        [
            size(function),
            short(&function.name) + &place.unwrap_or_default(),
        ]
    }));
    titled(
        heading("Largest functions never entered", top, missed.len()),
        columns(&rows),
    )
}

fn titled(title: String, mut lines: Vec<String>) -> Vec<String> {
    if !lines.is_empty() {
        lines.insert(0, title);
    }
    lines
}

/// `parser.c:12 in parse`.
pub fn location(location: &CodeLocation, texts: &SourceTexts) -> String {
    let function = location.function.as_ref().map(|name| short(name));
    let parts = location
        .line
        .map(|line| texts.place(line))
        .into_iter()
        .chain(function);
    parts.collect::<Vec<_>>().join(" in ")
}

/// What a blocker keeps from running.
pub fn behind(blocker: &Blocker) -> String {
    let code = match blocker.unreached_lines {
        0 => plural(blocker.unreached_bytes, "byte of code", "bytes of code"),
        lines => plural(lines, "line", "lines"),
    };
    match blocker.unreached_functions {
        0 => format!("blocks {code}"),
        count => format!(
            "blocks {code} and {}",
            plural(count, "function", "functions")
        ),
    }
}

/// A labelled line about a blocker, not yet made harmless.
pub struct BlockerFact {
    pub label: &'static str,
    pub text: String,
    /// The line of source that it names.
    pub line: Option<(usize, u32)>,
}

pub fn facts(blocker: &Blocker, texts: &SourceTexts) -> Vec<BlockerFact> {
    let mut facts = Vec::new();
    let mut add = |label, text, line| facts.push(BlockerFact { label, text, line });
    let source = |line| texts.line(line).map(|text| short(&text));
    if let Some(text) = blocker.location.line.and_then(source) {
        add("branch", text, None);
    }
    for (label, line) in [
        ("inlined at", blocker.inlined_at),
        ("never runs", blocker.missed_line),
    ] {
        if let Some(line) = line.filter(|it| Some(*it) != blocker.location.line) {
            let text = source(line).map(|text| format!(": {text}"));
            add(
                label,
                texts.place(line) + &text.unwrap_or_default(),
                Some(line),
            );
        }
    }
    if let Some((values, input)) = &blocker.values {
        let relation = match values.relation {
            "==" => String::new(),
            other => format!("{other} "),
        };
        let origin = match values.is_constant {
            true => "the same for every input".into(),
            false => format!("from {}", input.display()),
        };
        add("wanted", relation + &values.wanted, None);
        add("closest", format!("{}, {origin}", values.closest), None);
    }
    if blocker.ignores_input {
        add(
            "note",
            "this branch also runs without the input, so no seed is likely to change it".into(),
            None,
        );
    }
    let size = plural(blocker.input_size, "byte", "bytes");
    add(
        "input",
        format!("{} ({size})", blocker.input.display()),
        None,
    );
    facts
}

fn blockers(coverage: &SourceCoverage, texts: &SourceTexts, top: usize) -> Vec<String> {
    let mut lines = Vec::new();
    for (rank, blocker) in (1..).zip(coverage.blockers.iter().take(top)) {
        lines.push(format!(
            "{rank:>3}. {} {}",
            location(&blocker.location, texts),
            behind(blocker)
        ));
        let facts = facts(blocker, texts).into_iter();
        lines.extend(facts.map(|fact| format!("       {:<11} {}", fact.label, fact.text)));
    }
    titled(heading("Blockers", top, coverage.blockers.len()), lines)
}

/// For each function with unstable code: its first such place, and a text that names them all.
pub fn unstable_functions<'a>(
    coverage: &'a SourceCoverage,
    texts: &SourceTexts,
) -> Vec<(&'a CodeLocation, String)> {
    let file = |place: &CodeLocation| place.line.map(|(file, _)| file);
    let groups = coverage
        .unstable
        .chunk_by(|a, b| a.function == b.function && file(a) == file(b));
    let describe = |places: &'a [CodeLocation]| {
        let numbers = Vec::from_iter(places.iter().filter_map(|it| Some(it.line?.1)));
        let spans = numbers.chunk_by(|a, b| a + 1 == *b).map(|span| match span {
            [first, .., last] => format!("{first}-{last}"),
            _ => span[0].to_string(),
        });
        let spans = short(&spans.collect::<Vec<_>>().join(", "));
        let lines = file(&places[0]).map(|file| format!("{}:{spans}", texts.names[file]));
        let function = places[0].function.as_ref().map(|name| short(name));
        (
            &places[0],
            Vec::from_iter(lines.into_iter().chain(function)).join(" in "),
        )
    };
    groups.map(describe).collect()
}

fn unstable(
    coverage: &SourceCoverage,
    texts: &SourceTexts,
    top: usize,
    stability: Option<f64>,
) -> Vec<String> {
    let functions = unstable_functions(coverage, texts);
    if let Some(stability) = stability.filter(|it| *it < 100.0 && functions.is_empty()) {
        return vec![format!(
            "The campaign's stability is {stability:.2}%, but no line varied in this replay."
        )];
    }
    let lines = functions
        .iter()
        .take(top)
        .map(|(_, text)| format!("  {text}"));
    titled(
        heading(
            "Unstable lines, which differ between runs of one input",
            top,
            functions.len(),
        ),
        lines.collect(),
    )
}
