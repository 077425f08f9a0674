#!/usr/bin/env python3
"""Fails if modules of the crate import each other, directly or through others.

Modules are compared with their siblings: an import counts for the two children of the nearest
module that holds both of its ends. A module may use what its own ancestors define.
"""

import re
import sys
from collections import defaultdict
from collections.abc import Iterator
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

Module = tuple[str, ...]

NOT_CODE = re.compile(r"""//.*|'(?:\\.|[^'\\])'|r#"(?s:.*?)"#|"(?:\\(?s:.)|[^"\\])*\"""")
USE = re.compile(r"\buse\s+([^;]+);")
INLINE_PATH = re.compile(r"\b(?:crate|super)(?:::\w+)+")


def read_modules(root: Path) -> dict[Module, str]:
    """Each module's code, without its comments, strings and tests."""
    modules = {}
    for file in sorted(root.rglob("*.rs")):
        parts = file.relative_to(root).with_suffix("").parts
        if not parts[-1].endswith("tests"):
            code = re.split(r"#\[cfg\(test\)\]\s*mod \w+ \{", NOT_CODE.sub("", file.read_text()))[0]
            modules[parts[:-1] if parts[-1] in ("mod", "main") else parts] = code
    return modules


def expand(tree: str) -> Iterator[Module]:
    """The paths of a `use` tree."""
    stack: list[Module] = [()]
    path: Module = ()
    for token in re.findall(r"\w+|[{},]", re.sub(r"\bas\s+\w+", "", tree) + ","):
        if token == "{":
            stack.append(path)
        elif token in "},":
            if path != stack[-1]:
                yield path
            if token == "}":
                stack.pop()
            path = stack[-1]
        elif token != "self":
            path += (token,)


def paths_in(code: str) -> list[Module]:
    used = [path for tree in USE.findall(code) for path in expand(tree)]
    return used + [tuple(path.split("::")) for path in INLINE_PATH.findall(USE.sub("", code))]


def resolve(modules: dict[Module, str], start: Module, path: Module) -> Module | None:
    """The module that defines what `path` names in `start`. None for another crate's."""
    here = start
    for position, name in enumerate(path):
        if name == "crate":
            here = ()
        elif name == "super":
            here = here[:-1]
        elif (*here, name) in modules:
            here = (*here, name)
        elif position == 0:
            return None
        else:
            imported = (it for it in paths_in(modules[here]) if it[-1] == name and here != start)
            original = next((it for it in imported if (*here, it[0]) in modules), None)
            return resolve(modules, here, original) if original else here
    return here


def sibling_imports(modules: dict[Module, str]) -> dict[str, set[str]]:
    imports = defaultdict(set)
    for module, code in modules.items():
        for path in paths_in(code):
            other = resolve(modules, module, path) or ()
            pairs = enumerate(zip(module, other, strict=False), start=1)
            if depth := next((depth for depth, (a, b) in pairs if a != b), None):
                imports["::".join(module[:depth])].add("::".join(other[:depth]))
    return imports


def main() -> None:
    root = Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parent.parent / "src"
    try:
        TopologicalSorter(sibling_imports(read_modules(root))).prepare()
    except CycleError as error:
        sys.exit(f"error: modules import each other: {' -> '.join(reversed(error.args[1]))}")


if __name__ == "__main__":
    main()
