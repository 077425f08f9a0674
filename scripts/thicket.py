"""What the soak and scale scripts share: their target, testbins/store/thicket.c, and a flag."""

import argparse
import subprocess
from pathlib import Path

from bench.builds import RFUZZ, ROOT


def arguments(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--rfuzz", type=lambda path: Path(path).resolve(), default=RFUZZ)
    return parser


def build(rfuzz: Path, binary: Path, *, persistent: bool) -> Path:
    """A target with thousands of paths and crashes."""
    main = "-fsanitize=fuzzer" if persistent else "file_main.c"
    command: list[str | Path] = [rfuzz, "cc", "-O1", "-g", "store/thicket.c", main, "-o", binary]
    subprocess.run(command, cwd=ROOT / "testbins", check=True)
    return binary
