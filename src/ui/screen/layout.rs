//! Where things go at each size. Everything fits 80x24. More room goes to further figures, the
//! charts and the notices; in less, the charts go first, then the gaps, then the lower panels.

use ratatui::buffer::Buffer;
use ratatui::layout::Rect;
use ratatui::text::{Line, Span};
use ratatui::widgets::Widget;

use super::panel::{self, Panel, take_bottom, take_top};
use super::{charts, notices, panels, theme, workers};
use crate::status::{Phase, Snapshot};
use crate::ui::text;
use crate::ui::view::View;

const MIN_COLUMN_WIDTH: u16 = 24;
const COLUMN_GAP: u16 = 3;
/// Below this height only the essentials are shown.
const MIN_HEIGHT: u16 = 9;
/// From this height on, panels show their optional rows.
const TALL: u16 = 32;
const MIN_CHART_HEIGHT: u16 = 4;
const MIN_NOTICES: u16 = 2;

pub fn render(view: &View, area: Rect) -> Buffer {
    let mut frame = Buffer::empty(area);
    let mut page = Page::new(area, &mut frame);
    if view.total.phase == Phase::Starting {
        page.frame_with(view);
        page.start_up(view);
    } else if page.columns < 2 || area.height < MIN_HEIGHT {
        page.essentials(view);
    } else {
        page.frame_with(view);
        page.campaign(view);
    }
    frame
}

/// The part of the screen that is still free, filled from the top.
struct Page<'a> {
    free: Rect,
    columns: u16,
    is_tall: bool,
    /// Blank lines between bands.
    gap: u16,
    frame: &'a mut Buffer,
}

impl<'a> Page<'a> {
    fn new(area: Rect, frame: &'a mut Buffer) -> Self {
        let margin = u16::from(area.width >= 80);
        let free = Rect {
            x: margin,
            width: area.width - 2 * margin,
            ..area
        };
        Self {
            free,
            columns: ((free.width + COLUMN_GAP) / (MIN_COLUMN_WIDTH + COLUMN_GAP)).min(4),
            is_tall: area.height >= TALL,
            gap: u16::from(area.height >= 19),
            frame,
        }
    }

    fn frame_with(&mut self, view: &View) {
        notices::header(view, take_top(&mut self.free, 1), self.frame);
        notices::footer(view, take_bottom(&mut self.free, 1), self.frame);
    }

    fn essentials(&mut self, view: &View) {
        let panel = panels::essentials(&view.total);
        panel.draw(
            take_top(&mut self.free, panel.rows.len() as u16 + 1),
            self.frame,
        );
        for chart in [charts::edges, charts::speed] {
            if self.free.height > MIN_CHART_HEIGHT + self.gap + MIN_NOTICES {
                chart(&view.history, self.band(MIN_CHART_HEIGHT + 1), self.frame);
            }
        }
        self.notices(view, self.free.height);
    }

    fn start_up(&mut self, view: &View) {
        let done: u64 = view.workers.iter().map(|one| one.progress.stage_done).sum();
        let seeds: u64 = view
            .workers
            .iter()
            .map(|one| one.progress.stage_total)
            .sum();
        let note = format!("{} of {}", text::exact(done), text::exact(seeds));
        let band = self.band(2);
        let line = panel::heading("Running the seeds", &note, band, self.frame);
        let bar = panel::bar(done as f64 / seeds.max(1) as f64, line.width.into());
        Line::from(Span::styled(bar, theme::GOOD)).render(line, self.frame);
        take_top(&mut self.free, self.gap);
        for (notice, line) in notices::select(view, self.free.height.into())
            .iter()
            .zip(self.free.rows())
        {
            notice.draw(line, self.frame);
        }
    }

    fn campaign(&mut self, view: &View) {
        // Even a short screen keeps a line for trouble or the newest bug.
        let kept = take_bottom(&mut self.free, 1);
        if view.workers.len() > 1 {
            self.many_workers(view);
        } else {
            self.one_worker(&view.total);
        }
        self.free.height += kept.height;
        let spare = self
            .free
            .height
            .saturating_sub(self.gap + MIN_CHART_HEIGHT + MIN_NOTICES);
        self.notices(view, MIN_NOTICES + spare / 3);
        if spare > 1 {
            take_bottom(&mut self.free, 1);
        }
        if self.free.height >= self.gap + MIN_CHART_HEIGHT {
            let band = self.band(self.free.height);
            charts::edges(&view.history, cell(band, 2, 0, 1), self.frame);
            charts::speed(&view.history, cell(band, 2, 1, 1), self.frame);
        }
    }

    fn one_worker(&mut self, status: &Snapshot) {
        let (short, long) = if self.is_tall { (6, 11) } else { (5, 8) };
        let (time, findings) = (panels::time(status), panels::findings(status));
        let (coverage, progress) = (panels::coverage(status), panels::progress(status));
        let queue = panels::queue(status);
        let last_band = if self.columns == 2 {
            self.panels(5, &[time, findings]);
            self.panels(6, &[progress, coverage]);
            vec![queue]
        } else {
            self.panels(short, &[time, findings, coverage, panels::target(status)]);
            vec![progress, queue]
        };
        let band = self.panels(long, &last_band);
        let taken = last_band.len() as u16;
        let rest = cell(band, self.columns, taken, self.columns - taken);
        panels::yields(status, rest.width, rest.height).draw(rest, self.frame);
    }

    fn many_workers(&mut self, view: &View) {
        let total = &view.total;
        let top = [
            panels::totals(total),
            panels::findings(total),
            panels::time(total),
        ];
        let band = self.panels(if self.is_tall { 6 } else { 5 }, &top);
        if self.columns == 4 {
            let last = cell(band, 4, 3, 1);
            panels::yields(total, last.width, last.height).draw(last, self.frame);
        }
        let wanted = u16::try_from(view.workers.len() + 1).unwrap_or(u16::MAX);
        let room = self.free.height.saturating_sub(self.gap + MIN_NOTICES - 1);
        workers::draw(&view.workers, self.band(wanted.min(room)), self.frame);
    }

    /// The next `height` lines after a gap; none if only a title would fit.
    fn band(&mut self, height: u16) -> Rect {
        if self.free.height < self.gap + 2 {
            return Rect {
                height: 0,
                ..self.free
            };
        }
        take_top(&mut self.free, self.gap);
        take_top(&mut self.free, height)
    }

    /// Draws as many panels as there are columns, side by side, and returns their band.
    fn panels(&mut self, height: u16, panels: &[Panel]) -> Rect {
        let band = self.band(height);
        for (index, panel) in (0..self.columns).zip(panels) {
            panel.draw(cell(band, self.columns, index, 1), self.frame);
        }
        band
    }

    /// Reserves `height` lines at the bottom, so that nothing moves when a notice arrives.
    fn notices(&mut self, view: &View, height: u16) {
        let mut area = take_bottom(&mut self.free, height);
        for notice in notices::select(view, area.height.into()).iter().rev() {
            notice.draw(take_bottom(&mut area, 1), self.frame);
        }
    }
}

/// `span` of the `columns` equal columns of `band`, starting with the one at `index`.
fn cell(band: Rect, columns: u16, index: u16, span: u16) -> Rect {
    let edge = |index: u16| (band.width + COLUMN_GAP) * index / columns;
    Rect {
        x: band.x + edge(index),
        width: (edge(index + span) - edge(index)).saturating_sub(COLUMN_GAP),
        ..band
    }
}
