#!/usr/bin/env python3
"""Fuzz rfuzz's own parsers with rfuzz. Exits 2 if one crashes. Needs cargo-afl."""

import argparse
import os
import struct
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
PROJECT = ROOT / "target/parsers"

# Not committed: `cargo install --git` refuses a repository with a second binary package.
MANIFEST = """\
[package]
name = "parsers"
edition = "2024"

[workspace]

[[bin]]
name = "parsers"
path = "../../testbins/parsers/main.rs"

[dependencies]
afl = "=0.18.2"
memchr = "2"
serde = { version = "1", features = ["derive"] }
xxhash-rust = { version = "0.8", features = ["xxh3"] }
"""

DICTIONARY = 'name@1="a\\x00\\"b" # note\r\n"\\101"\n'
HELLO = 0x41464C01
SEEDS = {
    "dictionary": b"d" + DICTIONARY.encode(),
    "wide_dictionary": b"d" + DICTIONARY.encode("utf-16"),
    "option_bits": b"h" + struct.pack("=II4s", 0xD3000101, 4, b"\x03abc"),
    "versioned": b"h" + struct.pack("=IIII4sI", HELLO, 0x803, 64, 4, b"\x03abc", HELLO),
    "stats": b"sstart_time : 1\nlast_update : 90\nrun_time : 5\nexecs_done : 7\n"
    b"time_wo_finds : 3\nstability : 99.5%\nbitmap_cvg : 1.25%\nafl_banner : a\n",
    "plot": b"p# unix_time\n10, 0, 1, 2, 2, 1, 0.01%, 0, 0, 1, 50.5, 100, 7, 0, 0\n",
    "crash_name": b"nid:000001,sig:06,src:000002+000003,time:4,execs:5,op:havoc,rep:2,+cov",
    "seed_name": b"nid_000001,sync_peer,orig_a b",
    "state": b"erfuzzst\n" + struct.pack("<IQ4sQ", 1, 2, b"body", 3),
}


def build() -> Path:
    (PROJECT / "seeds").mkdir(parents=True, exist_ok=True)
    (PROJECT / "Cargo.toml").write_text(MANIFEST)
    for name, content in SEEDS.items():
        (PROJECT / "seeds" / name).write_bytes(content)
    subprocess.run(["cargo", "afl", "build", "--target-dir", "target"], cwd=PROJECT, check=True)
    return PROJECT / "target/debug/parsers"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rfuzz", type=Path, default=ROOT / "target/release/rfuzz")
    parser.add_argument("--seconds", type=int, default=60)
    args = parser.parse_args()

    harness = build()
    flags = ["-i", "seeds", "-o", "out", "-c0", "-G", "4096", "--fail-on-crash"]
    command = [args.rfuzz.resolve(), *flags, "-V", str(args.seconds), "--", harness]
    environment = {**os.environ, "AFL_AUTORESUME": "1"}
    return subprocess.run(command, cwd=PROJECT, env=environment, check=False).returncode


if __name__ == "__main__":
    sys.exit(main())
