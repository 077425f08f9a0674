#!/usr/bin/env python3
"""Fuzz a real program with -j 2 while its workers and forkservers are killed at random.

Fails if a saved input is lost or changed, if the campaign ends early, or if memory, descriptors or
processes grow. The program runs in a scratch folder, and as user 65534 if root starts this.
"""

import contextlib
import os
import random
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import soak
import thicket
from bench.processes import children, stats, status_field
from bench.programs import copy_for_all
from bench.sandbox import Sandbox, hand_over

SECONDS_BETWEEN_KILLS = (5, 25)
# A stopped worker must be noticed as hung.
BLOWS = {
    ("worker", signal.SIGKILL): 3,
    ("worker", signal.SIGSTOP): 0.5,
    ("forkserver", signal.SIGKILL): 6,
    ("forkserver", signal.SIGSTOP): 1,
}


def name_of(pid: int) -> str:
    with contextlib.suppress(OSError):
        return Path(f"/proc/{pid}/comm").read_text().strip()
    return ""


def victims(parent: int, kind: str) -> list[int]:
    """Only the campaign's own descendants."""
    workers = children(parent)
    if kind == "worker":
        return workers
    keepers = [it for worker in workers for it in children(worker) if "keeper" in name_of(it)]
    return [server for keeper in keepers for server in children(keeper)]


def measure(parent: int) -> soak.Sample:
    """The memory is rfuzz's own. The target's depends on the input that it is running."""
    memory = 0
    for pid in [parent, *children(parent)]:
        with contextlib.suppress(OSError):
            memory += status_field(pid, "VmRSS")
    return soak.measure(parent)._replace(memory_kb=memory)


def saved_inputs(out: Path) -> dict[Path, bytes | None]:
    """Queue entries are trimmed, so only their names must last."""
    findings = [file for kind in ("crashes", "hangs") for file in out.glob(f"*/{kind}/id*")]
    return {**dict.fromkeys(out.glob("*/queue/id*")), **{it: it.read_bytes() for it in findings}}


def soak_with_kills(command: list[str | Path], home: Path, seconds: int) -> bool:
    seen: dict[Path, bytes | None] = {}
    samples, blows = [], Counter[str]()
    with (home / "log").open("wb") as log, subprocess.Popen(command, stdout=log) as fuzzer:
        try:
            deadline = time.monotonic() + seconds
            while time.monotonic() < deadline and fuzzer.poll() is None:
                time.sleep(random.uniform(*SECONDS_BETWEEN_KILLS))
                samples.append(measure(fuzzer.pid))
                seen = saved_inputs(home / "out") | seen
                [(kind, number)] = random.choices(list(BLOWS), list(BLOWS.values()))
                with contextlib.suppress(OSError, IndexError):
                    os.kill(random.choice(victims(fuzzer.pid, kind)), number)
                    blows[f"{number.name} to a {kind}"] += 1
            lasted = fuzzer.poll() is None
        finally:
            fuzzer.terminate()
    final = saved_inputs(home / "out")
    lost = [file for file, data in seen.items() if file not in final or final[file] != data]
    announced = [Path(line) for line in (home / "announced").read_text().splitlines()]
    lost += [file for file in announced if not file.exists()]
    print(dict(blows))
    print(dict(Counter(file.parent.name for file in final)), f"lost: {len(lost)}", *lost)
    for instance in sorted(it.parent for it in home.glob("out/*/fuzzer_stats")):
        figures = stats(instance)
        print(instance.name, {key: figures[key] for key in ("execs_done", "saved_crashes")})
    if not lasted or fuzzer.returncode:
        print((home / "log").read_text()[-2000:])
    return soak.is_flat("campaign", samples) and lasted and not lost and fuzzer.returncode == 0


def main() -> int:
    parser = thicket.arguments(__doc__)
    parser.add_argument("--seconds", type=int, default=3600)
    parser.add_argument("seeds", type=Path)
    parser.add_argument("target", type=Path)
    parser.add_argument("arguments", nargs="*", help="the target's; put -- before them")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="soak-") as folder:
        sandbox = Sandbox.within(Path(folder))
        copy_for_all(args.target, sandbox.folder / "target")
        shutil.copytree(args.seeds, sandbox.home / "seeds")
        (sandbox.home / "announced").touch()
        hand_over(sandbox.home)
        announce = 'echo "$RFUZZ_CRASH_FILE" >>announced'
        flags = ["-j", "2", "-i", "seeds", "-o", "out", "-I", announce]
        command = sandbox.command([args.rfuzz, *flags, "--", "../target", *args.arguments])
        passed = soak_with_kills(list(command), sandbox.home, args.seconds)
    print("nothing lost, and flat" if passed else "FAILED")
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
