#!/usr/bin/env python3
"""Runs tests against other versions of glibc, the newest clang, and other processors.

Debian's packages for them are unpacked under /var/tmp, or RFUZZ_PLATFORMS. Words after `--` go to
each test program.
"""

import argparse
import os
import subprocess
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

from bench.builds import RFUZZ
from platforms import aarch64, afl, clang
from platforms.glibcs import SUITES, Glibc

CARGO_TEST = [os.environ.get("CARGO", "cargo"), "test", "--locked", "--no-fail-fast"]
# They need rewinding, or a compiler that has no cross build here.
NOT_ON_AARCH64 = (
    "every_kind_of_harness",
    "targets_that_cannot_take_the_library",
    "temporary_directories_forbid_execution",
)

# What was tested, and whether it passed.
Results = Iterator[tuple[str, bool]]


def passes(command: Sequence[str], variables: dict[str, str]) -> bool:
    return subprocess.run(command, env=os.environ | variables).returncode == 0


def glibc_variables(glibc: Glibc) -> dict[str, str]:
    own = {"RFUZZ_TEST_GLIBC": glibc.version, "RFUZZ_TEST_GLIBC_FLAGS": " ".join(glibc.flags)}
    return own | glibc.compiler_variables


def test_glibcs(args: argparse.Namespace) -> Results:
    differential = [str(Path(__file__).with_name("differential.py")), f"--rfuzz={args.rfuzz}"]
    differential += [f"--mutations={args.mutations}", f"--save={args.save}"]
    if args.programs:
        differential += ["--programs", *args.programs]
    for suite in args.suites:
        glibc = Glibc.of(suite)
        name = f"glibc {glibc.version}"
        tests = [*CARGO_TEST, "--test", args.tests, "--", *args.words]
        yield f"{name}, tests", passes(tests, glibc_variables(glibc))
        for mode in ("fork", "asan"):
            command = [*differential, f"--glibc={suite}", f"--mode={mode}"]
            yield f"{name}, differential test, {mode}", passes(command, {})


def test_clang(args: argparse.Namespace) -> Results:
    compiler = clang.newest()
    glibc = Glibc.of(list(SUITES)[-1])
    variables = glibc_variables(glibc) | {"RFUZZ_TEST_CLANG": str(compiler)}
    tests = [*CARGO_TEST, "--test", args.tests, "--", *args.words]
    yield f"{compiler.parents[1].name} with glibc {glibc.version}", passes(tests, variables)


def test_32bit(args: argparse.Namespace) -> Results:
    tests = [*CARGO_TEST, "--test", "targets_32bit", "--", "--include-ignored", *args.words]
    yield "32-bit targets", passes(tests, {"RFUZZ_TEST_AFL_I386": str(afl.runtime("i386"))})


def test_aarch64(args: argparse.Namespace) -> Results:
    aarch64.add_rust_target()
    tests = [*CARGO_TEST, f"--target={aarch64.RUST_TARGET}", "--test", "accel_batch", "--"]
    tests += [*(f"--skip={name}" for name in NOT_ON_AARCH64), *args.words]
    yield "AArch64 under qemu-user", passes(aarch64.emulated(tests), aarch64.variables())


PLATFORMS = {
    "glibcs": test_glibcs,
    "clang": test_clang,
    "32bit": test_32bit,
    "aarch64": test_aarch64,
}


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("platform", choices=list(PLATFORMS))
    add("--suites", nargs="+", choices=list(SUITES), default=list(SUITES), help="for glibcs")
    add("--tests", default="accel_*", help="the test programs, for glibcs and clang")
    add("--rfuzz", default=str(RFUZZ), help="for the differential test")
    add("--programs", nargs="+", help="likewise")
    add("--mutations", type=int, default=5000, help="likewise")
    add("--save", default="target/bench/differential", metavar="DIR", help="likewise")
    end = [*sys.argv, "--"].index("--")
    return parser.parse_args(sys.argv[1:end], argparse.Namespace(words=sys.argv[end + 1 :]))


def main() -> None:
    args = parse()
    results = list(PLATFORMS[args.platform](args))
    for name, passed in results:
        print(f"{name}: {'passed' if passed else 'FAILED'}")
    sys.exit(not all(passed for _, passed in results))


if __name__ == "__main__":
    main()
