"""An SVG plot of edges or bugs over time from saved results: a panel for each target and mode."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from html import escape
from statistics import median

from .results import FEWEST_EDGES, PEERS, Results, Run, can_race

# Told apart by colour-blind readers too.
COLOURS = ["#0072b2", "#d55e00", "#009e73", "#cc79a7"]
WIDTH, HEIGHT = 230, 140
LEFT, TOP, RIGHT, BOTTOM = 48, 28, 16, 28
LEGEND_HEIGHT = 52
FIRST_SECOND = 0.1
SAMPLES = 60
COLUMNS = 3


@dataclass(frozen=True)
class Measure:
    name: str
    at: Callable[[Run, float], int]


EDGES = Measure("Edges", Run.edges_at)
BUGS = Measure("Distinct bugs", Run.bugs_at)


def text(x: float, y: float, words: str, style: str = "") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" {style}>{escape(words)}</text>'


def round_ticks(low: int, high: int) -> range:
    """Round numbers that enclose the values."""
    steps = (digit * 10**power for power in range(9) for digit in (1, 2, 5))
    step = next(step for step in steps if high - low <= 4 * step)
    return range(low // step * step, (high // step + 1) * step + 1, step)


def panel(title: str, series: dict[str, list[Run]], seconds: int, measure: Measure) -> list[str]:
    """`series` has the runs to draw in each colour."""
    decades = math.log10(seconds / FIRST_SECOND)
    times = [FIRST_SECOND * 10 ** (decades * step / SAMPLES) for step in range(SAMPLES + 1)]
    runs = [run for trials in series.values() for run in trials]
    lowest = min(measure.at(run, times[0]) for run in runs)
    ticks = round_ticks(lowest, max(measure.at(run, math.inf) for run in runs))

    def x(time: float) -> float:
        return WIDTH * math.log10(time / FIRST_SECOND) / decades

    def y(count: float) -> float:
        return HEIGHT * (ticks[-1] - count) / (ticks[-1] - ticks[0])

    def points(values: list[float]) -> list[str]:
        return [f"{x(at):.1f},{y(count):.1f}" for at, count in zip(times, values, strict=True)]

    parts = [text(0, -9, title, 'font-weight="bold"')]
    for count in ticks:
        parts.append(f'<path d="M0 {y(count):.1f}h{WIDTH}" stroke="#e4e4e4"/>')
        parts.append(text(-5, y(count) + 4, f"{count:,}", 'text-anchor="end"'))
    for time in [*(10.0**power for power in range(-1, 6) if 4 * 10**power < seconds), seconds]:
        parts.append(f'<path d="M{x(time):.1f} 0v{HEIGHT}" stroke="#e4e4e4"/>')
        parts.append(text(x(time), HEIGHT + 15, f"{time:g} s", 'text-anchor="middle"'))
    for colour, trials in reversed(series.items()):
        samples = [[measure.at(run, time) for run in trials] for time in times]
        band = points([min(it) for it in samples]) + points([max(it) for it in samples])[::-1]
        middle = " ".join(points([median(it) for it in samples]))
        parts.append(f'<polygon points="{" ".join(band)}" fill="{colour}" opacity="0.18"/>')
        parts.append(
            f'<polyline points="{middle}" fill="none" stroke="{colour}" stroke-width="2"/>'
        )
    return parts


def svg(results: Results, seconds: int, measure: Measure) -> str:
    subject, *others = results.builds
    rivals = [name for name in others if not name.startswith(f"{subject} ")] or others
    colours = dict(zip([subject, *rivals], COLOURS, strict=False))
    raced = [
        key
        for key, run in results.runs.items()
        if (key.fuzzer, key.seconds) == (subject, seconds) and run.edges >= FEWEST_EDGES
    ]
    panels = sorted({(key.target, key.mode) for key in raced})
    names_mode = len({key.mode for key in raced}) > 1
    step_x, step_y = LEFT + WIDTH + RIGHT, TOP + HEIGHT + BOTTOM
    width, height = step_x * COLUMNS, LEGEND_HEIGHT + step_y * math.ceil(len(panels) / COLUMNS)

    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}"'
        f' viewBox="0 0 {width} {height}" font-family="sans-serif" font-size="11" fill="#222">',
        '<rect width="100%" height="100%" fill="white"/>',
        text(LEFT, 20, f"{measure.name} over time (logarithmic): the median and range of trials"),
    ]
    for index, (name, colour) in enumerate(colours.items()):
        style = f'fill="{colour}" font-weight="bold" font-size="13"'
        parts.append(text(LEFT + 140 * index, 42, PEERS.get(name, name), style))
    for index, (target, mode) in enumerate(panels):
        shown = {name: it for name, it in colours.items() if can_race(name, mode)}
        series = {it: results.trials(name, target, mode, seconds) for name, it in shown.items()}
        left = LEFT + step_x * (index % COLUMNS)
        top = LEGEND_HEIGHT + TOP + step_y * (index // COLUMNS)
        title = f"{target}, {mode}" if names_mode else target
        drawn = panel(title, {it: runs for it, runs in series.items() if runs}, seconds, measure)
        parts += [f'<g transform="translate({left} {top})">', *drawn, "</g>"]
    return "\n".join([*parts, "</svg>\n"])
