//! Line charts over run time, as inline SVG.

use super::html::Html;
use crate::ui::text;

const WIDTH: f64 = 360.0;
const HEIGHT: f64 = 220.0;
/// The field inside the axes' labels.
const LEFT: f64 = 44.0;
const RIGHT: f64 = WIDTH - 20.0;
const TOP: f64 = 8.0;
const BOTTOM: f64 = HEIGHT - 22.0;
/// Weeks of rows are thinned to about this many points.
const MAX_POINTS: usize = 400;
/// As many as `style.css` defines.
const COLOURS: usize = 8;
const TICKS: f64 = 4.0;
/// Seconds between ticks that read well.
const TIME_STEPS: [u32; 15] = [
    1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 10_800, 21_600,
];
const DAY: f64 = 86_400.0;

/// Seconds and a value, in order of time.
pub type Series = Vec<(f64, f64)>;

pub fn colour_class(index: usize) -> String {
    format!("c{}", index % COLOURS)
}

pub fn figure(title: &str, lines: &[Series]) -> Html {
    let points = || lines.iter().flatten();
    let end = points().map(|point| point.0).fold(1.0, f64::max);
    let peak = points().map(|point| point.1).fold(1.0, f64::max);
    let value_step = round_step(peak / TICKS);
    let top = (peak / value_step).ceil() * value_step;
    let x = |seconds: f64| LEFT + (RIGHT - LEFT) * seconds / end;
    let y = |value: f64| BOTTOM - (BOTTOM - TOP) * value / top;

    let mut parts = Vec::new();
    for value in ticks(value_step, top) {
        let y = y(value);
        parts.push(Html::element(
            &format!("path class='grid' d='M{LEFT} {y:.1}H{RIGHT}'"),
            [],
        ));
        let place = format!(
            "text x='{}' y='{:.1}' text-anchor='end'",
            LEFT - 6.0,
            y + 4.0
        );
        parts.push(Html::leaf(&place, text::count(value as u64)));
    }
    for seconds in ticks(time_step(end / TICKS), end) {
        let place = format!(
            "text x='{:.1}' y='{}' text-anchor='middle'",
            x(seconds),
            HEIGHT - 5.0
        );
        parts.push(Html::leaf(&place, short_time(seconds as u64)));
    }
    for (index, line) in lines.iter().enumerate() {
        let path: Vec<String> = thinned(line)
            .map(|(seconds, value)| format!("{:.1},{:.1}", x(*seconds), y(*value)))
            .collect();
        let opening = format!(
            "polyline class='{}' points='{}'",
            colour_class(index),
            path.join(" ")
        );
        parts.push(Html::element(&opening, []));
    }
    let drawing = Html::element(
        &format!("svg viewBox='0 0 {WIDTH} {HEIGHT}' role='img'"),
        parts,
    );
    Html::element("figure", [Html::leaf("figcaption", title), drawing])
}

fn thinned(line: &Series) -> impl Iterator<Item = &(f64, f64)> {
    line.iter()
        .step_by(line.len() / MAX_POINTS + 1)
        .chain(line.last())
}

fn ticks(step: f64, end: f64) -> impl Iterator<Item = f64> {
    (0..=TICKS as u32)
        .map(move |tick| f64::from(tick) * step)
        .filter(move |tick| *tick <= end)
}

/// The least whole number of the form 1, 2 or 5 times a power of ten that is at least `least`.
fn round_step(least: f64) -> f64 {
    let power = 10f64.powf(least.max(1.0).log10().floor());
    [1.0, 2.0, 5.0]
        .into_iter()
        .map(|factor| factor * power)
        .find(|step| *step >= least)
        .unwrap_or(10.0 * power)
}

fn time_step(least: f64) -> f64 {
    let known = TIME_STEPS
        .into_iter()
        .map(f64::from)
        .find(|step| *step >= least);
    known.unwrap_or_else(|| round_step(least / DAY) * DAY)
}

/// `2h` for `2h 00m`.
fn short_time(seconds: u64) -> String {
    let time = text::duration(seconds);
    time.split(" 00").next().unwrap_or_default().into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_month_of_rows_makes_a_small_chart_with_round_ticks() {
        let month: Series = (0..=518_400)
            .map(|row| (f64::from(row) * 5.0, f64::from(row)))
            .collect();
        let svg = figure("Edges", &[month]).to_string();
        assert!(svg.len() < 8000, "{}", svg.len());
        assert!(
            [">600k<", ">10d<", ">30d<"]
                .iter()
                .all(|label| svg.contains(label)),
            "{svg}"
        );
    }
}
