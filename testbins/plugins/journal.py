"""A custom mutator that writes each call to the file "journal", as journal.c does.

$HOOKS lists the hooks that it has.
"""

from __future__ import annotations

import os
from pathlib import Path

HOOKS = os.environ["HOOKS"].split()
WORD = os.environ.get("WORD", "").encode()
LUCKY_CALL = 21
calls = 0
offers: list[bytearray] = []


def note(line: str) -> None:
    with Path("journal").open("a") as journal:
        journal.write(line + "\n")


def init(seed: int) -> None:
    note(f"init {seed}")
    names = ("PROGRAM", "PROGRAM_ARGV", "PROGRAM_INPUT", "OUT")
    note("info " + "|".join(os.environ.get(f"AFL_CUSTOM_INFO_{name}", "") for name in names))


def deinit() -> None:
    note("deinit")


if "fuzz" in HOOKS:

    def fuzz(buf: bytearray, other: bytearray, max_len: int) -> bytes | bytearray:
        global calls
        note(f"fuzz {buf.decode('latin-1')}|{other.decode('latin-1')}|{max_len}")
        calls += 1
        if calls == LUCKY_CALL:
            return WORD
        buf[0] = ord("a") + calls % 4
        return buf if calls % 5 else b""


if "fuzz_count" in HOOKS:

    def fuzz_count(buf: bytearray) -> int:
        note(f"fuzz_count {buf.decode()}")
        return 7


if "splice_optout" in HOOKS:

    def splice_optout() -> None:
        note("splice_optout")


if "describe" in HOOKS:

    def describe(max_len: int) -> str:
        return f"call/{calls}"[:max_len]

    def introspection() -> str:
        return f"after {calls} calls"


if "post_process" in HOOKS:

    def post_process(buf: bytearray) -> memoryview:
        return memoryview(b"" if buf.startswith(b"!") else buf.upper().removeprefix(b">"))


if "trim" in HOOKS:

    def init_trim(buf: bytearray) -> int:
        note(f"init_trim {buf.decode()}")
        offers[:] = [buf[1:], buf[:5], bytearray()]
        return -1 if "BAD_COUNT" in os.environ else 3

    def trim() -> bytearray:
        return offers.pop(0)

    def post_trim(success: bool) -> int:
        note(f"post_trim {success:d}")
        return 3 - len(offers)


if "havoc_mutation" in HOOKS:

    def havoc_mutation(_buf: bytearray, max_len: int) -> bytes:
        note(f"havoc_mutation {max_len}")
        return WORD

    def havoc_mutation_probability() -> int:
        return int(os.environ["PERCENT"])


if "queue" in HOOKS:

    def queue_get(path: str) -> bool:
        note(f"queue_get {path}")
        return "unwanted" not in path

    def queue_new_entry(path: str, parent: str | None) -> bool:
        note(f"queue_new_entry {path}|{parent or ''}")
        return "draft" in path and Path(path).write_text("amended") > 0


if "fuzz_send" in HOOKS:

    def fuzz_send(buf: bytearray) -> None:
        Path("mailbox").write_bytes(buf)


if "post_run" in HOOKS:

    def post_run() -> None:
        note("post_run")
