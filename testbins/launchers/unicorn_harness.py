"""Emulates x86 code that reads unmapped memory when the input starts as "FUZZ" does."""

import struct
import sys
from typing import Any

import unicorn
import unicornafl

# The wheel of unicornafl 2.1.0 does not reduce a block's hash to the size of the map, and so
# crashes under any fuzzer. These addresses are among the few whose hashes fit as they are.
FIRST, SECOND, FAULT, END = 0x5E23, 0x247A2, 0x29ABA, 0x3216C
DATA = 0x1000
MEMORY_SIZE = 0x40000


def branch(offset: int, high_nibble: int, target: int) -> bytes:
    """One block: goes to `target` if a byte of the input has this high nibble, else to END."""
    return b"".join(
        [
            struct.pack("<BI", 0xA0, DATA + offset),  # mov al, [DATA + offset]
            bytes([0xC0, 0xE8, 4, 0x3C, high_nibble]),  # shr al, 4; cmp al, high_nibble
            struct.pack("<BIBI", 0xB8, END, 0xBB, target),  # mov eax, END; mov ebx, target
            bytes([0x0F, 0x44, 0xC3, 0xFF, 0xE0]),  # cmove eax, ebx; jmp eax
        ]
    )


def place_input(emulator: Any, data: bytes, _round: int, _extra: None) -> None:
    emulator.mem_write(DATA, bytes(data[:2]).ljust(2, b"\0"))


def main() -> None:
    emulator = unicorn.Uc(unicorn.UC_ARCH_X86, unicorn.UC_MODE_32)
    emulator.mem_map(DATA, MEMORY_SIZE)
    emulator.mem_write(FIRST, branch(0, 4, SECOND))
    emulator.mem_write(SECOND, branch(1, 5, FAULT))
    emulator.mem_write(FAULT, struct.pack("<BI", 0xA0, 0) + b"\xff\xe0")  # mov al, [0]; jmp eax
    emulator.reg_write(unicorn.x86_const.UC_X86_REG_EIP, FIRST)
    unicornafl.uc_afl_fuzz(emulator, sys.argv[1], place_input, [END])


main()
