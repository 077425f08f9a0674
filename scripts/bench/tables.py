"""Markdown tables from saved results."""

from collections.abc import Iterable
from statistics import median

from . import bug_tables, screening
from .markdown import table
from .results import BUG_MODE, MODES, PEERS, Results, Row, can_race, mean

# Where a long race is looked at, to see whether a lead lasts.
MINUTES = [1, 5, 15, 30, 60]


def spread(figures: Iterable[float]) -> str:
    """The median, with the lowest and the highest."""
    values = sorted(figures)
    limits = f" ({values[0]:,.0f} to {values[-1]:,.0f})" if len(values) > 1 else ""
    return f"{median(values):,.0f}{limits}"


def rows_of(results: Results, a: str, b: str, seconds: int) -> list[Row]:
    targets = sorted({key.target for key in results.runs})
    modes = [mode for mode in MODES if can_race(b, mode)]
    rows = [
        Row(target, mode, seconds, *(results.trials(it, target, mode, seconds) for it in (a, b)))
        for target in targets
        for mode in modes
    ]
    return [row for row in rows if row.a and row.b]


def against(subject: str, peer: str, rows: list[Row]) -> str:
    head = ["Target", f"{subject} runs/s", f"{peer} runs/s", "Speed"]
    head += [f"{subject} edges", f"{peer} edges", "Edges"]

    def line(row: Row) -> list[str]:
        speeds = [spread(run.execs_per_second for run in side) for side in (row.a, row.b)]
        edges = [spread(run.edges for run in side) for side in (row.a, row.b)]
        search = ratio(row.edges, 3) if row.measures_search else ""
        return [label(row, rows), *speeds, ratio(row.speed, 2), *edges, search]

    searches = [row for row in rows if row.measures_search]
    means = ["Geometric mean", "", "", ratio(mean(row.speed for row in rows), 2), "", ""]
    means += [ratio(mean(row.edges for row in searches), 3) if searches else ""]
    return table(head, [*map(line, rows), means], labels=1)


def over_time(subject: str, peer: str, row: Row) -> str:
    """The medians of a race for bugs, as they stood at several times."""
    head = ["Minutes", f"{subject} edges", f"{peer} edges", "Edges"]
    head += [f"{subject} bugs", f"{peer} bugs"]

    def line(minutes: int) -> list[str]:
        sides = (row.a, row.b)
        a, b = (median(run.edges_at(60 * minutes) for run in side) for side in sides)
        bugs = [spread(run.bugs_at(60 * minutes) for run in side) for side in sides]
        return [str(minutes), f"{a:,.0f}", f"{b:,.0f}", ratio(a / b, 3), *bugs]

    return table(head, (line(it) for it in MINUTES if 60 * it <= row.seconds), labels=0)


def label(row: Row, rows: list[Row]) -> str:
    """It names the mode only if the rows have several."""
    return row.target if len({it.mode for it in rows}) == 1 else f"{row.target}, {row.mode}"


def ratio(value: float, digits: int) -> str:
    """Bold where we lose."""
    text = f"{value:.{digits}f}"
    return f"**{text}**" if float(text) < 1 else text


def ablation(variants: dict[str, list[Row]]) -> str:
    """Each variant's edges over those of the plain fuzzer."""
    every_row = [row for rows in variants.values() for row in rows]
    columns = sorted({label(row, every_row) for row in every_row})
    has_bugs = any(row.mode == BUG_MODE for row in every_row)
    head = ["Variant", *columns, "Edges", "Speed", *(["Bugs"] if has_bugs else [])]

    def bugs(rows: list[Row]) -> str:
        hunts = [row for row in rows if row.mode == BUG_MODE]
        return "{} against {}".format(*bug_tables.totals(hunts)) if hunts else ""

    def line(flags: str, rows: list[Row]) -> list[str]:
        edges = {label(row, every_row): f"{row.edges:.3f}" for row in rows}
        cells = [f"`{flags}`", *(edges.get(column, "") for column in columns)]
        cells += [f"{mean(it.edges for it in rows):.3f}", f"{mean(it.speed for it in rows):.2f}"]
        return [*cells, bugs(rows)] if has_bugs else cells

    return table(head, (line(flags, rows) for flags, rows in variants.items()), labels=1)


def variants_of(results: Results, seconds: int) -> dict[str, list[Row]]:
    """The rows of each variant against the plain fuzzer, by the variant's flags."""
    subject, *others = results.builds
    variants = {}
    for name in others:
        rows = [it for it in rows_of(results, name, subject, seconds) if it.measures_search]
        if name.startswith(f"{subject} ") and rows:
            variants[name.removeprefix(f"{subject} ")] = rows
    return variants


def markdown(results: Results) -> str:
    subject, *others = results.builds
    variants = [name for name in others if name.startswith(f"{subject} ")]
    parts = [f"Measured on: {results.machine}. Medians, with the lowest and highest trial."]
    for seconds in sorted({key.seconds for key in results.runs}):
        for other in others:
            if other not in variants and (rows := rows_of(results, subject, other, seconds)):
                peer = PEERS.get(other, other)
                parts += [f"## Against {peer}, {seconds} s", against(subject, peer, rows)]
                if hunts := [row for row in rows if row.mode == BUG_MODE]:
                    parts += ["### Bugs", bug_tables.counts(subject, peer, hunts)]
                    parts += ["### Time to each bug", bug_tables.times(subject, peer, hunts)]
                    for row in hunts if seconds >= 60 * MINUTES[1] else []:
                        parts += [f"### {row.target} over time", over_time(subject, peer, row)]
        if samples := screening.samples_of(results, seconds):
            parts += [f"## Each technique's effect, {seconds} s", screening.effects_table(samples)]
        if varied := variants_of(results, seconds):
            parts += [f"## Variants of {subject}, {seconds} s", ablation(varied)]
    return "\n\n".join(parts) + "\n"
