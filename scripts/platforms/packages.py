"""Unpacks packages of any Debian suite into a folder. Nothing is installed on the machine."""

import hashlib
import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

# Not in the home folder: targets load their libc from here, also as an unprivileged user.
CACHE = Path(os.environ.get("RFUZZ_PLATFORMS", f"/var/tmp/rfuzz-platforms-{os.geteuid()}"))
KEYRING = "/usr/share/keyrings/debian-archive-keyring.gpg"


def output(*words: str | Path, folder: Path | None = None) -> str:
    done = subprocess.run(words, cwd=folder, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"error: {words[0]} failed:\n{done.stderr[-2000:]}")
    return done.stdout


def cache() -> Path:
    CACHE.mkdir(parents=True, exist_ok=True)
    if CACHE.lstat().st_uid != os.geteuid():
        sys.exit(f"error: {CACHE} is another user's\n  try: name a new folder in RFUZZ_PLATFORMS")
    CACHE.chmod(0o755)
    return CACHE


def mirror() -> str:
    if given := os.environ.get("DEBIAN_MIRROR"):
        return given
    found = re.search(r"'(\S+/debian)/dists/", output("apt-get", "--print-uris", "update"))
    if not found:
        sys.exit("error: apt's sources have no Debian mirror\n  try: name one in DEBIAN_MIRROR")
    return found[1]


def apt_options(suite: str, architecture: str = "amd64") -> list[str]:
    """Makes apt use private lists of that suite, which it fetches anew."""
    folder = cache() / f"apt-{suite}-{architecture}"
    settings = {
        "Dir::Etc::sourcelist": folder / "sources.list",
        "Dir::Etc::sourceparts": "-",
        "Dir::State::lists": folder / "lists",
        "Dir::State::status": folder / "status",
        "Dir::Cache": folder,
        "APT::Architecture": architecture,
        "APT::Architectures": architecture,
        "APT::Install-Recommends": "false",
        "Acquire::Languages": "none",
    }
    options = [f"-o{name}={value}" for name, value in settings.items()]
    for part in ("lists", "archives"):
        (folder / part / "partial").mkdir(parents=True, exist_ok=True)
    (folder / "status").touch()
    (folder / "sources.list").write_text(f"deb [signed-by={KEYRING}] {mirror()} {suite} main\n")
    output("apt-get", *options, "--error-on=any", "update")
    return options


def with_dependencies(options: Sequence[str], names: Sequence[str]) -> list[str]:
    plan = output("apt-get", *options, "--simulate", "install", *names)
    return re.findall(r"^Inst (\S+)", plan, re.MULTILINE)


def unpack(options: Sequence[str], names: Sequence[str], root: Path) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        output("apt-get", *options, "download", *names, folder=Path(scratch))
        for package in sorted(Path(scratch).glob("*.deb")):
            output("dpkg-deb", "--extract", package, root)


def keep_links_inside(root: Path) -> None:
    for path in root.rglob("*"):
        if path.is_symlink() and (target := path.readlink()).is_absolute():
            path.unlink()
            path.symlink_to(os.path.relpath(root / target.relative_to("/"), path.parent))


def root_of(suite: str, names: Sequence[str], architecture: str = "amd64") -> Path:
    """A folder with those packages, which is made once. A `+` before a name adds what it needs."""
    key = hashlib.sha1(" ".join(names).encode()).hexdigest()[:8]
    root = cache() / f"{suite}-{architecture}-{key}"
    if not root.exists():
        print(f"Fetching from {suite}:", *names, file=sys.stderr)
        options = apt_options(suite, architecture)
        whole = [name[1:] for name in names if name.startswith("+")]
        chosen = [name for name in names if not name.startswith("+")]
        partial = root.with_suffix(".partial")
        shutil.rmtree(partial, ignore_errors=True)
        unpack(options, chosen + (with_dependencies(options, whole) if whole else []), partial)
        keep_links_inside(partial)
        partial.rename(root)
    return root
