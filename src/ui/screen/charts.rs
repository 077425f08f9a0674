//! Line charts of edges and speed over the run.

use ratatui::buffer::Buffer;
use ratatui::layout::Rect;
use ratatui::style::Color;
use ratatui::symbols::Marker;
use ratatui::text::Line;
use ratatui::widgets::Widget;
use ratatui::widgets::canvas::{self, Canvas};

use super::panel::{heading, take_bottom, take_top};
use super::theme;
use crate::ui::history::{Sample, Timeline};
use crate::ui::text;

/// The longest count and a space.
const AXIS_WIDTH: u16 = 6;

pub fn edges(history: &Timeline, area: Rect, frame: &mut Buffer) {
    let points = points(history, |sample| sample.edges, area.width);
    // Late finds are small beside the total, so the scale starts where the run did.
    let floor = points.iter().map(|point| point.1).reduce(f64::min);
    let body = heading("Edges", &span(history), area, frame);
    plot(&points, floor.unwrap_or(0.0), Color::Green, body, frame);
}

pub fn speed(history: &Timeline, area: Rect, frame: &mut Buffer) {
    let points = points(history, |sample| sample.speed, area.width);
    let body = heading("Execs per second", &span(history), area, frame);
    plot(&points, 0.0, Color::Cyan, body, frame);
}

fn span(history: &Timeline) -> String {
    match history.samples() {
        [first, .., last] => format!(
            "last {}",
            text::duration((last.time_ms - first.time_ms) / 1000)
        ),
        _ => String::new(),
    }
}

/// About one point for each column, the mean of its samples; both ends are exact.
fn points(history: &Timeline, value: fn(&Sample) -> f64, width: u16) -> Vec<(f64, f64)> {
    let [first, between @ .., last] = history.samples() else {
        return Vec::new();
    };
    let mean = |samples: &[Sample]| {
        let sum: f64 = samples.iter().map(value).sum();
        (
            samples[samples.len() / 2].time_ms as f64,
            sum / samples.len() as f64,
        )
    };
    let per_point = (between.len() / usize::from(width.max(1))).max(1);
    let groups = [std::slice::from_ref(first)]
        .into_iter()
        .chain(between.chunks(per_point));
    groups
        .chain([std::slice::from_ref(last)])
        .map(mean)
        .collect()
}

fn plot(points: &[(f64, f64)], floor: f64, color: Color, area: Rect, frame: &mut Buffer) {
    let [first, .., last] = points else { return };
    if area.width <= AXIS_WIDTH || area.height == 0 {
        return;
    }
    let peak = points
        .iter()
        .map(|point| point.1)
        .fold(floor + 1.0, f64::max);
    let mut axis = Rect {
        width: AXIS_WIDTH - 1,
        ..area
    };
    for (value, line) in [
        (peak, take_top(&mut axis, 1)),
        (floor, take_bottom(&mut axis, 1)),
    ] {
        let label = text::count(value.round() as u64);
        Line::styled(label, theme::FAINT)
            .right_aligned()
            .render(line, frame);
    }
    let field = Rect {
        x: area.x + AXIS_WIDTH,
        width: area.width - AXIS_WIDTH,
        ..area
    };
    Canvas::default()
        .marker(Marker::Braille)
        .x_bounds([first.0, last.0])
        .y_bounds([floor, peak])
        .paint(|canvas| {
            for pair in points.windows(2) {
                canvas.draw(&canvas::Line::new(
                    pair[0].0, pair[0].1, pair[1].0, pair[1].1, color,
                ));
            }
        })
        .render(field, frame);
}
