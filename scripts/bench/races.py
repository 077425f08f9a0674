"""Runs fuzzers two at a time, a core each, and judges what they find with afl-showmap."""

import hashlib
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

from .bugs import first_finds
from .builds import Target, Words, afl440, cmplog_switch
from .edges import edges_over_time, reference, thinned
from .processes import stats
from .programs import Program, copy_for_all
from .results import BUG_MODE, PEERS, Key, Run
from .sandbox import Sandbox, hand_over

ENVIRONMENT = {
    "AFL_NO_UI": "1",
    "AFL_NO_AFFINITY": "1",
    "AFL_SKIP_CPUFREQ": "1",
    "AFL_I_DONT_CARE_ABOUT_MISSING_CRASHES": "1",
}
# Seconds that a fuzzer may overrun before it is stopped.
GRACE = 30
MOST_RESTARTS = 10_000


@dataclass(frozen=True)
class Fuzzer:
    name: str
    peer: str = ""
    """Which of the peers it is, if any."""
    words: tuple[str, ...] = ()
    build: str = ""

    @staticmethod
    def named(text: str, scratch: Path) -> "Fuzzer":
        """A peer's name, or a path and flags. A copy is run, so the binary may be rebuilt."""
        first, *flags = shlex.split(text)
        if first == "libfuzzer":
            return Fuzzer(text, first, tuple(flags))
        if first in PEERS:
            peer = afl440() / "bin/afl-fuzz" if first == "afl440" else "/usr/bin/afl-fuzz"
            return Fuzzer(text, first, (str(peer), *flags))
        found = shutil.which(first)
        if not found:
            sys.exit(f"{first} is neither a program nor one of {', '.join(PEERS)}")
        copy = shutil.copy(found, tempfile.mkdtemp(dir=scratch))
        build = hashlib.sha1(Path(copy).read_bytes()).hexdigest()[:12]
        return Fuzzer(" ".join([Path(first).name, *flags]), "", (copy, *flags), build)

    def can_run(self, target: Target | Program) -> bool:
        if isinstance(target, Program):
            return self.peer not in ("libfuzzer", "afl404")
        return not (target.is_rust and (self.peer == "libfuzzer" or target.old_runtime))


@dataclass(frozen=True)
class Job:
    key: Key
    fuzzer: Fuzzer
    target: Target | Program

    def command(self, out: Path, stage: Path) -> Words:
        target = self.target
        if isinstance(target, Program):
            sandbox = Sandbox.within(stage)
            hand_over(out)
            return sandbox.command(self._program_line(target, out, sandbox.folder))
        if self.fuzzer.peer == "libfuzzer":
            (out / "queue").mkdir()
            # Its own timeout is 20 minutes, so one hang would end its race.
            flags = ["-timeout=1", "-print_final_stats=1", f"-artifact_prefix={out}/"]
            flags += self.fuzzer.words
            # Naming the functions of a stack would slow each of its restarts.
            binary: Words = ["env", "UBSAN_OPTIONS=symbolize=0", target.build("libfuzzer")]
            return [*binary, *flags, out / "queue", target.seeds]
        line = self._fuzzer_line(target.seeds, out)
        if self.key.mode == "fork":
            return [*line, "--", target.build("fork"), "@@"]
        if self.key.mode == "cmplog":
            line = [*line, "-c", self._compare_logger(target)]
        return [*line, "--", target.build("persistent")]

    def launches(self, command: Words) -> Iterator[Words]:
        """libFuzzer exits at each crash or hang, so it is restarted on its corpus until the end."""
        if self.fuzzer.peer != "libfuzzer":
            yield command
            return
        deadline = time.time() + self.key.seconds
        for seed in range(self.key.trial * MOST_RESTARTS, (self.key.trial + 1) * MOST_RESTARTS):
            left = round(deadline - time.time())
            if left < 1:
                return
            yield [*command, f"-max_total_time={left}", f"-seed={seed + 1}"]

    def _fuzzer_line(self, seeds: Path, out: Path) -> Words:
        seconds, seed = str(self.key.seconds), str(self.key.trial + 1)
        return [*self.fuzzer.words, "-i", seeds, "-o", out, "-V", seconds, "-s", seed]

    def _program_line(self, program: Program, out: Path, folder: Path) -> Words:
        line = self._fuzzer_line(program.seeds_in(folder), out)
        if self.key.mode != BUG_MODE:
            return [*line, "--", *program.install(folder, self.key.mode)]
        logger = Path(program.install(folder, "cmplog")[0])
        if self.fuzzer.peer == "afl440":
            copy_for_all(cmplog_switch(logger, folder / "asan"), folder / "switch")
            logger = folder / "switch"
        return [*line, "-c", logger, "--", *program.install(folder, "asan")]

    def _compare_logger(self, target: Target) -> str | Path:
        if target.is_rust:
            return "0"
        needs_switch = self.fuzzer.peer == "afl440"
        return target.cmplog_switch() if needs_switch else target.build("cmplog")


def race(jobs: list[Job], keep: Path | None) -> list[Run]:
    """Runs the jobs at once, each pinned with all its children. None is judged until all end."""
    cores = sorted(os.sched_getaffinity(0))
    with (
        tempfile.TemporaryDirectory(dir="/dev/shm") as scratch,
        # Apart, since /dev/shm may be small or mounted noexec.
        tempfile.TemporaryDirectory() as stage,
        ThreadPoolExecutor() as pool,
    ):
        Path(scratch).chmod(0o755)
        outs = [Path(tempfile.mkdtemp(dir=scratch)) for _ in jobs]
        commands = [job.command(out, Path(stage)) for job, out in zip(jobs, outs, strict=True)]
        # Built now, or two judges would build it at once.
        for job in jobs:
            reference(job.target)
        spans = list(pool.map(fuzz, jobs, commands, outs, cores))
        if keep:
            for job, out in zip(jobs, outs, strict=True):
                keep_output(job.key, out, keep)
        return list(pool.map(judge, jobs, outs, spans))


def keep_output(key: Key, out: Path, keep: Path) -> None:
    fuzzer = re.sub(r"[^\w.]+", "-", key.fuzzer)
    folder = keep / key.target / f"{key.mode}-{key.seconds}s-{fuzzer}-{key.trial}"
    if folder.exists():
        shutil.rmtree(folder)
    instance = out / "default" if (out / "default").exists() else out
    shutil.copytree(instance, folder, symlinks=True, ignore=shutil.ignore_patterns(".*"))
    shutil.copy(out.with_suffix(".log"), folder / "log")
    subprocess.run(["chmod", "-R", "a+rX", folder], check=True)


def fuzz(job: Job, command: Words, out: Path, core: int) -> tuple[float, float]:
    """Gives the times at which it started and ended."""
    limit = ["timeout", "--foreground", "-k5", str(job.key.seconds + GRACE)]
    with out.with_suffix(".log").open("wb") as log:
        started = time.time()
        for launch in job.launches(command):
            subprocess.run(
                [*limit, "taskset", "-c", str(core), *launch],
                env={**os.environ, **ENVIRONMENT},
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )
    return started, time.time()


def judge(job: Job, out: Path, span: tuple[float, float]) -> Run:
    started, ended = span
    log = out.with_suffix(".log").read_text(errors="replace")
    instance = out / "default"
    if (instance / "fuzzer_stats").exists():
        execs, queue = [stats(instance)["execs_done"]], instance / "queue"
    else:
        execs, queue = re.findall(r"number_of_executed_units: (\d+)", log), out / "queue"
    if not execs:
        sys.exit(f"{job.key}: the fuzzer left no figures. Its last words:\n{log[-800:]}")
    if ended - started < job.key.seconds - 1:
        print(f"warning: {job.key} ended after {ended - started:.0f} s", file=sys.stderr)

    def found_at(path: Path) -> float:
        stamp = re.search(r"\btime:(\d+)", path.name)
        return int(stamp[1]) / 1000 if stamp else max(0, path.stat().st_mtime - started)

    finds = [(0.0, path) for path in job.target.seeds.iterdir()]
    finds += [(found_at(path), path) for path in queue.iterdir() if path.is_file()]
    curve = edges_over_time(job.target, sorted(finds))
    run = Run(round(sum(map(int, execs)) / (ended - started), 1), thinned(curve))
    if isinstance(job.target, Program) and job.key.mode == BUG_MODE:
        crashes = [(found_at(path), path) for path in out.glob("default/crashes/id*")]
        run.bugs = first_finds(job.target, crashes)
    return run
