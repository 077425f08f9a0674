"""Debian's versions of glibc, and how a target is linked against one."""

import os
import shutil
from dataclasses import dataclass
from pathlib import Path

from .packages import output, root_of

MULTIARCH = "x86_64-linux-gnu"
LIBC = ("libc6", "libc6-dev", "linux-libc-dev", "libgcc-s1", "libstdc++6", "libubsan1")
GCC_12_RUNTIME = ("libasan8", "libtsan2")
# The machine's libraries for gcc and clang need a newer glibc.
OLD_RUNTIMES = ("libasan6", "libtsan0", "libgcc-10-dev", "libstdc++-10-dev", "libclang-rt-16-dev")

SUITES = {
    "bullseye": LIBC + OLD_RUNTIMES,
    "bookworm": LIBC + GCC_12_RUNTIME,
    "trixie": LIBC + GCC_12_RUNTIME,
    "forky": LIBC + GCC_12_RUNTIME,
}


def repoint(program: Path, loader: Path, search_path: str) -> None:
    output("patchelf", "--set-interpreter", loader, program)
    output("patchelf", "--force-rpath", "--set-rpath", search_path, program)


@dataclass(frozen=True)
class Glibc:
    root: Path

    @staticmethod
    def of(suite: str) -> "Glibc":
        root = root_of(suite, SUITES[suite])
        # clang looks for gcc's files under the same root as for libc's.
        for part in ("usr/lib/gcc", "usr/include/c++", f"usr/include/{MULTIARCH}/c++"):
            if not (root / part).exists():
                (root / part).symlink_to(Path("/", part))
        # Newer packages count on these links.
        for part in ("lib", "lib64"):
            if not (root / part).exists():
                (root / part).symlink_to(f"usr/{part}")
        return Glibc(root)

    @property
    def folders(self) -> list[Path]:
        return [self.root / top / MULTIARCH for top in ("lib", "usr/lib")]

    @property
    def search_path(self) -> str:
        return ":".join(map(str, self.folders))

    @property
    def loader(self) -> Path:
        return self.folders[0] / "ld-linux-x86-64.so.2"

    @property
    def version(self) -> str:
        banner = output(self.loader, self.folders[0] / "libc.so.6")
        return banner.splitlines()[0].split()[-1].rstrip(".")

    @property
    def runs_local_programs(self) -> bool:
        def number(version: str) -> list[int]:
            return [int(part) for part in version.split(".")]

        local = os.confstr("CS_GNU_LIBC_VERSION") or ""
        return number(self.version) >= number(local.split()[-1])

    @property
    def flags(self) -> list[str]:
        """For gcc and clang alike."""
        own_gcc = [] if self.runs_local_programs else self.root.glob("usr/lib/gcc/*/*")
        return [
            f"--sysroot={self.root}",
            f"-B{self.folders[1]}",
            *(f"-L{folder}" for folder in [*own_gcc, *self.folders]),
            f"-Wl,--dynamic-linker={self.loader}",
            # The old kind of path also holds for the libraries that libraries need.
            f"-Wl,--disable-new-dtags,-rpath,{self.search_path}",
        ]

    @property
    def compiler_variables(self) -> dict[str, str]:
        """Gives clang the suite's own sanitizer runtimes, if it has any. gcc ignores this."""
        for runtimes in self.root.glob("usr/lib/llvm-*/lib/clang/*/lib"):
            headers = runtimes.with_name("include")
            if not headers.is_symlink():
                shutil.rmtree(headers, ignore_errors=True)
                headers.symlink_to(Path(output("clang", "-print-resource-dir").strip(), "include"))
            return {"CCC_OVERRIDE_OPTIONS": f"#^-resource-dir={runtimes.parent}"}
        return {}

    def adopt(self, program: Path) -> None:
        """Makes a program that was linked against this or an older glibc load this one."""
        repoint(program, self.loader, self.search_path)
