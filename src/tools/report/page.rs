//! The report's sections.

use super::Member;
use super::bugs::{self, Bugs};
use super::chart::{self, Series};
use super::html::{Html, section, table};
use crate::status::{Snapshot, StageYield, totals};
use crate::store::read::PlotRow;
use crate::tools::status;
use crate::ui::text::{self, count, exact, percent, plural};
use crate::ui::yields;

const STYLE: &str = include_str!("style.css");
/// The page needs no script and no other file, so it is allowed none.
const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'";

/// Without `bugs`, those that the campaign recorded are listed.
pub fn render(members: &[Member], bugs: Option<Bugs>, coverage: Vec<Html>) -> String {
    let instances: Vec<Snapshot> = members.iter().map(|member| member.status.clone()).collect();
    let total = totals::of(&instances);
    let bugs = bugs.unwrap_or_else(|| bugs::recorded(&total));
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
        ]
        .into_iter()
        .chain(coverage),
    );
    format!(
        "<!DOCTYPE html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n\
         <meta http-equiv=\"Content-Security-Policy\" content=\"{POLICY}\">\n\
         <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
         {title}<style>\n{STYLE}</style>\n{body}</html>\n"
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
