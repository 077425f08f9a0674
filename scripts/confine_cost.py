#!/usr/bin/env python3
"""Measures what --confine costs: the speed of the same campaign with and without it, in turns.

Usage: scripts/confine_cost.py [OPTIONS] SEEDS -- TARGET [ARGS]...

Give absolute paths. Half of the runs are unconfined, so run it as an unprivileged user.
"""

import argparse
import os
import resource
import statistics
import subprocess
import tempfile
import time
from pathlib import Path

from bench.builds import RFUZZ
from bench.processes import stats


def seconds_used(is_cpu: bool) -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime if is_cpu else time.monotonic()


def speed(options: argparse.Namespace, flag: str, seed: int) -> float:
    """Runs a second. A fixed seed and count give both sides the same inputs."""
    with tempfile.TemporaryDirectory(dir=options.folder) as folder:
        command = [options.rfuzz, flag, "-i", options.seeds, "-o", "out", "-s", str(seed)]
        command += ["-E", str(options.runs), *options.flag, "--", *options.target]
        started = seconds_used(options.cpu)
        subprocess.run(command, cwd=folder, check=True, stdout=subprocess.DEVNULL)
        seconds = seconds_used(options.cpu) - started
        return int(stats(Path(folder, "out/default"))["execs_done"]) / seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rfuzz", type=os.path.abspath, default=str(RFUZZ))
    parser.add_argument("--runs", type=int, default=50_000, help="in each campaign")
    parser.add_argument("--pairs", type=int, default=5, help="of campaigns")
    parser.add_argument("--folder", help="where the campaigns run; by default in TMPDIR")
    parser.add_argument("--flag", action="append", default=[], help="as in --flag=--no-accel")
    parser.add_argument("--cpu", action="store_true", help="count CPU time, on a busy machine")
    parser.add_argument("seeds", type=os.path.abspath)
    parser.add_argument("target", nargs="+")
    options = parser.parse_args()

    pairs = []
    for seed in range(1, options.pairs + 1):
        order = ["--no-confine", "--confine"][:: 1 if seed % 2 else -1]
        speeds = {flag: speed(options, flag, seed) for flag in order}
        pairs.append((speeds["--no-confine"], speeds["--confine"]))
    costs = [100 * (1 - confined / free) for free, confined in pairs]
    free, confined = (statistics.median(side) for side in zip(*pairs, strict=True))
    print(
        f"{free:,.0f} runs/s unconfined, {confined:,.0f} confined: it costs "
        f"{statistics.median(costs):.1f}% (from {min(costs):.1f}% to {max(costs):.1f}%)"
    )


if __name__ == "__main__":
    main()
