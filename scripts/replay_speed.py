#!/usr/bin/env python3
"""Times one fixed queue of each real program under afl-showmap, and under rfuzz both ways.

The floor is the time that the rewound runs spend in the program's own code and libraries, by
`perf`: the same runs, warm and in one process, if system calls and rewinding cost nothing.
"""

import argparse
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from bench.builds import RFUZZ, Words, afl440, cached
from bench.programs import Program, copy_for_all, programs
from bench.races import ENVIRONMENT
from bench.results import PROGRAM_MODES
from bench.sandbox import Sandbox

FUZZ_SECONDS = 5
MOST_INPUTS = 200
# A replay is repeated until it takes this long, so that starting the tool hardly counts.
TRIAL_S = 0.7
# showmap's exit status tells how the last input ended.
SHOWMAP_STATUSES = (0, 1, 2)


def run(command: Words, statuses: tuple[int, ...] = (0,)) -> str:
    environment = os.environ | ENVIRONMENT
    done = subprocess.run(
        command, env=environment, stdin=subprocess.DEVNULL, capture_output=True, text=True
    )
    if done.returncode not in statuses:
        sys.exit(f"{command} failed:\n{done.stderr[-2000:]}")
    return done.stdout


def queue(program: Program, rfuzz: Path) -> Path:
    """An even sample of what a short campaign finds. It is made once, and kept."""

    def make(folder: Path) -> None:
        with tempfile.TemporaryDirectory() as scratch:
            sandbox = Sandbox.within(Path(scratch))
            flags: Words = ["-i", program.seeds_in(sandbox.folder), "-o", "out", "-s", "1"]
            target = program.install(sandbox.folder, "fork")
            run(sandbox.command([rfuzz, *flags, "-V", str(FUZZ_SECONDS), "--", *target]))
            entries = sorted(sandbox.home.glob("out/default/queue/id*"))
            folder.mkdir()
            for index, entry in enumerate(entries[:: len(entries) // MOST_INPUTS + 1]):
                shutil.copyfile(entry, folder / str(index))

    return cached(f"{program.name}.queue", (program, FUZZ_SECONDS, MOST_INPUTS), make)


class Replay:
    def __init__(self, scratch: Path, tool: Words, program: Program, mode: str, inputs: Path):
        self.sandbox = Sandbox.within(scratch)
        self.list = self.sandbox.folder / "list"
        self.lines = []
        for path in sorted(inputs.iterdir()):
            copy_for_all(path, self.sandbox.folder / path.name)
            self.lines.append(f"{self.sandbox.folder / path.name}\n")
        self.target = program.install(self.sandbox.folder, mode)
        flags: Words = ["-q", "-C", "-t", "1000", "-I", self.list, "-o", "map"]
        self.command = self.sandbox.command([*tool, *flags, "--", *self.target])
        while (seconds := self.seconds_a_run() * len(self.lines)) < TRIAL_S:
            self.lines *= int(TRIAL_S / seconds) + 1

    def seconds_a_run(self) -> float:
        self.list.write_text("".join(self.lines))
        self.list.chmod(0o644)
        merged = self.sandbox.home / "map"
        merged.unlink(missing_ok=True)
        started = time.perf_counter()
        run(self.command, SHOWMAP_STATUSES)
        seconds = time.perf_counter() - started
        if not merged.exists() or not merged.stat().st_size:
            sys.exit(f"{self.command} saw no edges")
        return seconds / len(self.lines)

    def own_seconds_a_run(self) -> float:
        samples = self.sandbox.folder / "perf.data"
        record: Words = ["perf", "record", "-q", "-e", "cpu-clock:u", "-o", samples]
        run([*record, "--", *self.command], SHOWMAP_STATUSES)
        report = run(["perf", "script", "-i", samples, "-F", "comm,period,ip,dso"])
        nanoseconds = sum(
            int(line.split()[1])
            for line in report.splitlines()
            if line.split()[0] == Path(self.target[0]).name and "memfd:" not in line
        )
        return nanoseconds / 1e9 / len(self.lines)


def compare(args: argparse.Namespace, program: Program, mode: str) -> list[str]:
    tools: list[Words] = [
        [afl440() / "bin/afl-showmap"],
        [args.rfuzz, "showmap", "--no-accel"],
        [args.rfuzz, "showmap"],
    ]
    inputs = queue(program, args.rfuzz)
    with tempfile.TemporaryDirectory() as scratch:
        replays = [Replay(Path(scratch), tool, program, mode, inputs) for tool in tools]
        # The tools take turns, so that drift in the machine hits them all.
        trials = [[it.seconds_a_run() for it in replays] for _ in range(args.trials)]
        times = [statistics.median(column) for column in zip(*trials, strict=True)]
        times.append(replays[-1].own_seconds_a_run())
    return [program.name, mode, *(f"{seconds * 1e6:,.0f}" for seconds in times)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--rfuzz", type=Path, default=RFUZZ)
    add("--programs", nargs="+", choices=list(programs()), default=sorted(programs()))
    add("--modes", nargs="+", choices=PROGRAM_MODES, default=PROGRAM_MODES)
    add("--trials", type=int, default=3)
    args = parser.parse_args()
    if not shutil.which("perf"):
        sys.exit("perf is missing\n  try: scripts/install-tools.sh --bench")
    chosen = [(programs()[name], mode) for mode in args.modes for name in args.programs]
    for program, mode in chosen:
        program.build(mode)
    os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
    print("| Program | Mode | afl-showmap, µs a run | rfuzz --no-accel | rfuzz | Floor |")
    print("|---|---|--:|--:|--:|--:|")
    for program, mode in chosen:
        print("|", " | ".join(compare(args, program, mode)), "|", flush=True)


if __name__ == "__main__":
    main()
