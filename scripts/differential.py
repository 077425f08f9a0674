#!/usr/bin/env python3
"""Checks that the accelerator changes no verdict and no trace of the benchmark's real programs.

Each program is fuzzed briefly. `rfuzz check-accel` then runs the queue, the crashes and seeded
mutations of both, with and without the accelerator. Results are saved as they come, and a second
call runs only what is missing for the same rfuzz.
"""

import argparse
import dataclasses
import hashlib
import json
import os
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from bench.builds import RFUZZ
from bench.programs import Program, programs, surveyed_programs
from bench.races import ENVIRONMENT
from bench.results import PROGRAM_MODES
from bench.sandbox import Sandbox
from platforms.glibcs import SUITES, Glibc

FUZZ_SECONDS = 10
TIMEOUT_MS = 100
DISAGREED = 2

Summary = dict[str, Any]


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--rfuzz", type=Path, default=RFUZZ)
    add("--programs", nargs="+", choices=list(surveyed_programs()))
    add("--survey", action="store_true", help="by default, take the programs of survey.toml too")
    add("--mode", choices=PROGRAM_MODES, default="asan")
    add("--glibc", choices=list(SUITES), help="use the glibc of this Debian suite")
    add("--mutations", type=int, default=112_000, help="for each program")
    add("--save", type=Path, default=Path("target/bench/differential"), metavar="DIR")
    args = parser.parse_args()
    args.programs = args.programs or list(surveyed_programs() if args.survey else programs())
    args.glibc = args.glibc and Glibc.of(args.glibc)
    return args


def linked_for(glibc: Glibc | None, program: Program) -> Program:
    """Only a glibc older than the machine's needs a build of its own."""
    if not glibc or glibc.runs_local_programs:
        return program
    flags = " ".join(glibc.flags)
    lines = [f"export {name}={value!r}" for name, value in glibc.compiler_variables.items()]
    script = "\n".join([*lines, f'CC="$CC {flags}" CXX="$CXX {flags}"', program.recipe.script])
    return dataclasses.replace(program, recipe=dataclasses.replace(program.recipe, script=script))


def check(args: argparse.Namespace, program: Program, findings: Path) -> Summary:
    with tempfile.TemporaryDirectory() as scratch:
        sandbox = Sandbox.within(Path(scratch))
        target = program.install(sandbox.folder, args.mode)
        if args.glibc and args.glibc.runs_local_programs:
            args.glibc.adopt(Path(target[0]))

        def rfuzz(*words: str | int | Path) -> str:
            command = sandbox.command([args.rfuzz, *map(str, words), "--", *target])
            environment = os.environ | ENVIRONMENT
            done = subprocess.run(command, env=environment, capture_output=True, text=True)
            if done.returncode not in (0, DISAGREED):
                sys.exit(f"rfuzz failed on {program.name}:\n{done.stderr[-2000:]}")
            if done.returncode:
                shutil.copytree(sandbox.home / "found", findings, dirs_exist_ok=True)
                (findings / "log").write_text(done.stderr)
            return done.stdout

        rfuzz("-i", program.seeds_in(sandbox.folder), "-o", "out", "-V", FUZZ_SECONDS, "-s", 1)
        flags = ["-i", "out", "-o", "found", "--json"]
        output = rfuzz("check-accel", *flags, "-n", args.mutations, "-t", TIMEOUT_MS)
        return dict(json.loads(output))


def main() -> None:
    args = parse()
    args.save.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        # A copy is run, so the binary may be rebuilt.
        args.rfuzz = Path(shutil.copy(args.rfuzz, scratch))
        build = hashlib.sha1(args.rfuzz.read_bytes()).hexdigest()[:12]
        if args.glibc:
            build += f"-glibc-{args.glibc.version.replace('.', '_')}"
        chosen = [linked_for(args.glibc, surveyed_programs()[name]) for name in args.programs]
        for program in chosen:
            program.build(args.mode)

        def result(program: Program) -> Summary:
            saved = args.save / f"{program.name}-{args.mode}-{args.mutations}-{build}.json"
            if not saved.exists():
                saved.write_text(json.dumps(check(args, program, saved.with_suffix(""))))
            return dict(json.loads(saved.read_text()))

        # Forks are much faster when they stay on one core.
        cores = list(os.sched_getaffinity(0))
        with ThreadPoolExecutor(
            len(cores), initializer=lambda: os.sched_setaffinity(0, [cores.pop()])
        ) as pool:
            summaries = list(pool.map(result, chosen))

    counts = ["inputs", "accelerated", "crashes", "timeouts", "unstable", "disagreements"]
    columns = [*counts, "seconds_with", "seconds_without"]
    print("| program |", " | ".join(columns), "|\n|---|" + "--:|" * len(columns))
    total = {column: sum(it[column] for it in summaries) for column in columns}
    for name, summary in [*zip(args.programs, summaries, strict=True), ("all", total)]:
        print(f"| {name} |", " | ".join(f"{summary[it]:,.0f}" for it in columns), "|")
    for name, summary in zip(args.programs, summaries, strict=True):
        for deed, runs in summary["obstacles"].items():
            print(f"{name}: {runs:,} runs {deed}")
        if reason := summary["accel_fallback_reason"]:
            print(f"{name}: rewinding is off: {reason}")
    if total["disagreements"]:
        sys.exit(f"the inputs that ran differently are in {args.save}")


if __name__ == "__main__":
    main()
