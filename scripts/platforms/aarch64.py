"""Debian's cross compiler and qemu-user, with which rfuzz is built for AArch64 and run."""

from pathlib import Path

from . import afl
from .packages import output, root_of

SUITE = "bookworm"
RUST_TARGET = "aarch64-unknown-linux-gnu"
# Unpacked, since the cross compiler cannot be installed beside gcc-multilib.
TOOLS = (
    "binutils-aarch64-linux-gnu",
    "cpp-12-aarch64-linux-gnu",
    "gcc-12-aarch64-linux-gnu",
    "libasan8-arm64-cross",
    "libc6-arm64-cross",
    "libc6-dev-arm64-cross",
    "libgcc-12-dev-arm64-cross",
    "libgcc-s1-arm64-cross",
    "libstdc++6-arm64-cross",
    "linux-libc-dev-arm64-cross",
    "qemu-user-static",
)


def write_script(path: Path, command: str) -> Path:
    path.write_text(f'#!/bin/sh\n{command} "$@"\n')
    path.chmod(0o755)
    return path


def add_rust_target() -> None:
    folder = output("rustc", "--print=target-libdir", f"--target={RUST_TARGET}").strip()
    if not Path(folder).exists():
        output("rustup", "target", "add", RUST_TARGET)


def variables() -> dict[str, str]:
    """What cargo and the tests need."""
    root = root_of(SUITE, TOOLS)
    tools = f"LD_LIBRARY_PATH={root}/usr/lib/x86_64-linux-gnu exec {root}/usr/bin/aarch64-linux-gnu"
    gcc = write_script(root / "aarch64-linux-gnu-gcc", f"{tools}-gcc-12 --sysroot={root}")
    archiver = write_script(root / "aarch64-linux-gnu-ar", f"{tools}-ar")
    runtimes = root_of(SUITE, ["libclang-common-14-dev", "libclang-rt-14-dev"], "arm64")
    resources = next(runtimes.glob("usr/lib/llvm-14/lib/clang/*"))
    clang = write_script(
        root / "afl-clang-fast",
        f"AFL_PATH={afl.runtime('arm64')} exec /usr/bin/afl-clang-fast --target=aarch64-linux-gnu"
        f" --sysroot={root} --gcc-toolchain={root}/usr -fuse-ld=lld-14"
        f" -resource-dir={resources}",
    )
    name = RUST_TARGET.replace("-", "_")
    return {
        f"CC_{name}": str(gcc),
        f"AR_{name}": str(archiver),
        f"CARGO_TARGET_{name.upper()}_LINKER": str(gcc),
        "RFUZZ_TEST_CROSS_GCC": str(gcc),
        "RFUZZ_TEST_CROSS_AFL_CC": str(clang),
        "QEMU_LD_PREFIX": str(root / "usr/aarch64-linux-gnu"),
    }


def emulated(command: list[str]) -> list[str]:
    """Runs `command` where AArch64 programs start under qemu, which needs Linux 6.7.

    The rule holds in a user namespace of its own, so the machine's rules stay as they are.
    """
    qemu = root_of(SUITE, TOOLS) / "usr/bin/qemu-aarch64-static"
    # An ELF file's machine is at offset 18.
    magic = r"\x7fELF" + r"\x00" * 14 + r"\xb7\x00"
    mask = r"\xff" * 4 + r"\x00" * 14 + r"\xff\xff"
    script = """rules=/proc/sys/fs/binfmt_misc
        mount -t binfmt_misc none $rules && printf %s "$0" >$rules/register && exec "$@" """
    rule = f":aarch64:M::{magic}:{mask}:{qemu}:F"
    return ["unshare", "--map-root-user", "--mount", "sh", "-c", script, rule, *command]
