"""Tells bugs apart by AddressSanitizer's reports alone: no fuzzer marks its own work.

A bug is the innermost function of the program in which a crash happens. That can count two bugs
in one function as one, and one bad pointer that two functions use as two, for every fuzzer alike.
"""

import re
import shutil
import subprocess
import tempfile
from collections import Counter
from pathlib import Path

from .programs import Program
from .sandbox import Sandbox, hand_over

OPTIONS = ":".join(
    [
        "detect_leaks=0",
        "allocator_may_return_null=1",
        "handle_abort=1",
        "handle_sigill=1",
        "malloc_context_size=0",
        "stack_trace_format='frame|%f|%s|%m'",
    ]
)
SECONDS_TO_CRASH = 10
# These say more about the machine than about the program.
NO_BUGS = {"out-of-memory", "allocation-size-too-big", "requested"}


def is_own_source(file: str) -> bool:
    """The sanitizer's runtime has no line tables, so it names at most an object file."""
    return file.endswith((".c", ".cc", ".cpp", ".h", ".y", ".l")) and "/usr/" not in file


def plain_name(function: str) -> str:
    """Without its parameters, and the same for every instance of a template."""
    while (shorter := re.sub(r"<[^<>]*>", "", function)) != function:
        function = shorter
    return function.removeprefix("(anonymous namespace)::").split("(")[0].split(" ")[-1]


def bug_in(report: str, binary: str) -> str | None:
    kind = re.search(r"ERROR: AddressSanitizer: ([\w-]+)", report)
    if not kind or kind[1] in NO_BUGS:
        return None
    first_stack = report[kind.end() :].split("\n\n")[0]
    functions = [
        plain_name(function)
        for function, file, module in re.findall(r"(?m)^frame\|(.*)\|(.*)\|(.*)$", first_stack)
        if module == binary and is_own_source(file)
    ]
    if not functions:
        return None
    if kind[1] == "stack-overflow":
        # Where the stack ends is chance, so the name is that of a function of the cycle.
        counts = Counter(functions)
        most = max(counts.values())
        return f"recursion in {min(name for name, n in counts.items() if 2 * n >= most)}"
    return functions[0]


def first_finds(program: Program, crashes: list[tuple[float, Path]]) -> dict[str, float]:
    """Each bug, and the second at which its first crash was saved."""
    found: dict[str, float] = {}
    with tempfile.TemporaryDirectory() as scratch:
        sandbox = Sandbox.within(Path(scratch))
        binary, *arguments = program.install(sandbox.folder, "asan")
        case = sandbox.home / "crash"
        words = [binary, *(str(case) if it == "@@" else it for it in arguments)]
        limit = ["timeout", "-sKILL", str(SECONDS_TO_CRASH)]
        command = [*sandbox.entry(), f"ASAN_OPTIONS={OPTIONS}", *limit, *words]
        for at, path in sorted(crashes):
            shutil.copyfile(path, case)
            hand_over(case)
            done = subprocess.run(
                command, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE
            )
            if bug := bug_in(done.stderr.decode(errors="replace"), binary):
                found.setdefault(bug, round(at, 1))
    return found
