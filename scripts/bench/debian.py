"""Fetches Debian's source packages, leaving the system's apt configuration as it is."""

import platform
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from .builds import cached

APT = Path("/etc/apt")


def write_source_lists(folder: Path) -> None:
    """The system's lists of Debian's own archives, turned into lists of their sources."""
    folder.mkdir()
    for path in APT.glob("sources.list.d/*.sources"):
        stanzas = [it for it in path.read_text().split("\n\n") if "debian-archive-keyring" in it]
        text = re.sub(r"(?m)^Types:.*", "Types: deb-src", "\n\n".join(stanzas))
        (folder / path.name).write_text(text)
    for path in APT.glob("sources.list"):
        lines = re.findall(r"(?m)^deb\s+(.*)", path.read_text())
        (folder / path.name).write_text("".join(f"deb-src {line}\n" for line in lines))


def download(package: str, folder: Path) -> None:
    write_source_lists(folder / "sources")
    (folder / "lists/partial").mkdir(parents=True)
    (folder / "cache").mkdir()
    apt = [
        "apt-get",
        "-qq",
        f"-oDir::Etc::sourcelist={folder}/none",
        f"-oDir::Etc::sourceparts={folder}/sources",
        f"-oDir::State::lists={folder}/lists",
        f"-oDir::Cache={folder}/cache",
    ]
    run_quietly([*apt, "update"], folder)
    # A security update only adds patches, which are skipped, and mirrors keep few of them.
    release = platform.freedesktop_os_release()["VERSION_CODENAME"]
    run_quietly([*apt, "source", "--download-only", f"{package}/{release}"], folder)


def run_quietly(command: list[str], folder: Path) -> None:
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"`{' '.join(command)}` failed:\n{done.stderr}")


def source(package: str) -> Path:
    """The upstream release. Without Debian's patches, it has known bugs to find."""

    def unpack(tree: Path) -> None:
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch)
            download(package, folder)
            [description] = folder.glob("*.dsc")
            command = ["dpkg-source", "--no-copy", "--skip-patches", "-x", description.name]
            run_quietly([*command, str(tree)], folder)

    return cached(package, ("Debian source", package), unpack)
