// Finds room for a jump among the instructions around a syscall instruction.
#pragma once

#include "../system.h"

#pragma GCC visibility push(hidden)

enum { JUMP_BYTES = 5 };

// Whether the five bytes before the syscall instruction are one move that can run elsewhere.
bool patterns_follow_move(uintptr_t resume, uint32_t number);
// How many bytes from `resume` on must and can run elsewhere, for a jump to replace the syscall
// instruction. Zero if there is no such way. `code` is the mapping that holds them.
size_t patterns_displace(uintptr_t resume, struct span code);
// If the syscall instruction is the one for cancellation points that glibc has from 2.41 on, gives
// the word in which it marks the thread as cancelled. Otherwise null.
const volatile int *patterns_cancel_word(uintptr_t resume, uintptr_t stack);

#pragma GCC visibility pop
