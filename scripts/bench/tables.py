"""Markdown tables from saved results."""

from collections.abc import Iterable
from statistics import median

from . import bug_tables
from .markdown import table
from .results import BUG_MODE, MODES, PEERS, Results, Row, mean, summary


def spread(figures: Iterable[float]) -> str:
    """The median, with the lowest and the highest."""
    values = sorted(figures)
    return f"{median(values):,.0f} ({values[0]:,.0f} to {values[-1]:,.0f})"


def rows_of(results: Results, a: str, b: str, seconds: int) -> list[Row]:
    targets = sorted({key.target for key in results.runs})
    # A fork for each run is no race against a fuzzer inside the process.
    modes = [mode for mode in MODES if (b, mode) != ("libfuzzer", "fork")]
    rows = [
        Row(target, mode, seconds, *(results.trials(it, target, mode, seconds) for it in (a, b)))
        for target in targets
        for mode in modes
    ]
    return [row for row in rows if row.a and row.b]


def against(subject: str, peer: str, rows: list[Row]) -> str:
    head = ["Target", "Mode", "Trials", f"{subject} runs/s", f"{peer} runs/s", "Speed"]
    head += [f"{subject} edges", f"{peer} edges", "Edges", "Sooner"]

    def line(row: Row) -> list[str]:
        speeds = [spread(run.execs_per_second for run in side) for side in (row.a, row.b)]
        edges = [spread(run.edges for run in side) for side in (row.a, row.b)]
        sooner = f"{row.sooner:.1f}" if row.sooner else "never"
        search = [ratio(row.edges, 3), sooner] if row.measures_search else ["", ""]
        trials = str(min(len(row.a), len(row.b)))
        return [row.target, row.mode, trials, *speeds, ratio(row.speed, 2), *edges, *search]

    return f"{table(head, map(line, rows), labels=2)}\n\n{summary(rows)}"


def ratio(value: float, digits: int) -> str:
    """Bold where we lose."""
    text = f"{value:.{digits}f}"
    return f"**{text}**" if float(text) < 1 else text


def ablation(variants: dict[str, list[Row]]) -> str:
    """Each variant's edges over those of the plain fuzzer."""
    columns = sorted({(row.target, row.mode) for rows in variants.values() for row in rows})
    head = ["Variant", *(f"{target}, {mode}" for target, mode in columns), "Edges", "Speed"]
    head += ["Bugs", "Bugs with no flags"]

    def line(flags: str, rows: list[Row]) -> list[str]:
        edges = {(row.target, row.mode): f"{row.edges:.3f}" for row in rows}
        means = [f"{mean(row.edges for row in rows):.3f}", f"{mean(row.speed for row in rows):.2f}"]
        bugs = [str(sum(len(run.bugs) for row in rows for run in row.a))]
        bugs += [str(sum(len(run.bugs) for row in rows for run in row.b))]
        return [f"`{flags}`", *(edges.get(column, "") for column in columns), *means, *bugs]

    return table(head, (line(flags, rows) for flags, rows in variants.items()), labels=1)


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
        varied = {
            name.removeprefix(f"{subject} "): rows
            for name in variants
            if (
                rows := [
                    it for it in rows_of(results, name, subject, seconds) if it.measures_search
                ]
            )
        }
        if varied:
            parts += [f"## Variants of {subject}, {seconds} s", ablation(varied)]
    return "\n\n".join(parts) + "\n"
