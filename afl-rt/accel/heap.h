// The program break. Pages past it stay mapped from run to run, but are closed to access, so that
// an overrun still crashes.
#pragma once

#include <stdint.h>

#pragma GCC visibility push(hidden)

void heap_save(void);
// Serves brk. Gives the new break, or 0 if only a real call can tell.
uintptr_t heap_move_break(uintptr_t wanted);
// Call before the mappings are restored or handed back.
void heap_restore(void);
void heap_hand_back(void);

#pragma GCC visibility pop
