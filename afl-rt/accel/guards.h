// Guard pages, which madvise installs from Linux 6.13 on. glibc 2.42 puts one below each thread's
// stack. Those of a run are imitated by closing the pages, so that they are undone like a mprotect.
#pragma once

#include "system.h"

#pragma GCC visibility push(hidden)

// Older kernel headers lack it.
enum { GUARD_INSTALL = 102 };

// `span` is open anonymous memory.
bool guards_install(struct span span);
// Notes a true guard page of the snapshot's.
void guards_note_page(uintptr_t address);

// A guard outlasts mprotect and moves with mremap, which imitated ones would not.
bool guards_touch(struct span span);
// Call before `span` is unmapped or replaced. Fails if a guard would stay there.
bool guards_drop(struct span span);

void guards_end_run(void);
// Call after mappings_hand_back. Makes the run's guards true ones.
void guards_hand_back(void);

#pragma GCC visibility pop
