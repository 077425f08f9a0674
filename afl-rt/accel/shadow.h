// A sanitizer's shadow memory, which is terabytes long and so cannot be searched for dirty pages.
// It is closed to writes instead, and opened a chunk at a time by the faults that this causes.
// No system call writes to it, so none fails for that.
#pragma once

#include "system.h"

#pragma GCC visibility push(hidden)

// Call at the snapshot, before any page is saved.
void shadow_mark(void);
// Whether a write that faults at `address` can be tried again once that is open.
bool shadow_is_writable(uintptr_t address);
bool shadow_open(uintptr_t address);
// Closes the chunks that have fallen out of use.
bool shadow_close_idle(void);

// ASan's allocator maps a first piece for each size of block as a run needs it. Opening and closing
// them all would cost more than most runs. So they stay open, and poison guards them as it guards
// their unused parts. Later pieces are closed, to stop an overrun that ASan does not check.
// Call at the end of a run, before its pages are restored.
bool shadow_keep_pieces_open(void);

#pragma GCC visibility pop
