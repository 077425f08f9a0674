//! The screen's lines of prose: the header, the footer, bugs, the store's state and messages.

use ratatui::buffer::Buffer;
use ratatui::layout::Rect;
use ratatui::style::Style;
use ratatui::text::{Line, Span};
use ratatui::widgets::Widget;
use unicode_width::UnicodeWidthStr;

use super::theme;
use crate::log::Level;
use crate::problem::Problem;
use crate::status::{AcceleratorMode, RemoteStatus};
use crate::ui::text::{self, count, harmless};
use crate::ui::view::{Message, View};

/// A short tag and a sentence.
pub struct Notice {
    tag: &'static str,
    tag_style: Style,
    text: String,
    style: Style,
}

impl Notice {
    fn new(tag: &'static str, tag_style: Style, text: String, style: Style) -> Self {
        Self {
            tag,
            tag_style,
            text,
            style,
        }
    }

    pub fn draw(&self, area: Rect, frame: &mut Buffer) {
        let tag = format!("{:<5} ", self.tag);
        let text = text::clip(
            &self.text,
            usize::from(area.width).saturating_sub(tag.len()),
        );
        let spans = vec![
            Span::styled(tag, self.tag_style),
            Span::styled(text, self.style),
        ];
        Line::from(spans).render(area, frame);
    }

    /// Draws `aside` at the right end, and the notice in what is left.
    fn draw_beside(&self, aside: Span, area: Rect, frame: &mut Buffer) {
        let width = area.width.saturating_sub(aside.content.width() as u16 + 2);
        self.draw(Rect { width, ..area }, frame);
        Line::from(aside).right_aligned().render(area, frame);
    }
}

pub fn header(view: &View, area: Rect, frame: &mut Buffer) {
    let total = &view.total;
    let mut facts = Vec::new();
    if view.workers.len() > 1 {
        facts.push(format!("{} workers", view.workers.len()));
    } else {
        facts.push(text::clip(&harmless(&total.instance), 20));
        facts.extend(total.target.core.map(|core| format!("core {core}")));
    }
    facts.push(total.phase.name().into());
    let title = Notice::new(
        "rfuzz",
        theme::TITLE,
        harmless(&total.banner),
        theme::STRONG,
    );
    title.draw_beside(Span::styled(facts.join(" · "), theme::FAINT), area, frame);
}

pub fn footer(view: &View, area: Rect, frame: &mut Buffer) {
    let target = &view.total.target;
    let (text, style) = match (target.accelerator, &target.fallback_reason) {
        (mode, Some(reason)) => (format!("{mode}: {}", harmless(reason)), theme::WARNING),
        (AcceleratorMode::Unknown, None) => ("starting".into(), theme::FAINT),
        (mode @ AcceleratorMode::Off, None) => (mode.to_string(), theme::PLAIN),
        (mode, None) => (mode.to_string(), theme::GOOD),
    };
    let accelerator = Notice::new("accelerator", theme::FAINT, text, style);
    accelerator.draw_beside(Span::styled("q to quit", theme::FAINT), area, frame);
}

/// At most `room` notices. Problems and the store's state come first. The newest bugs follow, but
/// leave up to half of the remaining lines to the newest messages.
pub fn select(view: &View, room: usize) -> Vec<Notice> {
    let mut notices: Vec<Notice> = view.total.problems.iter().flat_map(problem).collect();
    notices.extend(view.total.remote.iter().map(store));
    notices.truncate(room);
    let left = room - notices.len();
    let for_bugs = left - view.messages.len().min(left / 2);
    let bugs = &view.total.findings.bugs;
    let bug = |title: &String| Notice::new("bug", theme::ALARM, harmless(title), theme::PLAIN);
    notices.extend(bugs[bugs.len().saturating_sub(for_bugs)..].iter().map(bug));
    let shown = Vec::from_iter(view.total.problems.iter().map(Problem::to_string));
    let is_shown = |text: &str| {
        shown
            .iter()
            .flat_map(|it| it.lines())
            .any(|line| text.ends_with(line))
    };
    let messages = Vec::from_iter(view.messages.iter().filter(|it| !is_shown(&it.text)));
    let older = messages.len().saturating_sub(room - notices.len());
    notices.extend(messages.into_iter().skip(older).map(message));
    notices
}

/// What is wrong, its cure, and the last of the evidence.
fn problem(problem: &Problem) -> Vec<Notice> {
    let line = |tag, text: &String, style| {
        Notice::new(tag, theme::WARNING, harmless(text.trim_start()), style)
    };
    let mut lines = vec![line("alert", &problem.what, theme::WARNING)];
    lines.extend(
        problem
            .cure
            .iter()
            .map(|cure| line("try", cure, theme::PLAIN)),
    );
    lines.extend(
        problem
            .evidence
            .last()
            .map(|evidence| line("", evidence, theme::PLAIN)),
    );
    lines
}

fn store(link: &RemoteStatus) -> Notice {
    let waiting = count(link.waiting);
    if let Some(trouble) = &link.trouble {
        let text = format!("unreachable, {waiting} waiting: {}", harmless(trouble));
        return Notice::new("store", theme::WARNING, text, theme::WARNING);
    }
    let hosts = text::plural(link.hosts, "host", "hosts");
    let (sent, received) = (count(link.uploaded), count(link.downloaded));
    let text = format!("{hosts}, {sent} sent, {received} received, {waiting} waiting");
    Notice::new("store", theme::FAINT, text, theme::PLAIN)
}

fn message(message: &Message) -> Notice {
    let text = message.text.clone();
    match message.level {
        Level::Warning => Notice::new("warn", theme::WARNING, text, theme::PLAIN),
        Level::Info | Level::Debug => Notice::new("note", theme::FAINT, text, theme::FAINT),
    }
}
