"""What runs leave behind, how it is stored, and the figures that compare two fuzzers."""

import json
import math
import os
import platform
import re
import sys
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from pathlib import Path
from statistics import geometric_mean, median

FORMAT = 1
HARNESS_MODES = ["persistent", "cmplog", "fork"]
PROGRAM_MODES = ["asan", "fork"]
# A program with ASan, and a CmpLog build without it as `-c`.
BUG_MODE = "asan-cmplog"
MODES = [*HARNESS_MODES, "asan", BUG_MODE]
PEERS = {"afl440": "AFL++ 4.40c", "afl404": "AFL++ 4.04c", "libfuzzer": "libFuzzer"}
# Every fuzzer covers a target with fewer edges at once, so it measures speed alone.
FEWEST_EDGES = 50
# No find is timed more finely than this.
SOONEST = 0.05


def mode_for(fuzzer: str, mode: str) -> str:
    """libFuzzer has one way to run, and it includes compare logging."""
    return "cmplog" if is_libfuzzer(fuzzer) else mode


def is_libfuzzer(fuzzer: str) -> bool:
    return "libfuzzer" in fuzzer.split()


def can_race(fuzzer: str, mode: str) -> bool:
    """A fork for each run is no race against a fuzzer inside the process."""
    return not (is_libfuzzer(fuzzer) and mode == "fork")


@dataclass(frozen=True)
class Key:
    fuzzer: str
    target: str
    mode: str
    seconds: int
    trial: int


@dataclass
class Run:
    execs_per_second: float
    edges_over_time: list[tuple[float, int]]
    bugs: dict[str, float] = field(default_factory=dict)
    """The second at which each was first found."""

    @property
    def edges(self) -> int:
        return self.edges_over_time[-1][1]

    def edges_at(self, time: float) -> int:
        return max((seen for at, seen in self.edges_over_time if at <= time), default=0)

    def bugs_at(self, time: float) -> int:
        return sum(at <= time for at in self.bugs.values())

    def seconds_to(self, edges: float) -> float:
        return next((at for at, seen in self.edges_over_time if seen >= edges), math.inf)


def this_machine() -> str:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    processor = model[1] if model else platform.machine()
    return f"{processor}, {os.cpu_count()} cores, Linux {platform.release().split('-')[0]}"


@dataclass
class Results:
    machine: str = field(default_factory=this_machine)
    builds: dict[str, str] = field(default_factory=dict)
    """A hash of each fuzzer's binary. The first fuzzer is the one that reports are about."""
    runs: dict[Key, Run] = field(default_factory=dict)
    targets: dict[str, str] = field(default_factory=dict)
    """A hash of each target's recipe and seeds."""

    @staticmethod
    def load(path: Path) -> "Results":
        try:
            saved = json.loads(path.read_text())
            if saved["format"] != FORMAT:
                sys.exit(f"{path} has format {saved['format']}, and this script reads {FORMAT}")
            runs = {Key(**key): Run(**run) for key, run in saved["runs"]}
            return Results(saved["machine"], saved["builds"], runs, saved.get("targets", {}))
        except (OSError, ValueError, KeyError, TypeError) as error:
            sys.exit(f"cannot read results from {path}: {error!r}")

    def save(self, path: Path) -> None:
        hashes = {"builds": self.builds, "targets": self.targets}
        head = json.dumps({"format": FORMAT, "machine": self.machine, **hashes})
        pairs = ([asdict(key), asdict(run)] for key, run in self.runs.items())
        lines = ",\n".join(json.dumps(pair, separators=(",", ":")) for pair in pairs)
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(".partial")
        partial.write_text(f'{head[:-1]}, "runs": [\n{lines}\n]}}\n')
        partial.replace(path)

    def enrol(self, fuzzer: str, build: str) -> None:
        """Forgets the runs of any other build of this fuzzer."""
        if self.builds.get(fuzzer) != build:
            self.runs = {key: run for key, run in self.runs.items() if key.fuzzer != fuzzer}
        self.builds[fuzzer] = build

    def enrol_subject(self, fuzzer: str, build: str) -> None:
        """A new build starts afresh, as its rivals and variants must run beside it."""
        if self.builds.get(fuzzer, build) != build:
            self.builds, self.runs = {}, {}
        self.builds = {fuzzer: build} | self.builds

    def enrol_target(self, target: str, build: str) -> None:
        """Forgets the runs on any other build of this target."""
        if self.targets.get(target, build) != build:
            self.runs = {key: run for key, run in self.runs.items() if key.target != target}
        self.targets[target] = build

    def trials(self, fuzzer: str, target: str, mode: str, seconds: int) -> list[Run]:
        wanted = (fuzzer, target, mode_for(fuzzer, mode), seconds)
        keys = [
            key for key in self.runs if (key.fuzzer, key.target, key.mode, key.seconds) == wanted
        ]
        return [self.runs[key] for key in sorted(keys, key=lambda key: key.trial)]


@dataclass
class Row:
    """Fuzzer A against fuzzer B, on one target in one mode."""

    target: str
    mode: str
    seconds: int
    a: list[Run]
    b: list[Run]

    @property
    def goal(self) -> float:
        return median(run.edges for run in self.b)

    @property
    def speed(self) -> float:
        a, b = (median(run.execs_per_second for run in side) for side in (self.a, self.b))
        return a / b

    @property
    def edges(self) -> float:
        return median(run.edges for run in self.a) / self.goal

    @property
    def sooner(self) -> float:
        return self.seconds / max(SOONEST, median(run.seconds_to(self.goal) for run in self.a))

    @property
    def measures_search(self) -> bool:
        return self.goal >= FEWEST_EDGES

    def columns(self) -> dict[str, str | float]:
        return {
            "target": self.target,
            "mode": self.mode,
            "a_execs_s": round(median(run.execs_per_second for run in self.a)),
            "b_execs_s": round(median(run.execs_per_second for run in self.b)),
            "speed": round(self.speed, 2),
            "a_edges": median(run.edges for run in self.a),
            "b_edges": self.goal,
            "edges": round(self.edges, 3),
            "sooner": round(self.sooner, 1),
            "a_bugs": len({bug for run in self.a for bug in run.bugs}),
            "b_bugs": len({bug for run in self.b for bug in run.bugs}),
        }


def mean(ratios: Iterable[float]) -> float:
    """The geometric mean of those above 0."""
    values = [ratio for ratio in ratios if ratio > 0]
    return geometric_mean(values) if values else 0


def summary(rows: list[Row]) -> str:
    """ASan rows are summed up apart: a run there costs many times more."""
    asan = [row for row in rows if row.mode.startswith("asan")]
    others = [row for row in rows if not row.mode.startswith("asan")]
    if asan and others:
        return f"{summary(others)} With ASan: {summary(asan)}"
    return f"{means(rows)} {lowest(rows)}"


def lowest(rows: list[Row]) -> str:
    slowest = min(rows, key=lambda row: row.speed)
    text = f"Lowest: speed {slowest.speed:.2f} ({slowest.target}, {slowest.mode})"
    if searches := [row for row in rows if row.measures_search]:
        poorest = min(searches, key=lambda row: row.edges)
        text += f", edges {poorest.edges:.3f} ({poorest.target}, {poorest.mode})"
    return f"{text}."


def means(rows: list[Row]) -> str:
    speed = f"speed {mean(row.speed for row in rows):.2f}"
    searches = [row for row in rows if row.measures_search]
    if not searches:
        return f"Geometric mean: {speed}."
    never = sum(row.sooner == 0 for row in searches)
    left_out = f" (leaving out {never} of {len(searches)} rows, where it is never)" if never else ""
    return (
        f"Geometric means: {speed}, and over targets with {FEWEST_EDGES} edges or more,"
        f" edges {mean(row.edges for row in searches):.3f},"
        f" sooner {mean(row.sooner for row in searches):.1f}{left_out}."
    )
