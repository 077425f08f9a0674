//! The table of workers under `-j`.

use ratatui::buffer::Buffer;
use ratatui::layout::{Constraint, Rect};
use ratatui::text::Line;
use ratatui::widgets::{Row, Table, Widget};

use super::panel::take_bottom;
use super::{panels, theme};
use crate::status::{Phase, Snapshot};
use crate::ui::text::{self, count, harmless};

struct Column {
    title: &'static str,
    width: u16,
    value: fn(&Snapshot) -> String,
}

const fn column(title: &'static str, width: u16, value: fn(&Snapshot) -> String) -> Column {
    Column {
        title,
        width,
        value,
    }
}

/// The most important first: the last ones go when room is short.
const COLUMNS: [Column; 14] = [
    column("Worker", 10, |one| harmless(&one.instance)),
    column("speed", 8, |one| text::speed(one.runs.per_second)),
    column("edges", 6, |one| count(one.coverage.edges_found)),
    column("finds", 6, |one| count(one.queue.found)),
    column("crashes", 7, |one| count(one.findings.saved_crashes)),
    column("last find", 11, |one| {
        text::ago(one.timing.last_find, one.timing.now)
    }),
    column("schedule", 9, |one| harmless(&one.progress.schedule)),
    column("stage", 12, activity),
    column("execs", 6, |one| count(one.runs.total)),
    column("corpus", 6, |one| count(one.queue.count)),
    column("hangs", 6, |one| count(one.findings.saved_hangs)),
    column("cycles", 6, |one| count(one.progress.cycles)),
    column("accel", 7, |one| one.target.accelerator.to_string()),
    column("core", 4, |one| {
        one.target.core.map_or("-".into(), |core| core.to_string())
    }),
];

fn activity(worker: &Snapshot) -> String {
    match worker.phase {
        Phase::Fuzzing => harmless(&worker.progress.stage),
        phase => phase.name().into(),
    }
}

pub fn draw(workers: &[Snapshot], mut area: Rect, frame: &mut Buffer) {
    if workers.len() >= usize::from(area.height) {
        let last = take_bottom(&mut area, 1);
        let hidden = workers.len() - usize::from(area.height.saturating_sub(1));
        let note = format!("and {hidden} more; rfuzz status lists them all");
        Line::styled(note, theme::FAINT).render(last, frame);
    }
    let mut used = 0;
    let fits = |column: &&Column| {
        used += column.width + 1;
        used <= area.width + 1
    };
    let columns: Vec<&Column> = COLUMNS.iter().take_while(fits).collect();
    let row_of = |cell: &dyn Fn(&Column) -> String| {
        Row::new(
            columns
                .iter()
                .enumerate()
                .map(|(index, column)| match index {
                    0 => Line::from(cell(column)),
                    _ => Line::from(cell(column)).right_aligned(),
                }),
        )
    };
    let rows = workers.iter().take(area.height.into()).map(|worker| {
        let needs_attention = worker.phase == Phase::Stopped || panels::is_slow(worker);
        row_of(&|column| (column.value)(worker)).style(theme::when(needs_attention, theme::WARNING))
    });
    let widths = columns.iter().map(|column| Constraint::Min(column.width));
    Table::new(rows, widths)
        .header(row_of(&|column| column.title.into()).style(theme::TITLE))
        .render(area, frame);
}
