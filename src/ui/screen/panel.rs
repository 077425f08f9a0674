//! The screen's building block: a ruled title over rows of a label and a value.

use ratatui::buffer::Buffer;
use ratatui::layout::Rect;
use ratatui::style::Style;
use ratatui::text::{Line, Span};
use ratatui::widgets::Widget;
use unicode_width::UnicodeWidthStr;

use super::theme;
use crate::ui::text;

pub struct Row {
    label: String,
    value: String,
    style: Style,
}

pub fn row(label: impl Into<String>, value: impl Into<String>) -> Row {
    Row {
        label: label.into(),
        value: value.into(),
        style: theme::PLAIN,
    }
}

impl Row {
    pub fn styled(self, style: Style) -> Self {
        Self { style, ..self }
    }

    /// The value has first claim on the room.
    fn draw(&self, area: Rect, frame: &mut Buffer) {
        let room = usize::from(area.width);
        let value = text::clip(
            &self.value,
            room.saturating_sub(self.label.width().min(6) + 1),
        );
        let label = text::clip(&self.label, room.saturating_sub(value.width() + 1));
        Span::styled(label, theme::FAINT).render(area, frame);
        Line::from(Span::styled(value, self.style))
            .right_aligned()
            .render(area, frame);
    }
}

pub struct Panel {
    pub title: &'static str,
    /// Stands at the right end of the rule.
    pub note: String,
    /// The most important first: the last ones go when room is short.
    pub rows: Vec<Row>,
}

impl Panel {
    pub fn new(title: &'static str, rows: impl Into<Vec<Row>>) -> Self {
        Self {
            title,
            note: String::new(),
            rows: rows.into(),
        }
    }

    pub fn draw(&self, area: Rect, frame: &mut Buffer) {
        let body = heading(self.title, &self.note, area, frame);
        for (row, line) in self.rows.iter().zip(body.rows()) {
            row.draw(line, frame);
        }
    }
}

/// Draws a ruled title on the first line of `area` and returns the rest.
pub fn heading(title: &str, note: &str, area: Rect, frame: &mut Buffer) -> Rect {
    let room = usize::from(area.width).saturating_sub(title.width() + 1);
    let note = match note.width() {
        width if width == 0 || width + 2 > room => String::new(),
        _ => format!(" {note}"),
    };
    let rule = format!(" {}{note}", "─".repeat(room - note.width()));
    let line = Line::from(vec![
        Span::styled(title, theme::TITLE),
        Span::styled(rule, theme::FAINT),
    ]);
    let mut rest = area;
    line.render(take_top(&mut rest, 1), frame);
    rest
}

/// Cuts up to `height` lines off the top of `area`.
pub fn take_top(area: &mut Rect, height: u16) -> Rect {
    let height = height.min(area.height);
    let top = Rect { height, ..*area };
    area.y += height;
    area.height -= height;
    top
}

/// Cuts up to `height` lines off the bottom of `area`.
pub fn take_bottom(area: &mut Rect, height: u16) -> Rect {
    let height = height.min(area.height);
    area.height -= height;
    Rect {
        y: area.bottom(),
        height,
        ..*area
    }
}

/// A bar of `width` cells, filled to `share`.
pub fn bar(share: f64, width: usize) -> String {
    let filled = ((share * width as f64).round() as usize).min(width);
    "━".repeat(filled) + &" ".repeat(width - filled)
}
