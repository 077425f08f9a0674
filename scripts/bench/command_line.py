"""Race fuzzers on the same binaries, one core each, and judge them all with afl-showmap.

  duel --a target/release/rfuzz                   every target and mode against AFL++ 4.40c
  duel --a afl404 --targets json --modes persistent --seconds 30 --trials 6
  duel --a target/release/rfuzz --save r.json     also write r.md and r-30s.svg
  duel --a target/release/rfuzz --save r.json --reuse     run only what r.json lacks
  duel --a target/release/rfuzz --variant=--no-accel --variant=--classic
  duel --a target/release/rfuzz --screen trim rarity bandit --save r.json     effects, in r.md
  duel --a target/release/rfuzz --programs --modes asan --trials 3     every real program
  duel --export DIR --programs xz file            only build them, into DIR/xz and DIR/file
  duel --report r.json                            only write the tables and plots again

A fuzzer is afl440, afl404, libfuzzer, or the path of anything with afl-fuzz's command line
(extra flags may follow the path, in the same quoted string). Run it on an idle machine.

Real programs (scripts/bench/programs.toml) have the modes fork and asan. They run in a scratch
folder, and as user 65534 if root starts the race. Edges are counted on the build without ASan.
The mode asan-cmplog adds a CmpLog build and counts bugs, by default in the programs of bugs.toml.

speed and edges are A over B. sooner is the run's length over the time that A took to reach B's
final edges (0: never); it understates libFuzzer, which replaces its files as it shrinks them.
For a variant, A is the variant and B is the plain --a.
"""

import argparse
import hashlib
import json
import os
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

from . import plot, screening, tables
from .builds import CACHE, DEFAULT_SET, Target
from .edges import reference
from .programs import Program, all_programs, make_folder_for_all, names_with_bugs, programs
from .races import Fuzzer, Job, race
from .results import (
    BUG_MODE,
    HARNESS_MODES,
    MODES,
    PROGRAM_MODES,
    Key,
    Results,
    Row,
    can_race,
    mode_for,
    summary,
)

# More at once would share caches and memory unevenly.
AT_ONCE = 2

Pair = tuple[Fuzzer, Fuzzer]
Heat = tuple[Target | Program, str]


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(text)


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    add = parser.add_argument
    add("--build", action="store_true", help="only build the targets and list them")
    add("--export", type=Path, metavar="DIR", help="only make DIR/PROGRAM/{fork,asan,seeds,args}")
    add("--report", type=Path, metavar="FILE", help="only write the tables and plots of FILE")
    add("--a", default="rfuzz")
    add("--b", nargs="+", help="one or more rivals; by default afl440, or none with variants")
    add("--variant", action="append", default=[], metavar="FLAGS", help="race --a with FLAGS too")
    add("--without", nargs="+", default=[], metavar="NAME", help="a variant `--without NAME` each")
    add("--screen", nargs="+", metavar="NAME", help="variants that each lack half of these")
    add("--set", type=Path, default=DEFAULT_SET, help="a folder with targets/ and seeds/")
    add("--targets", nargs="+")
    add("--programs", nargs="*", choices=list(all_programs()), help="by default, nine")
    add("--modes", nargs="+", choices=MODES, default=[*HARNESS_MODES, "asan"])
    add("--seconds", type=positive, default=30)
    add("--trials", type=positive, default=4, help="an even number cancels unequal cores")
    add("--save", type=Path, metavar="FILE", help="add each run to FILE as it ends")
    add("--reuse", action="store_true", help="keep the runs that FILE has of the same binaries")
    add("--keep", type=Path, metavar="DIR", help="copy each run's queue, crashes and log to DIR")
    add("--json", action="store_true", help="one JSON object a row")
    args = parser.parse_args()
    args.variant += [f"--without {name}" for name in args.without]
    args.variant += screening.variants(args.screen) if args.screen else []
    args.b = args.b or ([] if args.variant else ["afl440"])
    if args.reuse and not args.save:
        parser.error("--reuse needs --save")
    return args


def chosen_targets(args: argparse.Namespace) -> list[Target]:
    old_runtime = any(name.startswith("afl404") for name in [args.a, *args.b])
    sources = {path.stem: path for path in sorted(args.set.resolve().glob("targets/*"))}
    names = args.targets or list(sources)
    if not names or not set(names) <= set(sources):
        sys.exit(f"the targets in {args.set} are: {' '.join(sources) or 'none'}")
    return [Target(sources[name], old_runtime) for name in names]


def chosen_programs(args: argparse.Namespace) -> list[Program]:
    known = all_programs()
    usual = names_with_bugs() if BUG_MODE in args.modes else list(programs())
    return [known[name] for name in args.programs or usual]


def chosen_heats(args: argparse.Namespace) -> list[Heat]:
    heats: list[Heat] = []
    if args.targets or args.programs is None:
        modes = [mode for mode in args.modes if mode in HARNESS_MODES]
        heats += [(target, mode) for target in chosen_targets(args) for mode in modes]
    if args.programs is not None:
        modes = [mode for mode in args.modes if mode in [*PROGRAM_MODES, BUG_MODE]]
        heats += [(program, mode) for program in chosen_programs(args) for mode in modes]
    if not heats:
        sys.exit(
            f"--targets have the modes {', '.join(HARNESS_MODES)},"
            f" and --programs have {', '.join(PROGRAM_MODES)}, {BUG_MODE}"
        )
    return heats


def export(args: argparse.Namespace) -> None:
    modes = [mode for mode in PROGRAM_MODES if mode in args.modes]
    if BUG_MODE in args.modes:
        modes += ["asan", "cmplog"]
    if not modes:
        sys.exit(f"programs have the modes {', '.join(PROGRAM_MODES)}")
    if not args.export.exists():
        make_folder_for_all(args.export)
    for mode in modes:
        for program in chosen_programs(args):
            print(program.export(args.export.resolve(), mode), flush=True)


def entrants(args: argparse.Namespace, scratch: Path) -> tuple[Fuzzer, list[Pair]]:
    """The fuzzer under test, and the pairs to compare."""
    subject = Fuzzer.named(args.a, scratch)
    rivals = [Fuzzer.named(name, scratch) for name in args.b]
    # Another build of it, or the same one to show the noise.
    rivals = [
        replace(it, name=f"other {it.name}") if it.name == subject.name else it for it in rivals
    ]
    variants = [Fuzzer.named(f"{args.a} {flags}", scratch) for flags in args.variant]
    return subject, [(subject, it) for it in rivals] + [(it, subject) for it in variants]


def fingerprint(target: Target | Program) -> str:
    """A build's place in the cache stands for its recipe."""
    seeds = [path.read_bytes() for path in sorted(target.seeds.iterdir())]
    recipe = str(reference(target).relative_to(CACHE))
    return hashlib.sha1(repr((recipe, seeds)).encode()).hexdigest()[:12]


class Tournament:
    def __init__(self, args: argparse.Namespace, subject: Fuzzer, pairs: list[Pair]) -> None:
        self.args, self.pairs = args, pairs
        self.fuzzers = list(dict.fromkeys([subject, *(it for pair in pairs for it in pair)]))
        self.results = Results.load(args.save) if args.save and args.save.exists() else Results()
        if self.results.machine != Results().machine:
            sys.exit(f"{args.save} was measured on another machine: {self.results.machine}")
        self.results.enrol_subject(subject.name, subject.build)
        for fuzzer in self.fuzzers:
            self.results.enrol(fuzzer.name, fuzzer.build)
        for target, _ in chosen_heats(args):
            self.results.enrol_target(target.name, fingerprint(target))
        self.done = set(self.results.runs if args.reuse else [])
        self.rows: dict[Pair, list[Row]] = {pair: [] for pair in pairs}

    def jobs(self, target: Target | Program, mode: str) -> list[Job]:
        """Every other trial is in reverse, so that the fuzzers swap cores."""
        able = [fuzzer for fuzzer in self.fuzzers if fuzzer.can_run(target)]
        return [
            Job(
                Key(it.name, target.name, mode_for(it.name, mode), self.args.seconds, trial),
                it,
                target,
            )
            for trial in range(self.args.trials if len(able) > 1 else 0)
            for it in (able[::-1] if trial % 2 else able)
        ]

    def play(self, heats: list[Heat]) -> None:
        wanted = {job.key: job for heat in heats for job in self.jobs(*heat)}
        waiting = [job for key, job in wanted.items() if key not in self.done]
        at_once = min(AT_ONCE, len(os.sched_getaffinity(0)))
        minutes = len(waiting) * self.args.seconds / at_once / 60
        print(f"{len(waiting)} runs, about {minutes:.0f} minutes", file=sys.stderr, flush=True)
        for target, mode in heats:
            while any(job.key not in self.done for job in self.jobs(target, mode)):
                self.run(waiting[:at_once])
                del waiting[:at_once]
            self.show(target, mode)
        for (a, b), rows in self.rows.items():
            if rows:
                print(f"{a.name} against {b.name}. {summary(rows)}", file=sys.stderr)

    def run(self, jobs: list[Job]) -> None:
        for job, run in zip(jobs, race(jobs, self.args.keep), strict=True):
            self.results.runs[job.key] = run
            self.done.add(job.key)
        if self.args.save:
            self.results.save(self.args.save)

    def show(self, target: Target | Program, mode: str) -> None:
        jobs = self.jobs(target, mode)
        for pair in self.pairs:
            a, b = ([self.results.runs[job.key] for job in jobs if job.fuzzer == it] for it in pair)
            if not (a and b and can_race(pair[1].name, mode)):
                continue
            row = Row(target.name, mode, self.args.seconds, a, b)
            columns = row.columns()
            if len(self.pairs) > 1:
                columns["race"] = " / ".join(fuzzer.name for fuzzer in pair)
            if not self.args.json and not any(self.rows.values()):
                print(*(f"{name:>10}" for name in columns))
            cells = " ".join(f"{value:>10}" for value in columns.values())
            print(json.dumps(columns) if self.args.json else cells, flush=True)
            self.rows[pair].append(row)


def write_report(results: Results, path: Path) -> None:
    files = {path.with_suffix(".md"): tables.markdown(results)}
    for seconds in sorted({key.seconds for key in results.runs}):
        files[path.with_name(f"{path.stem}-{seconds}s.svg")] = plot.svg(
            results, seconds, plot.EDGES
        )
        if any(key.mode == BUG_MODE and key.seconds == seconds for key in results.runs):
            name = f"{path.stem}-{seconds}s-bugs.svg"
            files[path.with_name(name)] = plot.svg(results, seconds, plot.BUGS)
    for file, content in files.items():
        file.write_text(content)
        print(f"wrote {file}", file=sys.stderr)


def hold_tournament(args: argparse.Namespace) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        tournament = Tournament(args, *entrants(args, Path(scratch)))
        tournament.play(chosen_heats(args))
    if args.save:
        tournament.results.save(args.save)
        write_report(tournament.results, args.save)


def main() -> None:
    args = parse()
    try:
        if args.report:
            write_report(Results.load(args.report), args.report)
        elif args.build:
            for target, mode in chosen_heats(args):
                for kind in mode.split("-"):
                    print(target.build(kind), flush=True)
        elif args.export:
            export(args)
        else:
            hold_tournament(args)
    except (OSError, subprocess.CalledProcessError) as error:
        sys.exit(f"error: {error}\n  try: make tools")
    except KeyboardInterrupt:
        sys.exit("interrupted")
