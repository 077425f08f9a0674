//! The report's sections.

use super::Member;
use super::chart::{self, Series};
use super::html::Html;
use crate::status::{Snapshot, StageYield, totals};
use crate::store::read::{self, PlotRow};
use crate::tools::status;
use crate::tools::triage::listing;
use crate::triage::Bug;
use crate::ui::text::{self, count, exact, percent, plural};
use crate::ui::yields;

const STYLE: &str = include_str!("style.css");
/// The page needs no script and no other file, so it is allowed none.
const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'";
/// How much of a bug's input is shown.
const DUMPED_BYTES: u64 = 128;
const BYTES_PER_ROW: usize = 16;

/// Without `bugs`, those that the campaign recorded are listed.
pub fn render(members: &[Member], bugs: Option<Bugs>) -> String {
    let instances: Vec<Snapshot> = members.iter().map(|member| member.status.clone()).collect();
    let total = totals::of(&instances);
    let bugs = bugs.unwrap_or_else(|| recorded_bugs(&total));
    let title = Html::leaf("title", format!("rfuzz report: {}", total.banner));
    let body = Html::element(
        "main",
        [
            header(&total, instances.len()),
            tiles(&total, bugs.count),
            section("Over time", [charts(members), legend(&instances)]),
            section("Bugs", bugs.content),
            section("Yield of each stage", [stages(&total.stages)]),
            section("Instances", [instance_table(&instances, total.timing.now)]),
        ],
    );
    format!(
        "<!DOCTYPE html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n\
         <meta http-equiv=\"Content-Security-Policy\" content=\"{POLICY}\">\n\
         <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
         {title}<style>\n{STYLE}</style>\n{body}</html>\n"
    )
}

fn section(title: &str, content: impl IntoIterator<Item = Html>) -> Html {
    Html::element(
        "section",
        [Html::leaf("h2", title)].into_iter().chain(content),
    )
}

fn header(total: &Snapshot, instances: usize) -> Html {
    let updated = chrono::DateTime::from_timestamp(total.timing.now as i64, 0)
        .filter(|_| total.timing.now > 0);
    let updated = updated.map(|time| format!(" · as of {}", time.format("%Y-%m-%d %H:%M UTC")));
    let facts = format!(
        "rfuzz report · {}{}",
        plural(instances, "instance", "instances"),
        updated.unwrap_or_default()
    );
    Html::element(
        "header",
        [Html::leaf("h1", &total.banner), Html::leaf("p", facts)],
    )
}

fn tiles(total: &Snapshot, bugs: Option<usize>) -> Html {
    let found = &total.findings;
    let tile = |label: &str, value: String, is_alarming: bool| {
        let opening = if is_alarming {
            "div class='alarm'"
        } else {
            "div"
        };
        Html::element(opening, [Html::leaf("b", value), Html::leaf("span", label)])
    };
    let edges = format!(
        "edges ({})",
        percent(total.coverage.edges_found, total.coverage.total_edges)
    );
    Html::element(
        "div class='tiles'",
        [
            tile(
                "distinct bugs",
                bugs.map_or("?".into(), |bugs| exact(bugs as u64)),
                bugs > Some(0),
            ),
            tile(
                "crashes",
                exact(found.saved_crashes),
                found.saved_crashes > 0,
            ),
            tile("hangs", exact(found.saved_hangs), false),
            tile(&edges, exact(total.coverage.edges_found), false),
            tile("queue entries", exact(total.queue.count), false),
            tile("runs", count(total.runs.total), false),
            tile(
                "run time",
                text::duration(total.timing.run_time_ms / 1000),
                false,
            ),
        ],
    )
}

fn charts(members: &[Member]) -> Html {
    // A count starts at zero, and its last value may be newer than the last row.
    let counted = |value: fn(&PlotRow) -> f64, last: fn(&Snapshot) -> u32| -> Vec<Series> {
        let line = |member: &Member| {
            let mut line = vec![(0.0, 0.0)];
            line.extend(
                member
                    .plot
                    .iter()
                    .map(|row| (row.seconds as f64, value(row))),
            );
            let end =
                (member.status.timing.run_time_ms as f64 / 1000.0).max(line[line.len() - 1].0);
            line.push((end, f64::from(last(&member.status))));
            line
        };
        members.iter().map(line).collect()
    };
    let edges = counted(|row| row.edges as f64, |status| status.coverage.edges_found);
    let crashes = counted(
        |row| row.crashes as f64,
        |status| status.findings.saved_crashes,
    );
    let speeds: Vec<Series> = members.iter().map(|member| speed(&member.plot)).collect();
    let figures = [
        ("Edges", edges),
        ("Runs per second", speeds),
        ("Saved crashes", crashes),
    ];
    Html::element(
        "div class='charts'",
        figures.map(|(title, lines)| chart::figure(title, &lines)),
    )
}

/// Each row's speed is that of the time before it, so the first one reaches back to the start.
fn speed(plot: &[PlotRow]) -> Series {
    let rows = || {
        plot.iter()
            .filter(|row| row.runs_per_second.is_finite() && row.runs_per_second > 0.0)
    };
    let start = rows().next().map(|row| (0.0, row.runs_per_second));
    start
        .into_iter()
        .chain(rows().map(|row| (row.seconds as f64, row.runs_per_second)))
        .collect()
}

fn legend(instances: &[Snapshot]) -> Html {
    let key = |(index, one): (usize, &Snapshot)| {
        Html::leaf(
            &format!("span class='{}'", chart::colour_class(index)),
            &one.instance,
        )
    };
    let keys = instances.iter().enumerate().filter(|_| instances.len() > 1);
    Html::element("p class='legend'", keys.map(key))
}

fn table<const N: usize>(headings: [&str; N], rows: impl Iterator<Item = [Html; N]>) -> Html {
    let head = Html::element("tr", headings.map(|heading| Html::leaf("th", heading)));
    let rows = rows.map(|cells| Html::element("tr", cells.map(|cell| Html::element("td", [cell]))));
    Html::element(
        "div class='wide'",
        [Html::element("table", [head].into_iter().chain(rows))],
    )
}

fn stages(stages: &[StageYield]) -> Html {
    let rows = yields::by_strategy(stages, usize::MAX);
    let most_finds = rows.iter().map(|row| row.finds).max().unwrap_or(0).max(1);
    let all_time = rows
        .iter()
        .fold(0, |sum: u64, row| sum.saturating_add(row.time_ms));
    let cells = |row: &StageYield| {
        let measured =
            |figure: String| Html::text(if row.runs > 0 { figure } else { "–".into() });
        let width = 100.0 * row.finds as f64 / most_finds as f64;
        [
            Html::text(&row.name),
            Html::element(&format!("div class='bar' style='width:{width:.1}%'"), []),
            Html::text(exact(row.finds)),
            measured(count(row.runs)),
            measured(row.runs.checked_div(row.finds).map_or("–".into(), count)),
            measured(percent(row.time_ms, all_time)),
        ]
    };
    table(
        ["stage", "", "finds", "runs", "runs per find", "time"],
        rows.iter().map(cells),
    )
}

fn instance_table(instances: &[Snapshot], now: u64) -> Html {
    table(
        status::HEADINGS,
        instances
            .iter()
            .map(|one| status::row(one, now).map(Html::text)),
    )
}

/// The section on bugs.
pub struct Bugs {
    /// None if there are crashes that nothing has told apart.
    count: Option<usize>,
    content: Vec<Html>,
}

pub fn bugs(bugs: &[Bug]) -> Bugs {
    let tally = Html::leaf("p", listing::tally(bugs));
    Bugs {
        count: Some(bugs.iter().filter(|bug| bug.reproduces()).count()),
        content: [tally].into_iter().chain(bugs.iter().map(bug)).collect(),
    }
}

fn bug(bug: &Bug) -> Html {
    let mut facts = listing::facts(bug);
    let data = read::bounded(&bug.input, DUMPED_BYTES).unwrap_or_default();
    for (index, bytes) in data.chunks(BYTES_PER_ROW).enumerate() {
        facts.push((if index == 0 { "bytes" } else { "" }, dump(bytes)));
    }
    let entries = facts
        .iter()
        .flat_map(|(label, value)| [Html::leaf("dt", label), Html::leaf("dd", value)]);
    Html::element(
        "article",
        [
            Html::leaf("h3", &bug.fault.signature.title),
            Html::element("dl", entries),
        ],
    )
}

fn dump(bytes: &[u8]) -> String {
    let hex: Vec<String> = bytes.iter().map(|byte| format!("{byte:02x}")).collect();
    let shown = |byte: &u8| {
        if byte.is_ascii_graphic() {
            char::from(*byte)
        } else {
            '.'
        }
    };
    format!(
        "{:<2$} {}",
        hex.join(" "),
        bytes.iter().map(shown).collect::<String>(),
        3 * BYTES_PER_ROW
    )
}

fn recorded_bugs(total: &Snapshot) -> Bugs {
    let found = &total.findings;
    if found.saved_crashes == 0 {
        return bugs(&[]);
    }
    let note = Html::leaf(
        "p",
        "The crashes were not replayed for this report; rfuzz triage gives their stacks.",
    );
    let titles = found
        .bugs
        .iter()
        .map(|title| Html::element("article", [Html::leaf("h3", title)]));
    Bugs {
        count: Some(found.bugs.len()).filter(|count| *count > 0),
        content: [note].into_iter().chain(titles).collect(),
    }
}
