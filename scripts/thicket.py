"""What the soak and scale scripts share: their target, and a process's figures from /proc."""

import argparse
import os
import subprocess
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent


def arguments(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    default = ROOT / "target/release/rfuzz"
    parser.add_argument("--rfuzz", type=lambda path: Path(path).resolve(), default=default)
    return parser


def build(rfuzz: Path, binary: Path, *, persistent: bool) -> Path:
    """A target with thousands of paths and crashes."""
    main = "-fsanitize=fuzzer" if persistent else "file_main.c"
    command: list[str | Path] = [rfuzz, "cc", "-O1", "-g", "store/thicket.c", main, "-o", binary]
    subprocess.run(command, cwd=ROOT / "testbins", check=True)
    return binary


def status_field(pid: int, name: str) -> int:
    for line in Path(f"/proc/{pid}/status").read_text().splitlines():
        if line.startswith(f"{name}:"):
            return int(line.split()[1])
    raise ProcessLookupError(pid)


def cpu_seconds(pid: int) -> float:
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    user_ticks, system_ticks = fields[11:13]
    return (int(user_ticks) + int(system_ticks)) / os.sysconf("SC_CLK_TCK")


def stats(instance: Path) -> dict[str, str]:
    lines = (instance / "fuzzer_stats").read_text().splitlines()
    return {key.strip(): value for key, _, value in (line.partition(": ") for line in lines)}
