//! The source files, coloured by line.
//!
//! To open quickly however large the program, a stretch of lines with one colour is one element,
//! and the browser lays out only the chunks of open files that are in view.

use std::collections::{BTreeMap, HashSet};
use std::path::Path;

use super::html::Html;
use crate::source_coverage::{FileCoverage, PathRules, SourceCoverage};
use crate::tools::coverage::listing;
use crate::tools::coverage::source_text::{SourceText, SourceTexts};
use crate::ui::text::{clip, count};

const CHUNK_LINES: u32 = 200;
const WIDEST_LINE: usize = 400;
const TAB_WIDTH: usize = 4;

/// A file's index and a line in it.
type Line = (usize, u32);

#[derive(Clone, Copy, PartialEq, Eq)]
enum LineState {
    NoCode,
    Reached,
    Missed,
    Unstable,
    Blocker,
}

impl LineState {
    fn class(self) -> &'static str {
        match self {
            Self::NoCode => "n",
            Self::Reached => "r",
            Self::Missed => "m",
            Self::Unstable => "u",
            Self::Blocker => "b",
        }
    }
}

pub struct SourceView<'a> {
    coverage: &'a SourceCoverage,
    texts: &'a SourceTexts,
    rules: &'a PathRules,
    /// The lines that are linked to, each with the ranks of its blockers.
    anchors: BTreeMap<Line, Vec<usize>>,
    unstable: HashSet<Line>,
}

impl<'a> SourceView<'a> {
    pub fn new(coverage: &'a SourceCoverage, texts: &'a SourceTexts, rules: &'a PathRules) -> Self {
        Self {
            coverage,
            texts,
            rules,
            anchors: BTreeMap::new(),
            unstable: coverage.unstable.iter().filter_map(|it| it.line).collect(),
        }
    }

    /// The line of a file that is named as the debug information has it.
    pub fn find(&self, built_as: &str, line: u32) -> Option<Line> {
        let path = self.rules.locate(Path::new(built_as));
        let file = self.coverage.files.iter().position(|it| it.path == path)?;
        Some((file, line))
    }

    /// Only the text, if the page does not have the line.
    pub fn link(&mut self, line: Option<Line>, text: impl AsRef<str>) -> Html {
        let Some((file, number)) = line.filter(|it| self.texts.line(*it).is_some()) else {
            return Html::text(text);
        };
        self.anchors.entry((file, number)).or_default();
        Html::inline(&format!("a href='#f{file}-{number}'"), [Html::text(text)])
    }

    pub fn mark_blocker(&mut self, line: Option<Line>, rank: usize) {
        if let Some(line) = line {
            self.anchors.entry(line).or_default().push(rank);
        }
    }

    pub fn render(&self) -> Vec<Html> {
        if self.coverage.files.is_empty() {
            let advice = "The target has no debug information. To see its lines, build it with -g.";
            return vec![Html::leaf("p", advice)];
        }
        let keys = [
            (LineState::Reached, "reached"),
            (LineState::Missed, "never reached"),
            (LineState::Blocker, "blocker"),
            (LineState::Unstable, "unstable"),
        ];
        let keys =
            keys.map(|(state, name)| Html::leaf(&format!("span class={}", state.class()), name));
        let note = Html::text("Beside each line's number is how many inputs reach it.");
        let heading = [
            listing::files_heading(self.texts),
            "lines".into(),
            "functions".into(),
        ];
        let heading = Html::element(
            "div class='heading'",
            heading.map(|it| Html::leaf("span", it)),
        );
        let files = self.coverage.files.iter().enumerate();
        let files = files.map(|(index, file)| self.file(index, file));
        vec![
            Html::element("p class='keys'", keys.into_iter().chain([note])),
            Html::element("div class='files'", [heading].into_iter().chain(files)),
        ]
    }

    fn file(&self, index: usize, file: &FileCoverage) -> Html {
        let shares = [
            self.coverage.line_share(Some(file)),
            self.coverage.function_share(Some(file)),
        ];
        let shares = shares.map(|share| {
            let [percentage, counts] = listing::share(share);
            let width = 100 * share.reached / share.total.max(1);
            let opening = format!("span class='share' style='--share:{width}%'");
            Html::element(&opening, [Html::leaf("b", percentage), Html::text(counts)])
        });
        let name = Html::leaf("span", &self.texts.names[index]);
        let mut content = vec![Html::element("summary", [name].into_iter().chain(shares))];
        match &self.texts.texts[index] {
            Some(text) => {
                let firsts = (1..=text.line_count()).step_by(CHUNK_LINES as usize);
                content.extend(firsts.map(|first| self.chunk(index, text, first)));
            }
            None => content.push(Html::leaf(
                "p",
                format!(
                    "{} cannot be read. If it has moved, pass --path-map OLD=NEW.",
                    file.path.display()
                ),
            )),
        }
        Html::element("details", content)
    }

    /// The numbers are a column of their own, so that code can be copied without them.
    fn chunk(&self, file: usize, text: &SourceText, first: u32) -> Html {
        let counts = &self.coverage.files[file].lines;
        let numbers = first..=text.line_count().min(first + CHUNK_LINES - 1);
        let lines = Vec::from_iter(numbers.map(|number| {
            let found = counts.binary_search_by_key(&number, |(line, _)| *line);
            let inputs = found.ok().map(|index| counts[index].1);
            let ranks = self.anchors.get(&(file, number));
            let state = match inputs {
                _ if ranks.is_some_and(|it| !it.is_empty()) => LineState::Blocker,
                _ if self.unstable.contains(&(file, number)) => LineState::Unstable,
                None => LineState::NoCode,
                Some(0) => LineState::Missed,
                Some(_) => LineState::Reached,
            };
            (number, inputs, state, ranks)
        }));
        let margin = lines.iter().map(|(number, inputs, ..)| {
            Html::line(format!(
                "{number} {:>6}",
                inputs.map(count).unwrap_or_default()
            ))
        });
        let stretches = lines.chunk_by(|a, b| a.2 == b.2 && a.3.is_none() && b.3.is_none());
        let code = stretches.map(|stretch| {
            let (number, _, state, ranks) = stretch[0];
            let shown = |number| shown(&text.line(number).unwrap_or_default());
            let class = state.class();
            let Some(ranks) = ranks else {
                let lines = stretch.iter().map(|line| Html::line(shown(line.0)));
                return Html::inline(&format!("div class={class}"), lines);
            };
            let back = |rank| {
                Html::inline(
                    &format!("a href='#b{rank}'"),
                    [Html::text(format!("blocker {rank}"))],
                )
            };
            let content = [Html::text(shown(number))]
                .into_iter()
                .chain(ranks.iter().map(back));
            let opening = format!("div class={class} id='f{file}-{number}'");
            Html::inline(&opening, content.chain([Html::line("")]))
        });
        Html::element(
            &format!("div class='chunk' style='--lines:{}'", lines.len()),
            [
                Html::inline("div class='margin'", margin),
                Html::inline("div class='code'", code),
            ],
        )
    }
}

/// With tabs and form feeds as white space, where other control characters are spelt out.
fn shown(line: &str) -> String {
    let mut shown = String::with_capacity(line.len());
    for (index, part) in clip(line, WIDEST_LINE).split(['\t', '\x0c']).enumerate() {
        if index > 0 {
            shown += &" ".repeat(TAB_WIDTH - shown.chars().count() % TAB_WIDTH);
        }
        shown += part;
    }
    shown
}
