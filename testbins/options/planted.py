"""A python-afl target that raises at the same inputs as planted.h."""

import os
import sys

import afl  # type: ignore[import-not-found]


def check(data: bytes) -> None:
    if len(data) < 2 or data[0] >> 4 != ord("F") >> 4:
        return
    if data[1] >> 4 == ord("U") >> 4:
        raise ValueError("the planted fault")


if sys.argv[1] == "loop":
    while afl.loop(1000):
        check(os.pread(0, 256, 0))
else:
    afl.init()
    check(os.read(0, 256))
os._exit(0)
