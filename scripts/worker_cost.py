#!/usr/bin/env python3
"""Measures -j: how speed grows with workers, and what sharing finds costs them."""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from bench.builds import RFUZZ
from bench.processes import stats

DOORS = Path(__file__).resolve().parent.parent / "testbins/fleet/doors.c"
KEY_FACTOR = 0x9E3779B97F4A7C15
SAFE_DOORS = range(8, 256)
DEADLINE_S = 300


def statuses(out: Path) -> list[dict[str, object]]:
    return [json.loads(file.read_text()) for file in out.glob("*/rfuzz_status.json")]


def stat_of_each(out: Path, key: str) -> list[int]:
    return [int(stats(file.parent)[key]) for file in out.glob("*/fuzzer_stats")]


def scaling(args: argparse.Namespace, scratch: Path) -> None:
    """Runs one instance and then several, in turn, so that drift in the machine hits both."""

    def speed(name: str, flags: list[str]) -> float:
        out = scratch / name
        command = [args.rfuzz, "-i", args.seeds, "-o", str(out), "-V", str(args.seconds)]
        subprocess.run([*command, *flags, "--", *args.target], check=True, capture_output=True)
        return sum(stat_of_each(out, "execs_done")) / float(args.seconds)

    ratios = []
    for trial in range(args.trials):
        one = speed(f"one-{trial}", [])
        many = speed(f"many-{trial}", ["-j", str(args.workers)])
        ratios.append(many / one)
        print(f"alone {one:.0f}/s, -j {args.workers} {many:.0f}/s: {many / one:.2f}", flush=True)
    print(f"median {statistics.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})")


def wait_until(what: str, condition: Callable[[], bool]) -> None:
    deadline = time.monotonic() + DEADLINE_S
    while not condition():
        if time.monotonic() > deadline:
            sys.exit(f"gave up waiting for {what}")
        time.sleep(0.02)


def cpu_seconds(pids: list[int]) -> float:
    files = (file for pid in pids for file in Path(f"/proc/{pid}/task").glob("*/schedstat"))
    return sum(int(file.read_text().split()[0]) for file in files) / 1e9


def share_keys(rfuzz: str, target: Path, scratch: Path, workers: int) -> str:
    """Gives the first worker a set of finds, and watches them reach all the others."""
    out, keys = scratch / f"out-{workers}", scratch / f"keys-{workers}"
    keys.mkdir()
    command = [rfuzz, "-i", str(DOORS), "-o", str(out), "-F", str(keys), "-j", str(workers)]
    environment = {**os.environ, "AFL_NO_AFFINITY": "1"}
    with subprocess.Popen(
        [*command, "-t", "5000", "--", str(target)], env=environment, stdout=subprocess.DEVNULL
    ) as parent:
        try:
            wait_until("the workers", lambda: len(stat_of_each(out, "fuzzer_pid")) == workers)
            pids = stat_of_each(out, "fuzzer_pid")
            time.sleep(5)
            before = cpu_seconds(pids)
            time.sleep(5)
            idle_load = (cpu_seconds(pids) - before) / 5

            first_delay = give_keys(SAFE_DOORS[:1], keys, out)
            before = cpu_seconds(pids)
            seconds = give_keys(SAFE_DOORS[1:], keys, out)
            spent = cpu_seconds(pids) - before - idle_load * seconds
        finally:
            parent.terminate()

    stages = [stage for status in statuses(out) for stage in json_list(status["stages"])]
    runs = sum(int(str(stage["runs"])) for stage in stages if stage["name"] == "sync")
    pairs = len(SAFE_DOORS) * workers
    return (
        f"{workers:7} {runs / pairs:11.2f} {spent / pairs * 1e3:13.2f} "
        f"{idle_load / workers * 100:11.2f} {first_delay:14.2f}"
    )


def json_list(value: object) -> list[dict[str, object]]:
    return value if isinstance(value, list) else []


def give_keys(doors: range, keys: Path, out: Path) -> float:
    """Returns the seconds until every worker has kept every key."""

    def imports() -> list[int]:
        queues = out.glob("*/queue")
        return [sum("sync:" in entry.name for entry in queue.iterdir()) for queue in queues]

    goals = [count + len(doors) for count in imports()]
    start = time.monotonic()
    for door in doors:
        key = ((door + 1) * KEY_FACTOR % 2**64).to_bytes(8, "little")
        (keys / str(door)).write_bytes(bytes([door]) + key)
    wait_until("the keys", lambda: all(map(int.__ge__, imports(), goals)))
    return time.monotonic() - start


def sharing(args: argparse.Namespace, scratch: Path) -> None:
    target = scratch / "doors"
    subprocess.run(["afl-clang-fast", "-O1", "-DPAUSE_US=20000", DOORS, "-o", target], check=True)
    print("        for each find and worker: for each worker:")
    print("workers  runs of it  CPU time, ms  idle CPU, %  one find, in s")
    for workers in (2, 4, 8, 16):
        print(share_keys(args.rfuzz, target, scratch, workers), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rfuzz", default=str(RFUZZ))
    modes = parser.add_subparsers(required=True)
    speed = modes.add_parser("scaling", help="runs per second, against one instance's")
    speed.add_argument("-i", dest="seeds", required=True)
    speed.add_argument("-j", dest="workers", type=int, default=2)
    speed.add_argument("--seconds", type=int, default=10)
    speed.add_argument("--trials", type=int, default=5)
    speed.add_argument("target", nargs="+")
    speed.set_defaults(measure=scaling)
    cost = modes.add_parser("sharing", help="the cost of a find, with 2 to 16 workers")
    cost.set_defaults(measure=sharing)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="rfuzz-bench-") as scratch:
        args.measure(args, Path(scratch))


if __name__ == "__main__":
    main()
