// Chooses addresses for a run's mappings as the kernel would for a fork. The kernel cannot be
// asked, since it still has what earlier runs have unmapped.
#pragma once

#include "system.h"

#pragma GCC visibility push(hidden)

#define HUGE_PAGE ((uintptr_t)2 << 20)

// Learns the kernel's rules. Fails if it does not fill the address space from the top down.
bool placement_learn(void);
bool placement_is_free(struct span span);
// Whether the kernel starts anonymous memory of this length on a huge page.
bool placement_aligns(size_t length);
// Gives zero if there is no room.
uintptr_t placement_find(size_t length, bool is_aligned);

#pragma GCC visibility pop
