"""Serves a custom mutator module to rfuzz, by the protocol that python.rs describes.

The arguments are the module's name and then the names of the hooks, in rfuzz's order.
"""

from __future__ import annotations

import importlib
import os
import socket
import struct
import sys
import traceback
from typing import Any

CALL = struct.Struct("=4q")
ANSWER = struct.Struct("=3q")
MAX_INPUT_LEN = 1 << 20
COUNTS = {"fuzz_count", "init_trim", "post_trim", "havoc_mutation_probability"}
FLAGS = {"queue_get", "queue_new_entry"}
BYTES = {"fuzz", "trim", "havoc_mutation", "post_process", "describe", "introspection"}


def take_socket() -> socket.socket:
    """Moves the socket off stdin, where the module or its children might read it."""
    link = socket.socket(fileno=os.dup(0))
    nothing = os.open(os.devnull, os.O_RDONLY)
    os.dup2(nothing, 0)
    os.close(nothing)
    return link


def load(name: str, hooks: list[str]) -> list[Any]:
    """The module's function, or None, for each hook. A path serves as well as a name."""
    directory, name = os.path.split(name)
    if directory:
        sys.path.insert(0, directory)
    module = importlib.import_module(name[:-3] if name.endswith(".py") else name)
    older = {"fuzz": getattr(module, "mutate", None)}
    functions = (getattr(module, hook, older.get(hook)) for hook in hooks)
    return [function if callable(function) else None for function in functions]


def arguments(hook: str, first: bytes, second: bytes | None, number: int) -> tuple[Any, ...]:
    if hook == "fuzz":
        return bytearray(first), bytearray(second or b""), number
    if hook == "havoc_mutation":
        return bytearray(first), number
    if hook in ("fuzz_count", "init_trim", "post_process", "fuzz_send"):
        return (bytearray(first),)
    if hook in ("init", "describe"):
        return (number,)
    if hook == "post_trim":
        return (bool(number),)
    if hook == "queue_get":
        return (os.fsdecode(first),)
    if hook == "queue_new_entry":
        return os.fsdecode(first), None if second is None else os.fsdecode(second)
    return ()


def answer(number: int = 0, data: bytes = b"", *, failed: bool = False) -> bytes:
    data = data[:MAX_INPUT_LEN]
    return ANSWER.pack(failed, number, len(data)) + data


def encode(hook: str, result: Any) -> bytes:
    if hook in FLAGS:
        return answer(bool(result))
    if hook in COUNTS:
        if not hasattr(result, "__index__"):
            raise TypeError(f"{hook} must return an integer, not {type(result).__name__}")
        return answer(result)
    if hook not in BYTES or result is None:
        return answer()
    if isinstance(result, str):
        return answer(data=result.encode(errors="surrogateescape"))
    try:
        return answer(data=memoryview(result).tobytes())
    except TypeError:
        raise TypeError(f"{hook} must return bytes, not {type(result).__name__}") from None


def failure(error: BaseException) -> bytes:
    """The traceback, without the frames of this script and of the import system."""
    frames = traceback.extract_tb(error.__traceback__)
    theirs = [f for f in frames if not f.filename.startswith("<") and "importlib" not in f.filename]
    lines = traceback.format_list(theirs) + traceback.format_exception_only(type(error), error)
    return answer(data="".join(lines).encode(errors="replace"), failed=True)


def main() -> None:
    link, name, hooks = take_socket(), sys.argv[1], sys.argv[2:]
    del sys.argv[1:]
    try:
        functions = load(name, hooks)
    except (Exception, SystemExit) as error:
        link.sendall(failure(error))
        return
    link.sendall(answer(sum(1 << bit for bit, function in enumerate(functions) if function)))
    calls = link.makefile("rb")
    while len(header := calls.read(CALL.size)) == CALL.size:
        index, number, first_len, second_len = CALL.unpack(header)
        first = calls.read(first_len)
        second = None if second_len < 0 else calls.read(second_len)
        hook = hooks[index]
        try:
            reply = encode(hook, functions[index](*arguments(hook, first, second, number)))
        except (Exception, SystemExit) as error:
            reply = failure(error)
        link.sendall(reply)


main()
