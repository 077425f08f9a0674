"""Measures many techniques in few runs, with a Plackett-Burman design.

Each technique is off in half of the runs, and any two are off together in a quarter. So every run
counts towards every technique's effect, and what the effects leave unexplained gives their error.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import count
from statistics import fmean, pvariance

from .markdown import table
from .results import BUG_MODE, Results, Run

# Runs beyond one for each technique and one for the mean. The error is estimated from them.
SPARE_RUNS = 3
FLAG = "--without "

# A run, with the techniques that were off in it.
Sample = tuple[frozenset[str], Run]


def variants(techniques: list[str]) -> list[str]:
    """The flags of every run but the plain one, by Paley's construction."""

    def fits(size: int) -> bool:
        return size % 4 == 3 and all(size % it for it in range(2, size))

    size = next(filter(fits, count(len(techniques) + SPARE_RUNS)))
    squares = {it * it % size for it in range(size)}
    rows = (
        [name for column, name in enumerate(techniques) if (column - row) % size in squares]
        for row in range(size)
    )
    return [FLAG + ",".join(off) for off in rows]


@dataclass
class Effects:
    """The mean of a figure without each technique, less its mean with it."""

    by_technique: dict[str, float]
    error: float

    @staticmethod
    def of(samples: list[Sample], figure: Callable[[Run], float]) -> "Effects":
        def mean(name: str, is_off: bool) -> float:
            return fmean(figure(run) for off, run in samples if (name in off) == is_off)

        names = sorted({name for off, _ in samples for name in off})
        effects = {name: mean(name, True) - mean(name, False) for name in names}
        explained = sum((effect / 2) ** 2 for effect in effects.values())
        unexplained = max(0, pvariance([figure(run) for _, run in samples]) - explained)
        return Effects(effects, 2 * math.sqrt(unexplained / (len(samples) - 1 - len(names))))

    @staticmethod
    def total(parts: list["Effects"], weight: float = 1) -> "Effects":
        names = parts[0].by_technique
        sums = {name: weight * sum(it.by_technique[name] for it in parts) for name in names}
        return Effects(sums, weight * math.hypot(*(it.error for it in parts)))

    def cells(self, effect: Callable[[float], str], error: Callable[[float], str]) -> list[str]:
        """Bold beyond twice the error."""
        texts = [
            f"**{effect(it)}**" if abs(it) > 2 * self.error else effect(it)
            for it in self.by_technique.values()
        ]
        return [*texts, f"±{error(self.error)}"]


def is_orthogonal(samples: list[Sample]) -> bool:
    names = {name for off, _ in samples for name in off}
    return len(samples) > len(names) + 1 > 2 and all(
        sum(a in off and b in off for off, _ in samples) * (2 if a == b else 4) == len(samples)
        for a in names
        for b in names
    )


def samples_of(results: Results, seconds: int) -> dict[tuple[str, str], list[Sample]]:
    """By target and mode, for those on which a whole design has run."""
    subject = next(iter(results.builds))
    samples: dict[tuple[str, str], list[Sample]] = {}
    for key, run in results.runs.items():
        fuzzer, _, names = key.fuzzer.partition(f" {FLAG}")
        if (fuzzer, key.seconds) == (subject, seconds):
            off = frozenset(names.split(",") if names else [])
            samples.setdefault((key.target, key.mode), []).append((off, run))
    return {heat: runs for heat, runs in sorted(samples.items()) if is_orthogonal(runs)}


def effects_table(samples: dict[tuple[str, str], list[Sample]]) -> str:
    def percent(effects: Effects) -> list[str]:
        return effects.cells(lambda it: f"{math.expm1(it):+.1%}", lambda it: f"{it:.1%}")

    edges = [Effects.of(runs, lambda run: math.log(run.edges)) for runs in samples.values()]
    head = ["Without", *(target for target, _ in samples)]
    columns = [[*(f"`{name}`" for name in edges[0].by_technique), "Standard error"]]
    columns += map(percent, edges)
    if len(edges) > 1:
        head += ["Edges"]
        columns += [percent(Effects.total(edges, 1 / len(edges)))]
    if hunts := [runs for (_, mode), runs in samples.items() if mode == BUG_MODE]:
        bugs = Effects.total([Effects.of(runs, lambda run: len(run.bugs)) for runs in hunts])
        head += ["Bugs"]
        columns += [bugs.cells("{:+.1f}".format, "{:.1f}".format)]
    return table(head, map(list, zip(*columns, strict=True)), labels=1)
