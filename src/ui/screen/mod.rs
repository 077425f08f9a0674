//! The full-screen display: keys, resizing and redrawing.

mod charts;
mod layout;
mod notices;
mod panel;
mod panels;
mod terminal;
mod theme;
mod workers;

use std::time::Duration;

use ratatui::backend::{Backend, CrosstermBackend};
use ratatui::buffer::Buffer;
use ratatui::layout::Rect;
use ratatui::style::Color;
use unicode_width::UnicodeWidthStr;

use super::lines::{self, Interval, Lines};
use super::view::{Message, View};
use super::{Output, Summary, stdout};
use crate::signals;
pub use terminal::abandon as abandon_terminal;
use terminal::{Key, STANDARD_SIZE};

/// Twice a second looks alive and stays readable.
const REDRAW_INTERVAL: Duration = Duration::from_millis(500);
/// Messages logged behind the screen are printed when it closes, up to this many.
const MAX_HELD_MESSAGES: usize = 200;
const CLEAR: &[u8] = b"\x1b[2J";

pub struct Screen {
    colour: bool,
    /// What the terminal shows, if that is known.
    shown: Option<Buffer>,
    pace: Interval,
    held: Vec<Message>,
    /// After Ctrl-Z the terminal is the shell's until `fg`.
    suspended: bool,
    /// Serves before the first figures, and after a panic has closed the screen.
    plain: Lines,
}

impl Screen {
    pub fn new(colour: bool) -> Self {
        Self {
            colour,
            shown: None,
            pace: Interval::new(REDRAW_INTERVAL),
            held: Vec::new(),
            suspended: false,
            plain: Lines::new(lines::status_line),
        }
    }

    fn hold(&mut self, news: &[Message]) {
        self.held.extend_from_slice(news);
        let surplus = self.held.len().saturating_sub(MAX_HELD_MESSAGES);
        self.held.drain(..surplus);
    }

    fn handle_key(&mut self, key: Key) {
        match key {
            Key::Quit => signals::request_stop(),
            Key::Redraw => self.shown = None,
            Key::Suspend => {
                self.suspended = true;
                terminal::suspend();
            }
        }
    }

    fn draw(&mut self, view: &View) {
        let area = terminal::size();
        self.shown.take_if(|shown| shown.area != area);
        if self.shown.is_some() && !self.pace.is_due() {
            return;
        }
        let mut bytes = Vec::new();
        let before = self.shown.take().unwrap_or_else(|| {
            bytes.extend_from_slice(CLEAR);
            Buffer::empty(area)
        });
        let mut frame = layout::render(view, area);
        if !self.colour {
            frame
                .content
                .iter_mut()
                .for_each(|cell| cell.fg = Color::Reset);
        }
        let changes = before.diff(&frame);
        if !changes.is_empty() {
            // Writing to a vector cannot fail.
            let _ = CrosstermBackend::new(&mut bytes).draw(changes.into_iter());
        }
        terminal::paint(&bytes);
        self.shown = Some(frame);
    }
}

impl Output for Screen {
    fn update(&mut self, view: &View, news: &[Message]) {
        if !view.has_figures() || terminal::is_abandoned() {
            return self.plain.update(view, news);
        }
        self.hold(news);
        if self.suspended && !terminal::is_foreground() {
            return;
        }
        self.suspended = false;
        if terminal::claim() {
            self.shown = None;
        }
        self.draw(view);
        for key in terminal::keys() {
            self.handle_key(key);
        }
    }

    fn close(&mut self, summary: Option<&Summary>) {
        terminal::abandon();
        stdout::write(self.held.iter().map(Message::as_line).collect::<String>());
        self.plain.close(summary);
    }
}

/// The screen at its standard size, for a log.
pub fn as_text(view: &View) -> String {
    text_of(&layout::render(view, STANDARD_SIZE)) + "\n"
}

fn text_of(frame: &Buffer) -> String {
    let Rect { width, height, .. } = frame.area;
    let mut text = String::new();
    for y in 0..height {
        let mut line = String::new();
        let mut x = 0;
        while x < width {
            let symbol = frame[(x, y)].symbol();
            line += symbol;
            x += symbol.width().max(1) as u16;
        }
        text += line.trim_end();
        text.push('\n');
    }
    text
}

#[cfg(test)]
mod tests;
