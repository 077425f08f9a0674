#!/usr/bin/env python3
"""Replays a fixed queue through builds by afl-clang-fast and by `rfuzz cc`, and compares times."""

import argparse
import hashlib
import resource
import shutil
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from bench.builds import CXX_ABI, DEFAULT_SET, RFUZZ, Target, Words, cached, compile_to, toolchain
from bench.sandbox import Sandbox

BASELINE = "afl-clang-fast"
QUEUE_RUNS = 200_000
# Many short trials withstand a busy machine better than a few long ones.
TRIAL_S = 0.2


class Scratch:
    """A sandbox to run rfuzz in."""

    def __init__(self, parent: Path, rfuzz: Path) -> None:
        self.sandbox = Sandbox.within(parent)
        self.root = self.sandbox.home
        self.rfuzz = self.add(rfuzz)

    def add(self, path: Path) -> Path:
        """Copies a file or folder in, since the sandbox's user may not reach it where it is."""
        copy = self.root / path.name
        (shutil.copytree if path.is_dir() else shutil.copy)(path, copy)
        for part in [copy, *copy.glob("*")]:
            part.chmod(0o755)
        return copy

    def cpu_seconds(self, arguments: Words) -> float:
        before = resource.getrusage(resource.RUSAGE_CHILDREN)
        done = subprocess.run(
            [*self.sandbox.entry(), "AFL_NO_AFFINITY=1", self.rfuzz, *arguments],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            check=False,
        )
        if done.returncode != 0:
            sys.exit(f"rfuzz ended with {done.returncode}:\n{done.stdout.decode(errors='replace')}")
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
        return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def build(target: Target, kind: str, rfuzz: Path) -> Path:
    """`kind` is afl-clang-fast, clang or gcc; `-calls` after the last two turns inlining off."""
    is_cxx = target.source.suffix == ".cc"
    if kind == BASELINE:
        compiler = [BASELINE + "++" * is_cxx]
        variables = {"AFL_PATH": str(toolchain())}
    else:
        compiler = [str(rfuzz), "c++" if is_cxx else "cc"]
        name = kind.removesuffix("-calls")
        variables = {
            "RFUZZ_CC": name,
            "RFUZZ_CXX": {"clang": "clang++", "gcc": "g++"}[name],
            "RFUZZ_CC_NO_INLINE": "1" * (name != kind),
            # Only so that another rfuzz makes another build.
            "BUILT_BY": hashlib.sha1(rfuzz.read_bytes()).hexdigest(),
        }
    compiler += ["-O2", "-w", *["-std=c++17", CXX_ABI] * is_cxx]
    flags, sources = target.library()
    objects = [
        compile_to(f"{source.stem}.o", [*compiler, *flags, "-c", source], variables)
        for source in [target.source, *sources]
    ]
    main = compile_to("main.o", ["clang", "-O2", "-c", DEFAULT_SET / "repeat_main.c"], {})
    return compile_to(f"{target.name}.{kind}", [*compiler, *objects, main, "-lm"], variables)


def queue(target: Target, binary: Path, scratch: Scratch) -> Path:
    """What a short campaign on the baseline finds. It is made once, and kept."""

    def make(folder: Path) -> None:
        out = scratch.root / f"{target.name}.out"
        seeds = scratch.add(target.seeds)
        campaign: Words = ["-i", seeds, "-o", out, "-s", "1", "-E", str(QUEUE_RUNS)]
        scratch.cpu_seconds([*campaign, "--", binary, "1", "@@"])
        shutil.copytree(out / "default/queue", folder, ignore=shutil.ignore_patterns(".*"))

    return cached(f"{target.name}.queue", (target.source.read_bytes(), QUEUE_RUNS), make)


def compare(target: Target, args: argparse.Namespace, scratch: Scratch) -> None:
    kinds = [BASELINE, *args.builds]
    builds = {kind: scratch.add(build(target, kind, args.rfuzz)) for kind in kinds}
    inputs = sorted(scratch.add(queue(target, builds[BASELINE], scratch)).iterdir())
    showmap: Words = ["showmap", "--no-accel", "-q", "-t", "none", "-o", "map"]

    def replay(mode: str, binary: Path, rounds: int) -> float:
        if mode == "loop":
            return scratch.cpu_seconds([*showmap, "--", binary, str(rounds), *inputs])
        (scratch.root / "list").write_text("".join(f"{path}\n" for path in inputs) * rounds)
        return scratch.cpu_seconds([*showmap, "-C", "-I", "list", "--", binary, "1", "@@"])

    for mode in args.modes:
        rounds = 1
        while replay(mode, builds[BASELINE], rounds) < TRIAL_S:
            rounds *= 2
        # The builds take turns, so that drift in the machine hits them all.
        trials = [
            {kind: replay(mode, binary, rounds) for kind, binary in builds.items()}
            for _ in range(args.trials)
        ]
        seconds = statistics.median(trial[BASELINE] for trial in trials)
        cells = [target.name, str(len(inputs)), mode, f"{seconds / rounds / len(inputs) * 1e6:.1f}"]
        for kind in args.builds:
            ratios = [trial[kind] / trial[BASELINE] for trial in trials]
            cells.append(f"{statistics.median(ratios):.2f} ({min(ratios):.2f}-{max(ratios):.2f})")
        print_row(cells)


def print_row(cells: list[str]) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def main() -> None:
    harnesses = {path.stem: Target(path) for path in sorted(DEFAULT_SET.glob("targets/*.c*"))}
    kinds = ["clang", "gcc", "clang-calls", "gcc-calls"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rfuzz", type=Path, default=RFUZZ)
    parser.add_argument(
        "--targets", nargs="+", choices=harnesses, default=[it for it in harnesses if it != "tiny"]
    )
    parser.add_argument("--builds", nargs="+", choices=kinds, default=kinds[:2])
    parser.add_argument("--modes", nargs="+", choices=["loop", "fork"], default=["loop", "fork"])
    parser.add_argument("--trials", type=int, default=21)
    args = parser.parse_args()
    args.rfuzz = args.rfuzz.resolve()
    if not args.rfuzz.is_file():
        parser.error(f"{args.rfuzz} is missing: run `make`, or name the binary with --rfuzz")
    print_row(["Target", "Inputs", "Mode", f"{BASELINE}, µs a run", *args.builds])
    print_row(["---", "--:", "---", *["--:"] * (1 + len(args.builds))])
    with tempfile.TemporaryDirectory() as folder:
        scratch = Scratch(Path(folder), args.rfuzz)
        for name in args.targets:
            compare(harnesses[name], args, scratch)


if __name__ == "__main__":
    main()
