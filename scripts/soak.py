#!/usr/bin/env python3
"""Run two instances that share a directory, and fail if memory, descriptors or processes grow."""

import contextlib
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import thicket
from bench.processes import family, stats, status_field

SAMPLES = 120
# The queue still grows slowly, and with it the cache.
MEMORY_SLACK = 1.05
MEMORY_SLACK_KB = 2048


class Sample(NamedTuple):
    """Of rfuzz and all that it has started."""

    memory_kb: float
    descriptors: float
    threads: float
    processes: float


def measure(pid: int) -> Sample:
    members = family(pid)
    memory = descriptors = 0
    for member in members:
        # A target's processes come and go.
        with contextlib.suppress(OSError):
            memory += status_field(member, "VmRSS")
            descriptors += len(list(Path(f"/proc/{member}/fd").iterdir()))
    return Sample(memory, descriptors, status_field(pid, "Threads"), len(members))


def is_flat(name: str, samples: list[Sample]) -> bool:
    """Compare the second quarter with the last: the first is for warming up."""
    quarter = len(samples) // 4
    early, late = (
        Sample(*map(statistics.median, zip(*part, strict=True)))
        for part in (samples[quarter : 2 * quarter], samples[-quarter:])
    )
    for field, before, after in zip(Sample._fields, early, late, strict=True):
        print(f"{name:<11} {field:<12} {before:>8.0f} -> {after:>8.0f}")
    # One run in flight, or not, accounts for a process and its descriptors.
    in_flight = early.descriptors / early.processes
    return (
        late.memory_kb <= early.memory_kb * MEMORY_SLACK + MEMORY_SLACK_KB
        and late.descriptors <= early.descriptors + in_flight
        and late.threads <= early.threads
        and late.processes <= early.processes + 1
    )


def start(rfuzz: Path, folder: Path, name: str) -> subprocess.Popen[bytes]:
    persistent = name == "persistent"
    target = thicket.build(rfuzz, folder / name, persistent=persistent)
    command = [str(rfuzz), "-i", "seeds", "-o", "out", "-S", name, "--", str(target)]
    with (folder / f"{name}.log").open("wb") as log:
        words = command if persistent else [*command, "@@"]
        return subprocess.Popen(words, cwd=folder, stdout=log, stderr=log)


def soak(rfuzz: Path, folder: Path, seconds: int) -> bool:
    (folder / "seeds").mkdir()
    with contextlib.ExitStack() as running:
        fuzzers = {}
        for name in ("persistent", "fork"):
            fuzzers[name] = running.enter_context(start(rfuzz, folder, name))
            running.callback(fuzzers[name].terminate)
        samples: dict[str, list[Sample]] = {name: [] for name in fuzzers}
        for _ in range(SAMPLES):
            time.sleep(seconds / SAMPLES)
            for name, fuzzer in fuzzers.items():
                if fuzzer.poll() is not None:
                    sys.exit(f"{name} ended early:\n{(folder / f'{name}.log').read_text()}")
                samples[name].append(measure(fuzzer.pid))
    for name in fuzzers:
        figures = stats(folder / "out" / name)
        keys = ("execs_done", "corpus_count", "corpus_imported", "saved_crashes", "accel_mode")
        print(f"{name:<11}", ", ".join(f"{key} {figures[key]}" for key in keys))
    verdicts = [is_flat(name, series) for name, series in samples.items()]
    return all(verdicts) and all(fuzzer.returncode == 0 for fuzzer in fuzzers.values())


def main() -> int:
    parser = thicket.arguments(__doc__)
    parser.add_argument("--seconds", type=int, default=1800)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="soak-") as folder:
        passed = soak(args.rfuzz, Path(folder), args.seconds)
    print("flat" if passed else "FAILED: something grew, or an instance did not exit with 0")
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
