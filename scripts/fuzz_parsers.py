#!/usr/bin/env python3
"""Fuzz rfuzz's own parsers with rfuzz. Exits 2 if one crashes. Needs gcc and clang.

rfuzz has no library, so the harness in testbins/parsers is compiled into a copy of src/ in which
nothing is private. Only that copy is instrumented: the dependencies are the release build's.
"""

import argparse
import os
import re
import shutil
import struct
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
TARGET = ROOT / os.environ.get("CARGO_TARGET_DIR", "target")
PROJECT = TARGET / "parsers"
HARNESS = ROOT / "testbins/parsers"
RELEASED = ROOT / "tests/released/11c3da5"

LIBRARY = '\n[lib]\ncrate-type = ["staticlib"]\n\n[workspace]\n'
CODEGEN = [
    "opt-level=1",
    "codegen-units=1",
    "debuginfo=line-tables-only",
    "debug-assertions=on",
    "overflow-checks=on",
    "passes=sancov-module",
    "llvm-args=-sanitizer-coverage-level=3",
    "llvm-args=-sanitizer-coverage-trace-pc-guard",
    "llvm-args=-sanitizer-coverage-trace-compares",
]
# Each gets a campaign of its own, since the scheduler prefers the inputs of the fast parsers.
SLOW_PARSERS = {
    b"B": "blockers",
    b"F": "faults",
    b"U": "unwinding",
    **dict.fromkeys([b"H", b"P"], "mutators"),
    **dict.fromkeys([b"C", b"J", b"S"], "sync"),
}

DICTIONARY = 'name@1="a\\x00\\"b" # note\r\n"\\101"\n'
HELLO = 0x41464C01
STACK = b"    #0 0x55  (/bin/a+0x1f) (BuildId: 12)\n    #1 0x56  (/lib/libc.so.6+0x2a)\n\n"
# The first byte of each chooses the parser, as testbins/parsers/main.rs lists them.
SEEDS = [
    b"H" + struct.pack("=3I2s3I2s3I", 4, 8, 2, b"ab", 3, 0, 2, b"cd", 5, 0, 0),
    b"P" + struct.pack("=6q3q8s6q", 0, 0x4481, 0, 0, 0, 0, 0, 0, 8, b"a mutant", 0, 50, 0, 1, 0, 0),
    b"C" + struct.pack("=I", 3) + b"id:000004,src:000001",
    b"J\x01" + bytes(range(20)),
    b"d" + DICTIONARY.encode(),
    b"d" + DICTIONARY.encode("utf-16"),
    b"h" + struct.pack("=II4s", 0xD3000101, 4, b"\x03abc"),
    b"h" + struct.pack("=IIII4sI", HELLO, 0x803, 64, 4, b"\x03abc", HELLO),
    b"sstart_time : 1\nlast_update : 90\nrun_time : 5\nexecs_done : 7\n"
    b"time_wo_finds : 3\nstability : 99.5%\nbitmap_cvg : 1.25%\nafl_banner : a\n",
    b"p# unix_time\n10, 0, 1, 2, 2, 1, 0.01%, 0, 0, 1, 50.5, 100, 7, 0, 0\n",
    b"nid:000001,sig:06,src:000002+000003,time:4,execs:5,op:havoc,rep:2,+cov",
    b"nid_000001,sync_peer,orig_a b",
    b"erfuzzst\n" + struct.pack("<IQ4sQ", 1, 2, b"body", 3),
    b"ca\n@@\n\0AFL_TARGET_ENV=A=1\nAFL_CRASH_EXITCODE=-1\n'afl-fuzz' -m 2G -f x -o scratch a @@\n",
    b'j{"class":{"Signal":6},"places":["a.c:3"],"title":"a"}',
    b'j{"Warning":"a"}',
    b"g0::/a\n2:cpu,memory:/a\n\x001 2 0:3 /a scratch rw - cgroup2 cgroup2 rw\n"
    b"4 2 0:5 / scratch rw - cgroup cgroup rw,cpu\n\x005 10\n\x004096\n\x001\n\0anon 40\n",
    b"k400000-401000 r-xp 00001000 08:01 12   /bin/a",
    b"k9 0x0 0x1000 0x3 0x22 0xffffffff 0x0 0x7ffc 0x7f12\n",
    b"kcpu1 10 0 20 300 4 0 5 0 0 0",
    b"k0-1,8\n",
    b"k7 (a) b) S 1 7 7 0 -1 4194304 90 0 0 0 12 3 0 0 20 0 1\n",
    b"kName:\ta\nVmRSS:\t  1200 kB\n",
    b"l" + bytes(range(128)),
    b"m" + struct.pack("<III", 135_296, 0x24000010, 64),
    b"q" + struct.pack("<H", 0x08C3) + bytes(range(216)),
    b"x==1==ERROR: AddressSanitizer: heap-use-after-free on address 0x60\n"
    b"READ of size 1 at 0x60 thread T0\n%bfreed by thread T0 here:\n%b"
    b"SUMMARY: AddressSanitizer: heap-use-after-free (/bin/a+0x1f)\n" % (STACK, STACK),
    b"x==1==ERROR: LeakSanitizer: detected memory leaks\n" + STACK,
    b"x==1==AddressSanitizer: hard rss limit exhausted (80Mb vs 90Mb)\n",
    b"x==1==WARNING: AddressSanitizer failed to allocate 0x10 bytes\n",
    b"xWARNING: ThreadSanitizer: data race (pid=1)\n" + STACK,
    b"xa.c:3:9: runtime error: division by zero\n" + STACK,
    b"xthread 'main' (71) panicked at src/a.rs:3:9:\nover\n",
    b"xthread 'main' panicked at 'over', src/a.rs:3:9\n",
    b'xTraceback (most recent call last):\n  File "a.py", line 3, in f\n    g()\nKeyError: 1\n',
    b"xa: a.c:3: int f(int): Assertion `x > 1' failed.\n",
    b"xAssertion failed: x (a.c: f: 3)\n",
    b"xterminate called after throwing an instance of 'E'\n  what():  a\n",
    b"x_ZN5codec5checkIiEEvT_.cold",
    b'aclang: warning: a\n "/bin/clang" "-cc1" "-o" "a\\"b.o"\n',
    b"oint a;\r\n\nint b;",
    b'tlet a = f(1, "b;", [2.5e3, <c d="e">g</c>]);\nif (a >= 0x10) { h(); }\n',
    b"v10",
    b"vA=1 B='2 3'",
    b"w-x c -fsanitize=fuzzer,address -m32 -o 'a b' a.c -l m -shared",
]


def compiled_seeds() -> list[bytes]:
    def compile_sample(command: str) -> bytes:
        output = PROJECT / "sample"
        subprocess.run([*command.split(), "-w", "sample.c", "-o", output], cwd=HARNESS, check=True)
        return output.read_bytes()

    gcc = "gcc -O2 -fsanitize-coverage=trace-pc,trace-cmp"
    clang = "clang -O2 -fsanitize-coverage=trace-pc-guard,trace-cmp"
    seeds = [b"a" + compile_sample(f"{it} -S") for it in (gcc, f"{clang} -emit-llvm")]
    # Without the padding between segments, most bytes of the file matter.
    small = "-g -shared -fPIC -nostdlib -Wl,-z,noseparate-code,-z,norelro,-z,max-page-size=16"
    guarded = "clang -O2 -fsanitize-coverage=trace-pc-guard -fno-sanitize-link-runtime"
    seeds.append(b"B" + compile_sample(f"{guarded} {small}"))
    for compiler in ("clang -O2", "gcc -O0 -gdwarf-4"):
        elf = compile_sample(f"{compiler} {small}")
        seeds += [parser + elf for parser in (b"F", b"U", b"W")]
    return seeds


def stored_seeds() -> list[bytes]:
    instance, bucket = RELEASED / "out/main", RELEASED / "bucket"
    command = ("cmdline", "fuzzer_setup", "rfuzz_target.json")
    objects = [path for path in sorted(bucket.rglob("*")) if path.is_file()]
    records = [*instance.glob("rfuzz_s*.json"), *bucket.rglob("*.json")]
    return [
        b"c" + b"\0".join((instance / name).read_bytes() for name in command),
        # Without the envelope's header and checksum.
        b"r" + (instance / "rfuzz_state.bin").read_bytes()[20:-8],
        b"S" + (instance / ".synced/rfuzz.seen").read_bytes(),
        *(b"j" + path.read_bytes() for path in records),
        *(b"b" + path.read_bytes() for path in objects),
        *(b"b" + bytes(path.relative_to(bucket)) for path in objects),
    ]


def made_public(source: str) -> str:
    """Relies on rustfmt's layout: an item starts its line, and its members are indented once."""
    lines, member = [], None
    for line in source.replace("pub(super) ", "pub ").splitlines(keepends=True):
        if re.match(r"(mod|fn|struct|enum|const|static|type) ", line):
            line = "pub " + line
        line = re.sub(r"^(pub struct \w+\()(?!pub )", r"\1pub ", line)
        if re.match(r"pub struct ", line):
            member = r"    \w+: "
        elif re.match(r"impl\b(?!.* for )", line):
            member = r"    fn "
        elif re.match(r"\S", line):
            member = None
        elif member and re.match(member, line):
            line = "    pub " + line.lstrip()
        lines.append(line)
    return "".join(lines)


def copy_project() -> None:
    """Keeps the files' times, so that cargo rebuilds only after a change."""
    shutil.rmtree(PROJECT / "src", ignore_errors=True)
    shutil.copytree(ROOT / "src", PROJECT / "src")
    shutil.copytree(ROOT / "afl-rt", PROJECT / "afl-rt", dirs_exist_ok=True)
    for name in ("build.rs", "Cargo.lock"):
        shutil.copy2(ROOT / name, PROJECT)
    manifest = (ROOT / "Cargo.toml").read_text().replace('name = "rfuzz"', 'name = "parsers"')
    (PROJECT / "Cargo.toml").write_text(manifest + LIBRARY)

    (PROJECT / "src/main.rs").unlink()
    for original in (ROOT / "src").rglob("*.rs"):
        copy, source = PROJECT / original.relative_to(ROOT), original.read_text()
        # The root's modules stay private, so that only what the harness calls is compiled.
        if original == ROOT / "src/main.rs":
            copy = copy.with_name("lib.rs")
            copy.write_text(f'{source}\n#[path = "{HARNESS}/main.rs"]\nmod parsers;\n')
        else:
            copy.write_text(made_public(source))
        shutil.copystat(original, copy)


def compile_project(profile: str, flags: list[str]) -> None:
    copy_project()
    cargo = ["cargo", "rustc", "--profile", profile, "--target-dir", str(TARGET)]
    if subprocess.run([*cargo, "--", "-Awarnings", *flags], cwd=PROJECT, check=False).returncode:
        sys.exit(f"error: the harness does not compile; bring {HARNESS} up to date with src/")


def build(rfuzz: Path) -> None:
    compile_project("release", [f"-C{option}" for option in CODEGEN])
    link = ["-fsanitize=fuzzer", str(TARGET / "release/libparsers.a"), "-lm", "-o", "parsers"]
    subprocess.run([rfuzz, "cc", *link], cwd=PROJECT, check=True)
    (PROJECT / "scratch").mkdir(exist_ok=True)


def fuzz(rfuzz: Path, name: str, seeds: list[bytes], seconds: int) -> int:
    folder = PROJECT / "seeds" / name
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    for number, seed in enumerate(seeds):
        (folder / str(number)).write_bytes(seed)
    flags = ["-i", str(folder), "-o", f"out-{name}", "-G", "32768", "-t", "1000", "--fail-on-crash"]
    command = [str(rfuzz), *flags, "-V", str(seconds), "--", "./parsers"]
    parsers = "".join(sorted({chr(seed[0]) for seed in seeds}))
    environment = {**os.environ, "AFL_AUTORESUME": "1", "PARSERS": parsers}
    return subprocess.run(command, cwd=PROJECT, env=environment, check=False).returncode


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rfuzz", type=Path, default=TARGET / "release/rfuzz")
    parser.add_argument("--seconds", type=int, default=60)
    parser.add_argument("--check", action="store_true", help="only see that the harness compiles")
    args = parser.parse_args()
    if args.check:
        compile_project("check", [])
        return 0

    rfuzz = args.rfuzz.resolve()
    build(rfuzz)
    campaigns: dict[str, list[bytes]] = {}
    for seed in SEEDS + compiled_seeds() + stored_seeds():
        campaigns.setdefault(SLOW_PARSERS.get(seed[:1], "others"), []).append(seed)
    seconds = max(1, args.seconds // len(campaigns))
    return max(fuzz(rfuzz, name, seeds, seconds) for name, seeds in campaigns.items())


if __name__ == "__main__":
    sys.exit(main())
