"""AFL++'s runtime for other processors, which Debian has only in their own packages."""

from pathlib import Path

from .packages import root_of

SUITE = "bookworm"


def runtime(architecture: str) -> Path:
    """An AFL_PATH with the machine's LLVM passes and that runtime."""
    root = root_of(SUITE, ["afl++"], architecture)
    folder = root / "runtime"
    folder.mkdir(exist_ok=True)
    local, foreign = Path("/usr/lib/afl"), root / "usr/lib/afl"
    links = {part.name: part for part in [*local.glob("*.so"), local / "dynamic_list.txt"]}
    links["libAFLDriver.a"] = foreign / "libAFLDriver.a"
    # afl-cc looks for the second under -m32.
    links["afl-compiler-rt.o"] = links["afl-compiler-rt-32.o"] = foreign / "afl-compiler-rt.o"
    for name, part in links.items():
        if not (folder / name).is_symlink():
            (folder / name).symlink_to(part)
    return folder
