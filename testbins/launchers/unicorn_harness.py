"""Emulates a few x86 instructions that read unmapped memory when the input starts like "FUZZ"."""

import sys
from typing import Any

import unicorn
import unicornafl

CODE, DATA, PAGE = 0x10000, 0x20000, 0x1000
PROGRAM = bytes.fromhex(
    "a000000200 c0e804 3c04 7511"  # if data[0] >> 4 != 4: return
    "a001000200 c0e804 3c05 7505"  # if data[1] >> 4 != 5: return
    "a000000000"  # read address 0
    "90"
)


def place_input(emulator: Any, data: bytes, _round: int, _extra: None) -> None:
    emulator.mem_write(DATA, bytes(data[:2]).ljust(2, b"\0"))


def main() -> None:
    emulator = unicorn.Uc(unicorn.UC_ARCH_X86, unicorn.UC_MODE_32)
    emulator.mem_map(CODE, PAGE)
    emulator.mem_map(DATA, PAGE)
    emulator.mem_write(CODE, PROGRAM)
    emulator.reg_write(unicorn.x86_const.UC_X86_REG_EIP, CODE)
    unicornafl.uc_afl_fuzz(emulator, sys.argv[1], place_input, [CODE + len(PROGRAM)])


main()
