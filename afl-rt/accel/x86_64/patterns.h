// Finds room for a jump among the instructions around a syscall instruction.
#pragma once

#include "../system.h"

#pragma GCC visibility push(hidden)

enum { JUMP_BYTES = 5 };

// Whether the five bytes before the syscall instruction only load its number.
bool patterns_load_number(uintptr_t resume, uint32_t number);
// How many bytes from `resume` on must and can run elsewhere, for a jump to replace the syscall
// instruction. Zero if there is no such way. `code` is the mapping that holds them.
size_t patterns_displace(uintptr_t resume, struct span code);

#pragma GCC visibility pop
