"""Where real programs run. They write and delete files, so they never run as root."""

import os
import shutil
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

from .builds import Words

NOBODY = 65534


def hand_over(folder: Path) -> None:
    if os.geteuid() == 0:
        subprocess.run(["chown", "-hR", f"{NOBODY}:{NOBODY}", folder], check=True)


@dataclass(frozen=True)
class Sandbox:
    folder: Path

    @staticmethod
    def within(scratch: Path) -> "Sandbox":
        sandbox = Sandbox(Path(tempfile.mkdtemp(dir=scratch)))
        for folder in (scratch, sandbox.folder):
            folder.chmod(0o755)
        sandbox.home.mkdir()
        hand_over(sandbox.home)
        return sandbox

    @property
    def home(self) -> Path:
        """The working directory, and the only part that the unprivileged user may change."""
        return self.folder / "home"

    def command(self, words: Words) -> Words:
        """Runs a copy of the tool, whose own folder may be closed to the unprivileged user."""
        tool, *arguments = words
        copy = Path(shutil.copy(tool, self.folder))
        copy.chmod(0o755)
        return [*self.entry(), copy, *arguments]

    def entry(self) -> list[str]:
        """The start of a command line, which variables and a program follow."""
        drop = ["setpriv", f"--reuid={NOBODY}", f"--regid={NOBODY}", "--clear-groups"]
        env = ["env", f"--chdir={self.home}"]
        env += [f"--unset={name}" for name in os.environ if name.startswith("XDG_")]
        env += [f"{name}={self.home}" for name in ("HOME", "PWD", "TMPDIR")]
        return [*(drop if os.geteuid() == 0 else []), *env]
