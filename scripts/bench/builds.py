"""Builds each benchmark target in each of the ways that the races need, once."""

import hashlib
import json
import os
import shutil
import subprocess
import sys
import tempfile
import tomllib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
RFUZZ = ROOT / "target/release/rfuzz"
DEFAULT_SET = ROOT / "testbins/bench"
CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "rfuzz/bench"
# Debian's pass skips every function whose name holds "__cxx", as the new ABI's do.
CXX_ABI = "-D_GLIBCXX_USE_CXX11_ABI=0"

Words = Sequence[str | Path]


def afl440() -> Path:
    data = Path(os.environ.get("XDG_DATA_HOME") or Path.home() / ".local/share")
    found = sorted(data.glob("afl.rs/rustc-*/afl.rs-0.18.2/afl"))
    if not found:
        sys.exit("AFL++ 4.40c is missing: run `make tools`")
    return found[-1]


def cached(name: str, recipe: object, make: Callable[[Path], object]) -> Path:
    """Calls `make` unless this recipe has been made before."""
    path = CACHE / hashlib.sha1(repr(recipe).encode()).hexdigest()[:12] / name
    if not path.exists():
        print(f"building {name}", file=sys.stderr, flush=True)
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = Path(tempfile.mkdtemp(prefix="partial-", dir=path.parent))
        make(partial / name)
        # Another process may have made it meanwhile, and a folder cannot be replaced.
        if not path.exists():
            (partial / name).replace(path)
        shutil.rmtree(partial)
    return path


def compile_to(name: str, command: Words, variables: dict[str, str]) -> Path:
    inputs = [word.read_bytes() for word in command if isinstance(word, Path)]
    recipe = [word for word in command if isinstance(word, str)], inputs, variables
    env = {**os.environ, "AFL_QUIET": "1", **variables}
    return cached(
        name, recipe, lambda out: subprocess.run([*command, "-o", out], env=env, check=True)
    )


def toolchain() -> Path:
    """Debian's LLVM passes with 4.40c's runtime, so that targets speak the current protocol."""
    debian, current = Path("/usr/lib/afl"), afl440() / "lib/afl"
    parts = [*sorted(debian.glob("*.so")), debian / "dynamic_list.txt"]
    parts += [current / "afl-compiler-rt.o", current / "libAFLDriver.a"]

    def link(folder: Path) -> None:
        folder.mkdir()
        for part in parts:
            (folder / part.name).symlink_to(part)

    return cached("toolchain", parts, link)


def cmplog_switch(cmplog: Path, plain: Path, *flags: str) -> Path:
    """What AFL++ 4.40c needs as its `-c` binary; cmplog_switch.c says why."""
    roles = [f'-DCMPLOG="{cmplog}"', f'-DPLAIN="{plain}"']
    return compile_to("switch", ["clang", *roles, *flags, DEFAULT_SET / "cmplog_switch.c"], {})


@cache
def crate_folder(project: Path, crate: str) -> Path:
    command = ["cargo", "metadata", "--locked", "--format-version=1"]
    packages = json.loads(subprocess.check_output(command, cwd=project))["packages"]
    return next(Path(it["manifest_path"]).parent for it in packages if it["name"] == crate)


@dataclass(frozen=True)
class Target:
    """A harness in SET/targets, with its seeds in SET/seeds."""

    source: Path
    old_runtime: bool = False
    """Use the 4.04c runtime, the only one that Debian's afl-fuzz can run."""

    @property
    def name(self) -> str:
        return self.source.stem

    @property
    def project(self) -> Path:
        return self.source.parent.parent

    @property
    def seeds(self) -> Path:
        return self.project / "seeds" / self.name

    @property
    def is_rust(self) -> bool:
        return self.source.suffix == ".rs"

    def build(self, kind: str) -> Path:
        """`kind` is persistent, cmplog, fork or libfuzzer."""
        if self.is_rust:
            return self._build_rust(kind)
        variables = {} if self.old_runtime else {"AFL_PATH": str(toolchain())}
        if kind == "cmplog":
            variables["AFL_LLVM_CMPLOG"] = "1"
        compiler: list[str] = ["clang" if kind == "libfuzzer" else "afl-clang-fast", "-O2", "-w"]
        if self.source.suffix == ".cc":
            compiler[0] += "++"
            compiler += ["-std=c++17", CXX_ABI]
        if kind == "libfuzzer":
            compiler += ["-fsanitize=fuzzer-no-link"]
        flags, sources = self.library()
        # The persistent and fork builds share their objects, and so their edges.
        objects = [
            compile_to(f"{source.stem}.o", [*compiler, *flags, "-c", source], variables)
            for source in [self.source, *sources]
        ]
        main: str | Path = "-fsanitize=fuzzer"
        if kind == "fork":
            main = compile_to("main.o", ["clang", "-O2", "-c", ROOT / "testbins/file_main.c"], {})
        return compile_to(f"{self.name}.{kind}", [*compiler, *objects, main, "-lm"], variables)

    def cmplog_switch(self) -> Path:
        return cmplog_switch(self.build("cmplog"), self.build("persistent"), "-DPERSISTENT")

    def library(self) -> tuple[list[str], list[Path]]:
        """The flags and further sources that SET/libraries.toml gives."""
        table = self.project / "libraries.toml"
        library = tomllib.loads(table.read_text()).get(self.name) if table.exists() else None
        if not library:
            return [], []
        crate = crate_folder(self.project, library["crate"])
        sources = [path for pattern in library["sources"] for path in sorted(crate.glob(pattern))]
        return [f"-I{crate / library['include']}", *library["flags"]], sources

    def _build_rust(self, kind: str) -> Path:
        """The persistent binary serves as cmplog too: `cargo afl` always adds the hooks."""
        features = "file-main" if kind == "fork" else ""
        command = ["cargo", "afl", "build", "-q", "--release", "--locked", "--example", self.name]
        command += [f"--features={features}", f"--target-dir={CACHE / 'cargo'}"]

        def make(binary: Path) -> None:
            subprocess.run(command, cwd=self.project, check=True)
            shutil.copy(CACHE / "cargo/release/examples" / self.name, binary)

        inputs = [path.read_bytes() for path in (self.source, self.project / "Cargo.lock")]
        name = f"{self.name}.{'fork' if features else 'persistent'}"
        return cached(name, (command, inputs, afl440()), make)
