#!/usr/bin/env python3
"""Write the manual's tables and plots from the results that the benchmarks saved.

A table replaces what stands between `<!-- figures: NAME -->` and `<!-- end -->` in a page.
"""

import argparse
import re
import sys
from collections.abc import Callable
from pathlib import Path

from bench import bug_tables, plot, screening, tables
from bench.builds import ROOT
from bench.markdown import table
from bench.results import PEERS, Results, Row, mean

PAGES = ["README.md", "docs/benchmarks.md"]
BLOCK = re.compile(r"(<!-- figures: ([\w-]+) -->\n).*?(<!-- end -->)", re.DOTALL)
AFL = "afl440"


def trials(rows: list[Row]) -> str:
    counts = sorted({len(side) for row in rows for side in (row.a, row.b)})
    return " or ".join(map(str, counts)) + (" trial" if counts == [1] else " trials")


class Suite:
    """One file of results. If it has runs of several lengths, the longest count."""

    def __init__(self, path: Path) -> None:
        self.results = Results.load(path)
        self.subject = next(iter(self.results.builds))
        self.seconds = max(key.seconds for key in self.results.runs)

    def rows(self, peer: str = AFL, flags: str = "", mode: str = "") -> list[Row]:
        fuzzer = f"{self.subject} {flags}".strip()
        rows = tables.rows_of(self.results, fuzzer, peer, self.seconds)
        return [row for row in rows if mode in ("", row.mode)]

    def caption(self, rows: list[Row]) -> str:
        return f"{trials(rows)} of {self.seconds} s. Machine: {self.results.machine}."

    def race(self, peer: str = AFL, flags: str = "", mode: str = "") -> str:
        rows = self.rows(peer, flags, mode)
        return f"{self.caption(rows)}\n\n{tables.against('rfuzz', PEERS[peer], rows)}"

    def bug_counts(self) -> str:
        rows = self.rows()
        return f"{self.caption(rows)}\n\n{bug_tables.counts('rfuzz', PEERS[AFL], rows)}"

    def race_with_bugs(self, flags: str) -> str:
        verdict = bug_tables.verdict("rfuzz", PEERS[AFL], self.rows(flags=flags))
        return f"{self.race(flags=flags)}\n\n{verdict}"

    def over_time(self) -> str:
        (row,) = rows = self.rows()
        progress = tables.over_time("rfuzz", PEERS[AFL], row)
        verdict = bug_tables.verdict("rfuzz", PEERS[AFL], rows)
        return f"{self.caption(rows)}\n\n{progress}\n\n{verdict}"

    def ablation(self) -> str:
        variants = tables.variants_of(self.results, self.seconds)
        rows = [row for rows in variants.values() for row in rows]
        return f"{self.caption(rows)}\n\n{tables.ablation(variants)}"

    def effects(self) -> str:
        samples = screening.samples_of(self.results, self.seconds)
        runs = min(map(len, samples.values()))
        caption = f"{runs} runs of {self.seconds} s for each program."
        return f"{caption} Machine: {self.results.machine}.\n\n{screening.effects_table(samples)}"

    def without(self, technique: str) -> str:
        flags = f"--without {technique}"
        rows = self.rows(peer=f"{self.subject} {flags}")
        return f"{self.caption(rows)}\n\n{tables.against('rfuzz', f'`{flags}`', rows)}"


def worst_to_best(rows: list[Row], figure: Callable[[Row], float], digits: int) -> list[str]:
    worst, *_, best = sorted(rows, key=figure)
    return [
        f"{figure(worst):.{digits}f}x ({worst.target})",
        f"{mean(map(figure, rows)):.{digits}f}x",
        f"{figure(best):.{digits}f}x ({best.target})",
    ]


def headline(programs: Suite, bugs: Suite) -> str:
    lines = []
    for mode, build in [("asan", "with ASan"), ("fork", "without ASan")]:
        rows = programs.rows(mode=mode)
        where = f"{len(rows)} programs {build}, {programs.seconds} s"
        lines += [[f"Runs per second: {where}", *worst_to_best(rows, lambda it: it.speed, 1)]]
        lines += [[f"Edges: {where}", *worst_to_best(rows, lambda it: it.edges, 2)]]

    counts = sorted(
        ((*bug_tables.totals([row]), row.target) for row in bugs.rows()),
        key=lambda it: (it[0] + 1) / (it[1] + 1),
    )
    worst, best = ("{} against {} ({})".format(*it) for it in (counts[0], counts[-1]))
    total = "{} against {}".format(*bug_tables.totals(bugs.rows()))
    lines += [[f"Bugs: {len(counts)} programs with ASan, {bugs.seconds} s", worst, total, best]]
    head = [f"rfuzz against {PEERS[AFL]}", "Worst", "Overall", "Best"]
    note = (
        f"Speed and edges come from {trials(programs.rows())} of each program,"
        f" and bugs from {trials(bugs.rows())}."
    )
    return f"{table(head, lines, labels=1)}\n\n{note}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=ROOT / "docs/results")
    parser.add_argument("--check", action="store_true", help="write nothing; fail if out of date")
    args = parser.parse_args()

    def suite(name: str) -> Suite:
        return Suite(args.folder / f"{name}.json")

    bugs, programs, libraries = map(suite, ["bugs", "programs", "libraries"])
    blocks = {
        "headline": headline(programs, bugs),
        "bugs": bugs.bug_counts(),
        "bug-times": bug_tables.times("rfuzz", PEERS[AFL], bugs.rows()),
        "bug-edges": tables.against("rfuzz", PEERS[AFL], bugs.rows()),
        "hour": suite("hour").over_time(),
        "programs-asan": programs.race(mode="asan"),
        "programs-fork": programs.race(mode="fork"),
        "libraries": libraries.race(),
        "libfuzzer": libraries.race("libfuzzer"),
        "no-accel": libraries.race(flags="--no-accel"),
        "bugs-no-accel": bugs.race_with_bugs("--no-accel"),
        "screening": suite("screening").effects(),
        "ablation": suite("ablation").ablation(),
        "grimoire": suite("grimoire").without("grimoire"),
        "distance": suite("distance").ablation(),
    }
    files = {
        "docs/edges.svg": plot.svg(bugs.results, bugs.seconds, plot.EDGES),
        "docs/bugs.svg": plot.svg(bugs.results, bugs.seconds, plot.BUGS),
    }
    for page in PAGES:
        text = (ROOT / page).read_text()
        files[page] = BLOCK.sub(lambda it: f"{it[1]}\n{blocks[it[2]]}\n\n{it[3]}", text)
    for name, text in files.items():
        path = ROOT / name
        if path.exists() and path.read_text() == text:
            continue
        if args.check:
            sys.exit(f"error: {name} does not match the saved results\n  try: make figures")
        path.write_text(text)
        print(f"wrote {name}")


if __name__ == "__main__":
    main()
