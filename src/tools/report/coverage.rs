//! The sections on source coverage: blockers, unreached functions, unstable lines and files.

use super::html::{Html, facts, section, table};
use super::source::SourceView;
use crate::source_coverage::{Blocker, SourceCoverage};
use crate::tools::coverage::listing;
use crate::tools::coverage::source_text::SourceTexts;

/// How many blockers are shown at first, and how many behind a click.
const OPEN_BLOCKERS: usize = 10;
const LISTED_BLOCKERS: usize = 100;
const LISTED_FUNCTIONS: usize = 15;
const LISTED_UNSTABLE: usize = 100;

/// The view comes last, once it knows every line that is linked to.
pub fn sections(
    coverage: &SourceCoverage,
    texts: &SourceTexts,
    view: &mut SourceView,
) -> Vec<Html> {
    let mut cards = Vec::new();
    for (rank, blocker) in (1..).zip(coverage.blockers.iter().take(LISTED_BLOCKERS)) {
        cards.push(card(rank, blocker, texts, view));
    }
    let more = cards.split_off(OPEN_BLOCKERS.min(cards.len()));
    if !more.is_empty() {
        let summary = Html::leaf("summary", format!("The next {}", more.len()));
        cards.push(Html::element("details", [summary].into_iter().chain(more)));
    }

    let missed = coverage.never_entered();
    let missed = Vec::from_iter(missed.iter().take(LISTED_FUNCTIONS).map(|function| {
        let place = function.line.map(|line| texts.place(line));
        [
            view.link(function.line, listing::short(&function.name)),
            Html::text(place.unwrap_or_default()),
            Html::text(listing::size(function)),
        ]
    }));
    let unstable = listing::unstable_functions(coverage, texts).into_iter();
    let unstable = unstable.take(LISTED_UNSTABLE);
    let unstable = Vec::from_iter(unstable.map(|(first, text)| [view.link(first.line, text)]));

    let mut sections = vec![section(
        "Coverage",
        [Html::leaf("p", listing::totals(coverage))],
    )];
    if !cards.is_empty() {
        let meaning =
            "These branches always went the same way. Those that block the most code come first.";
        cards.insert(0, Html::leaf("p", meaning));
        sections.push(section("Blockers", cards));
    }
    if !missed.is_empty() {
        let rows = table(["function", "place", "size"], missed.into_iter());
        sections.push(section("Largest functions never entered", [rows]));
    }
    if !unstable.is_empty() {
        let rows = table(
            ["lines that differ between runs of one input"],
            unstable.into_iter(),
        );
        sections.push(section("Unstable lines", [rows]));
    }
    sections.push(section("Source", view.render()));
    sections
}

fn card(rank: usize, blocker: &Blocker, texts: &SourceTexts, view: &mut SourceView) -> Html {
    let title = [
        Html::text(format!("{rank}. ")),
        view.link(
            blocker.location.line,
            listing::location(&blocker.location, texts),
        ),
        Html::text(format!(" {}", listing::behind(blocker))),
    ];
    let linked = |fact: listing::BlockerFact| (fact.label, view.link(fact.line, fact.text));
    let facts = facts(listing::facts(blocker, texts).into_iter().map(linked));
    view.mark_blocker(blocker.location.line, rank);
    Html::element(
        &format!("article class='blocker' id='b{rank}'"),
        [Html::element("h3", title), facts],
    )
}
