"""The newest clang in Debian, made to run on this machine."""

import re
from pathlib import Path

from .glibcs import repoint
from .packages import apt_options, output, root_of

SUITE = "sid"


def newest() -> Path:
    names = output("apt-cache", *apt_options(SUITE), "pkgnames", "clang-")
    version = max(map(int, re.findall(r"^clang-(\d+)$", names, re.MULTILINE)))
    libraries = [f"+libclang-cpp{version}", f"libclang-common-{version}-dev"]
    root = root_of(SUITE, [f"clang-{version}", f"libclang-rt-{version}-dev", *libraries])
    prefix = root / f"usr/lib/llvm-{version}"
    # A copy beside the original, since clang finds its headers and runtimes from its own path.
    clang = prefix / "bin/local-clang"
    if not clang.exists():
        partial = clang.with_suffix(".partial")
        output("cp", "--dereference", prefix / "bin/clang", partial)
        folder = root / "usr/lib/x86_64-linux-gnu"
        # A library with a path of its own would ignore the program's.
        for library in [*root.rglob("libLLVM.so.*"), *root.rglob("libclang-cpp.so.*")]:
            output("patchelf", "--remove-rpath", library)
        repoint(partial, folder / "ld-linux-x86-64.so.2", f"{folder}:{prefix}/lib")
        partial.rename(clang)
    return clang
