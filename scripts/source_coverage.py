#!/usr/bin/env python3
"""Checks `rfuzz coverage` on real programs: its lines against llvm-cov's, and its speed."""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

from bench import debian
from bench.builds import CXX_ABI, RFUZZ, ROOT, Words, cached, toolchain
from bench.programs import Program, copy_for_all, make_folder_for_all, programs, run_script
from bench.sandbox import NOBODY, Sandbox

LEAST_AGREEMENT = {"O2": 95.0, "O0": 99.0}
TIMED_PROGRAM = "sqlite3"
CORPUS_SIZE = 5000
GROWING_SECONDS = 120
MOST_SECONDS, MOST_MEGABYTES = 10, 500
# Slower inputs are left out, since an unoptimised build might not finish them.
INPUT_SECONDS = 0.25
# Where each build's sources seem to be, so that their paths can be compared.
SOURCES = "/source"

Lines = dict[tuple[str, int], int]


def build(program: Program, kind: str) -> Path:
    """`kind` is afl-O2, afl-O0 or llvm-O0. The sources stay beside the products."""
    compiler, level = kind.split("-")
    flags = f"-{level} -g"
    variables = {"CC": "afl-clang-fast", "CXX": "afl-clang-fast++", "AFL_PATH": str(toolchain())}
    variables |= {"AFL_QUIET": "1", "AFL_DONT_OPTIMIZE": "1"}
    if compiler == "llvm":
        variables = {"CC": "clang", "CXX": "clang++"}
        flags = f"-{level} -fprofile-instr-generate -fcoverage-mapping"
        # afl-clang-fast defines it, and xz then ignores checksums.
        flags += " -DFUZZING_BUILD_MODE_UNSAFE_FOR_PRODUCTION=1"
    variables |= {"CFLAGS": flags, "CXXFLAGS": f"{flags} {CXX_ABI}"}
    recipe = program.recipe

    def make(out: Path) -> None:
        out.mkdir()
        for package in recipe.sources:
            shutil.copytree(debian.source(package), out / "source" / package, symlinks=True)
        run_script(recipe.script, out / "source", {**variables, "OUT": str(out)})
        (out / "built-in").write_text(str(out / "source"))

    return cached(f"{recipe.name}.{kind}", (recipe.sources, recipe.script, variables), make)


@dataclass(frozen=True)
class Trial:
    """One program, in a sandbox."""

    rfuzz: Path
    program: Program
    sandbox: Sandbox

    def install(self, kind: str) -> list[str]:
        return self.program.install(self.sandbox.folder, kind, build(self.program, kind))

    def built_in(self, kind: str) -> str:
        return (build(self.program, kind) / "built-in").read_text()

    def run_rfuzz(self, words: Words) -> tuple[float, float, float]:
        """Gives its seconds, those of CPU with the target's, and the largest process's MB."""
        command = self.sandbox.command([self.rfuzz, *words])
        with tempfile.TemporaryFile("w+") as log:
            started = time.monotonic()
            process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
            _, status, usage = os.wait4(process.pid, 0)
            if status:
                log.seek(0)
                sys.exit(f"rfuzz failed on {self.program.name}:\n{log.read()[-3000:]}")
        return time.monotonic() - started, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024

    def corpus(self, corpora: Path) -> list[Path]:
        """Spread evenly over the queue of a short campaign, which is kept for the next time."""
        kept = corpora / self.program.name
        if not kept.exists():
            print(f"fuzzing {self.program.name}", file=sys.stderr, flush=True)
            seeds = self.program.seeds_in(self.sandbox.folder)
            flags: Words = ["-i", seeds, "-o", "out", "-V", str(GROWING_SECONDS)]
            self.run_rfuzz([*flags, "--", *self.install("afl-O2")])
            shutil.copytree(self.sandbox.home / "out/default/queue", kept)
        inputs = sorted(path for path in kept.iterdir() if path.is_file())
        count = min(len(inputs), CORPUS_SIZE)
        return [inputs[index * len(inputs) // count] for index in range(count)]

    def share(self, name: str, inputs: list[Path]) -> Path:
        folder = self.sandbox.folder / name
        make_folder_for_all(folder)
        for number, path in enumerate(inputs):
            copy_for_all(path, folder / str(number))
        return folder

    def llvm_lines(self, corpus: Path) -> Lines:
        """Removes the inputs that crash or are slow, for which no profile is written."""
        command, home = self.install("llvm-O0"), self.sandbox.home
        user = NOBODY if os.geteuid() == 0 else None
        for path in sorted(corpus.iterdir()):
            try:
                status = subprocess.run(
                    [str(path) if word == "@@" else word for word in command],
                    cwd=home,
                    env={"HOME": str(home), "LLVM_PROFILE_FILE": f"{home}/%m.profraw"},
                    stdin=subprocess.DEVNULL,
                    stdout=subprocess.DEVNULL,
                    stderr=subprocess.DEVNULL,
                    user=user,
                    group=user,
                    extra_groups=[] if user else None,
                    timeout=INPUT_SECONDS,
                ).returncode
            except subprocess.TimeoutExpired:
                status = -1
            if status < 0:
                path.unlink()
        profile = self.sandbox.folder / "profile"
        merge: Words = ["llvm-profdata", "merge", "-o", profile, *home.glob("*.profraw")]
        subprocess.run(merge, check=True)
        export: Words = ["llvm-cov", "export", "-format=lcov", "-instr-profile", profile]
        text = subprocess.check_output([*export, command[0]], text=True)
        return read_lcov(text.replace(self.built_in("llvm-O0"), SOURCES))

    def rfuzz_lines(self, corpus: Path, kind: str) -> Lines:
        flags: Words = ["-i", corpus, "-t", "5000", "--lcov", "lines.info"]
        mapping = f"--path-map={self.built_in(kind)}={SOURCES}"
        self.run_rfuzz(["coverage", *flags, mapping, "--", *self.install(kind)])
        return read_lcov((self.sandbox.home / "lines.info").read_text())


def read_lcov(text: str) -> Lines:
    lines: Lines = {}
    file = ""
    for record in text.splitlines():
        kind, _, value = record.partition(":")
        if kind == "SF":
            file = os.path.normpath(value)
        elif kind == "DA":
            number, count = map(int, value.split(",")[:2])
            lines[file, number] = lines.get((file, number), 0) + count
    return lines


def compare(trial: Trial, inputs: list[Path], shows_lines: bool) -> bool:
    corpus = trial.share("compared", inputs)
    theirs = trial.llvm_lines(corpus)
    is_good = True
    for level, least in LEAST_AGREEMENT.items():
        ours = trial.rfuzz_lines(corpus, f"afl-{level}")
        both = ours.keys() & theirs.keys()
        extra = sorted(line for line in both if ours[line] and not theirs[line])
        missing = sorted(line for line in both if theirs[line] and not ours[line])
        agreement = 100 - 100 * (len(extra) + len(missing)) / len(both)
        is_good &= agreement >= least
        print(
            f"{trial.program.name} -{level}, {len(list(corpus.iterdir()))} inputs:"
            f" {agreement:.2f}% of {len(both)} lines agree; reached for rfuzz alone {len(extra)},"
            f" for llvm-cov alone {len(missing)}",
            flush=True,
        )
        for tool, lines in [("rfuzz", extra), ("llvm-cov", missing)] if shows_lines else []:
            print(*(f"  {tool} alone: {file}:{number}" for file, number in lines), sep="\n")
    return is_good


def measure_speed(trial: Trial, inputs: list[Path]) -> bool:
    """The larger corpus has each input ten times, so that the work for an input is the same."""
    if len(inputs) < CORPUS_SIZE:
        print(f"the corpus has only {len(inputs)} inputs, so some are run twice", file=sys.stderr)
    command, times = trial.install("afl-O2"), []
    for count in (CORPUS_SIZE, 10 * CORPUS_SIZE):
        corpus = trial.share(str(count), [inputs[index % len(inputs)] for index in range(count)])
        mapping = f"--path-map={trial.built_in('afl-O2')}={trial.sandbox.folder}/source"
        shutil.copytree(
            build(trial.program, "afl-O2") / "source",
            trial.sandbox.folder / "source",
            ignore=lambda folder, names: [it for it in names if Path(folder, it).is_symlink()],
            dirs_exist_ok=True,
        )
        flags: Words = ["-i", corpus, "--lcov", "lines.info", mapping]
        seconds, cpu, megabytes = trial.run_rfuzz(["coverage", *flags, "--", *command])
        times.append((seconds, megabytes))
        figures = f"{seconds:.1f} s, {cpu:.1f} s of CPU, {megabytes:.0f} MB"
        print(f"{trial.program.name}, {count} inputs: {figures}", flush=True)
    (seconds, megabytes), (tenfold, _) = times
    return seconds < MOST_SECONDS and megabytes < MOST_MEGABYTES and tenfold <= 10 * seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rfuzz", type=Path, default=RFUZZ)
    parser.add_argument("--corpora", type=Path, default=ROOT / "target/bench/corpora")
    parser.add_argument("--only", choices=["agreement", "speed"])
    parser.add_argument(
        "--programs", nargs="+", choices=programs(), default=["mujs", "xz", "sqlite3"]
    )
    parser.add_argument("--show-lines", action="store_true", help="list the lines that differ")
    args = parser.parse_args()

    checks = [(name, False) for name in args.programs if args.only != "speed"]
    checks += [(TIMED_PROGRAM, True)] * (args.only != "agreement")
    is_good = True
    for name, is_timed in checks:
        with tempfile.TemporaryDirectory() as scratch:
            trial = Trial(args.rfuzz, programs()[name], Sandbox.within(Path(scratch)))
            inputs = trial.corpus(args.corpora)
            is_good &= (
                measure_speed(trial, inputs)
                if is_timed
                else compare(trial, inputs, args.show_lines)
            )
    if not is_good:
        sys.exit("a figure misses its goal")


if __name__ == "__main__":
    main()
