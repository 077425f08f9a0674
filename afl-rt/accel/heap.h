// The program break. Pages past it stay mapped from run to run, which saves faulting them in
// again, but are closed to access, so that an overrun still crashes.
#pragma once

#include <stdint.h>

#include "layout.h"

#pragma GCC visibility push(hidden)

void heap_save(void);

// Serves brk. Gives the new break, or 0 if only a real call can tell.
uintptr_t heap_move_break(uintptr_t wanted);

// The part of the heap that lies past the snapshot's break.
struct heap_growth {
  struct span used;  // what this run could have written
  uintptr_t mapped_end;
};

struct heap_growth heap_open_for_restore(void);
void heap_restore(void);
void heap_hand_back(void);

#pragma GCC visibility pop
