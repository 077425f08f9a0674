"""Counts the edges of a run's finds with afl-showmap: no fuzzer marks its own work."""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from .builds import Target, Words, afl440
from .programs import Program
from .sandbox import Sandbox, hand_over

# A curve keeps one point for each such step in time, which bounds the size of saved results.
TIME_STEP = 1.03


def reference(target: Target | Program) -> Path:
    """The one build on which every mode and fuzzer is judged."""
    return (Target(target.source) if isinstance(target, Target) else target).build("fork")


def edges_over_time(
    target: Target | Program, finds: list[tuple[float, Path]]
) -> list[tuple[float, int]]:
    """Replays the finds, oldest first."""
    seen: set[str] = set()
    curve = []
    with tempfile.TemporaryDirectory() as scratch:
        replay = Path(scratch) / "replay"
        inputs, maps = replay / "in", replay / "maps"
        inputs.mkdir(parents=True)
        for index, (_, path) in enumerate(finds):
            shutil.copy(path, inputs / str(index))
        showmap: Words = [afl440() / "bin/afl-showmap", "-q", "-e", "-t", "1000"]
        command: Words = [*showmap, "-i", inputs, "-o", maps, "--"]
        if isinstance(target, Program):
            sandbox = Sandbox.within(Path(scratch))
            hand_over(replay)
            command = sandbox.command([*command, *target.install(sandbox.folder, "fork")])
        else:
            command = [*command, reference(target), "@@"]
        shown = subprocess.run(command, cwd=scratch, stdin=subprocess.DEVNULL, capture_output=True)
        for index, (at, _) in enumerate(finds):
            if (maps / str(index)).exists():
                seen.update((maps / str(index)).read_text().split())
                curve.append((round(at, 3), len(seen)))
    if not seen:
        last_words = (shown.stdout + shown.stderr).decode(errors="replace")[-800:]
        sys.exit(f"afl-showmap saw no edges in {reference(target)}:\n{last_words}")
    return curve


def thinned(curve: list[tuple[float, int]]) -> list[tuple[float, int]]:
    """Keeps the last rise in each step of time, so that nothing is credited early."""
    kept: list[tuple[float, int]] = []
    step_began = 0.0
    for at, edges in curve:
        if kept and edges == kept[-1][1]:
            continue
        if kept and at <= step_began * TIME_STEP:
            kept.pop()
        else:
            step_began = at
        kept.append((at, edges))
    return kept
