"""Markdown tables of the bugs that two fuzzers found."""

from collections import Counter
from statistics import median

from .markdown import table
from .results import Row, Run


def trials_by_bug(runs: list[Run]) -> Counter[str]:
    return Counter(bug for run in runs for bug in run.bugs)


def first_find(bug: str, runs: list[Run]) -> str:
    times = [run.bugs[bug] for run in runs if bug in run.bugs]
    return f"{median(times):.0f} s ({len(times)} of {len(runs)})" if times else ""


def totals(rows: list[Row]) -> tuple[int, int]:
    """The distinct bugs of each fuzzer, over all trials."""
    return (
        sum(len(trials_by_bug(row.a)) for row in rows),
        sum(len(trials_by_bug(row.b)) for row in rows),
    )


def verdict(subject: str, peer: str, rows: list[Row]) -> str:
    (ours, theirs), missed = totals(rows), []
    for row in rows:
        a, b = trials_by_bug(row.a), trials_by_bug(row.b)
        only_theirs = [bug for bug in b if bug not in a]
        missed += [f"`{it}` ({row.target}, {b[it]} of {len(row.b)} trials)" for it in only_theirs]
    return (
        f"In all, {subject} found {ours} distinct bugs and {peer} found {theirs}."
        f" Bugs that only {peer} found: {', '.join(missed) or 'none'}."
    )


def counts(subject: str, peer: str, rows: list[Row]) -> str:
    head = ["Program", f"{subject}: each trial", "In all", f"{peer}: each trial", "In all"]

    def cells(runs: list[Run]) -> list[str]:
        return [", ".join(str(len(run.bugs)) for run in runs), str(len(trials_by_bug(runs)))]

    lines = ([row.target, *cells(row.a), *cells(row.b)] for row in rows)
    return f"{table(head, lines, labels=1)}\n\n{verdict(subject, peer, rows)}"


def times(subject: str, peer: str, rows: list[Row]) -> str:
    """The median time to the first crash, among the trials that found the bug."""
    lines = (
        [row.target, f"`{bug}`", first_find(bug, row.a), first_find(bug, row.b)]
        for row in rows
        for bug in sorted(trials_by_bug(row.a + row.b))
    )
    return table(["Program", "Bug", subject, peer], lines, labels=2)
