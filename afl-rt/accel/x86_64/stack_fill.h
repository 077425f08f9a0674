// Serving a call leaves bytes below the target's stack pointer, where the kernel leaves none. A
// target that reads uninitialised variables can thus run differently. To expose it, rfuzz has that
// part of the stack filled with a word of its choice.
#pragma once

#include <ucontext.h>

#pragma GCC visibility push(hidden)

// Makes the target fill the stack before it goes on from a call that trapped.
void stack_fill_on_resume(greg_t *registers);

#pragma GCC visibility pop
