"""Builds the real programs of the .toml files, with and without ASan, and makes their seeds."""

import os
import shutil
import subprocess
import sys
import tempfile
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from . import debian
from .builds import CXX_ABI, DEFAULT_SET, cached, toolchain

PRELUDE = 'plain() { env -u AFL_USE_ASAN -u AFL_LLVM_CMPLOG "$@"; }\n'


def run_script(script: str, folder: Path, variables: dict[str, str]) -> None:
    done = subprocess.run(
        ["bash", "-euxc", PRELUDE + script],
        cwd=folder,
        env={**os.environ, **variables, "MAKEFLAGS": f"-j{len(os.sched_getaffinity(0))}"},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
    )
    if done.returncode:
        last_words = done.stdout.decode(errors="replace")[-3000:]
        advice = "try: scripts/install-tools.sh --bench"
        sys.exit(f"a script for a real program failed:\n{last_words}\n  {advice}")


def make_folder_for_all(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    folder.chmod(0o755)


def copy_for_all(original: Path, copy: Path) -> None:
    # A binary that is running cannot be overwritten.
    copy.unlink(missing_ok=True)
    shutil.copyfile(original, copy)
    copy.chmod(0o755 if os.access(original, os.X_OK) else 0o644)


@dataclass(frozen=True)
class Build:
    name: str
    sources: tuple[str, ...]
    script: str

    def products(self, kind: str) -> Path:
        variables = {
            "CC": "afl-clang-fast",
            "CXX": "afl-clang-fast++",
            "CFLAGS": "-O2",
            "CXXFLAGS": f"-O2 {CXX_ABI}",
            "AFL_PATH": str(toolchain()),
            "AFL_QUIET": "1",
            # Or it adds -g and -funroll-loops, which slow the build.
            "AFL_DONT_OPTIMIZE": "1",
            # Builds run helpers that they have just compiled, and those leak.
            "ASAN_OPTIONS": "detect_leaks=0",
        }
        if kind == "asan":
            variables["AFL_USE_ASAN"] = "1"
        if kind == "cmplog":
            variables["AFL_LLVM_CMPLOG"] = "1"

        def make(out: Path) -> None:
            out.mkdir()
            with tempfile.TemporaryDirectory() as scratch:
                for package in self.sources:
                    shutil.copytree(debian.source(package), Path(scratch, package), symlinks=True)
                run_script(self.script, Path(scratch), {**variables, "OUT": str(out)})

        return cached(f"{self.name}.{kind}", (self.sources, self.script, variables), make)


@dataclass(frozen=True)
class Program:
    name: str
    recipe: Build
    arguments: str
    support: tuple[str, ...]
    seed_script: str

    @property
    def seeds(self) -> Path:
        def make(folder: Path) -> None:
            folder.mkdir()
            variables = {"SAMPLES": str(DEFAULT_SET / "seeds")}
            if self.recipe.sources:
                variables["SOURCE"] = str(debian.source(self.recipe.sources[-1]))
            run_script(self.seed_script, folder, variables)

        return cached(f"{self.name}.seeds", (self.recipe.sources, self.seed_script), make)

    def build(self, kind: str) -> Path:
        return self.recipe.products(kind) / self.name

    def install(self, folder: Path, kind: str, products: Path | None = None) -> list[str]:
        """Copies the binary and its support files to `folder`, and gives the command line."""
        products = products or self.recipe.products(kind)
        copy_for_all(products / self.name, folder / kind)
        for name in self.support:
            copy_for_all(products / name, folder / name)
        return [str(folder / kind), *(it.format(folder=folder) for it in self.arguments.split())]

    def seeds_in(self, folder: Path) -> Path:
        seeds = folder / "seeds"
        make_folder_for_all(seeds)
        for seed in self.seeds.iterdir():
            copy_for_all(seed, seeds / seed.name)
        return seeds

    def export(self, parent: Path, kind: str) -> Path:
        folder = parent / self.name
        make_folder_for_all(folder)
        binary, *arguments = self.install(folder, kind)
        self.seeds_in(folder)
        (folder / "args").write_text(" ".join(arguments) + "\n")
        (folder / "args").chmod(0o644)
        return Path(binary)


def programs() -> dict[str, Program]:
    """Those that are raced."""
    return read_programs("programs.toml")


def surveyed_programs() -> dict[str, Program]:
    return programs() | read_programs("survey.toml")


def all_programs() -> dict[str, Program]:
    return surveyed_programs() | read_programs("bugs.toml")


def names_with_bugs() -> list[str]:
    table = read_table("bugs.toml")
    return [*table["tuned_on"], *table["held_aside"]]


def read_table(file_name: str) -> dict[str, Any]:
    return tomllib.loads(Path(__file__).with_name(file_name).read_text())


def read_programs(file_name: str) -> dict[str, Program]:
    table = read_table(file_name)
    builds = {
        name: Build(name, tuple(it["sources"]), it["script"])
        for name, it in table["builds"].items()
    }
    return {
        name: Program(
            name, builds[it["build"]], it["arguments"], tuple(it.get("support", [])), it["seeds"]
        )
        for name, it in table["programs"].items()
    }
