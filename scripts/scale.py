#!/usr/bin/env python3
"""Measure start-up time, memory and speed on large corpora, from seeds and on resuming."""

import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import thicket
from bench.processes import cpu_seconds, stats, status_field

FUZZING_SECONDS = 5


def write_seeds(folder: Path, count: int) -> None:
    """1 KiB each, nearly all with a trace of their own, and none that crashes."""
    folder.mkdir()
    rng = random.Random(count)
    for number in range(count):
        (folder / str(number)).write_bytes(rng.randbytes(1023) + b".")


def measure(label: str, command: list[str], instance: Path) -> None:
    started = time.monotonic()
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as fuzzer:
        try:
            if not any("ready to roll" in line for line in fuzzer.stdout or []):
                sys.exit(f"{label}: rfuzz did not start")
            wall, cpu = time.monotonic() - started, cpu_seconds(fuzzer.pid)
            time.sleep(1)
            before = stats(instance)
            time.sleep(FUZZING_SECONDS)
            peak_mb = status_field(fuzzer.pid, "VmHWM") / 1024
            after = stats(instance)
        finally:
            stopping = time.monotonic()
            fuzzer.terminate()
            fuzzer.communicate()
    stop = time.monotonic() - stopping
    speed = (int(after["execs_done"]) - int(before["execs_done"])) / FUZZING_SECONDS
    cells = [f"{wall:.2f} s", f"{cpu:.2f} s", f"{peak_mb:.0f} MB", f"{speed:,.0f}", f"{stop:.2f} s"]
    print(f"| {label} | {' | '.join(cells)} |", flush=True)


def main() -> None:
    parser = thicket.arguments(__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[10_000, 100_000])
    args = parser.parse_args()
    print("| Start | Until fuzzing | rfuzz's CPU time | Peak memory | Runs per second | Stopping |")
    print("|---|---|---|---|---|---|")
    for count in args.seeds:
        with tempfile.TemporaryDirectory(prefix="scale-") as name:
            folder = Path(name)
            target = thicket.build(args.rfuzz, folder / "target", persistent=True)
            write_seeds(folder / "seeds", count)
            for label, source in (("seeds", folder / "seeds"), ("entries, resumed", "-")):
                command = [args.rfuzz, "-i", source, "-o", folder / "out", "-c-", "--", target]
                measure(f"{count:,} {label}", list(map(str, command)), folder / "out/default")


if __name__ == "__main__":
    main()
