// The address space, as /proc/self/maps gives it.
#pragma once

#include "system.h"

#pragma GCC visibility push(hidden)

struct layout {
  struct span stack;
  uintptr_t heap_start;  // zero if there is no heap yet
  bool maps_input_file, has_vdso;
  // Another process may see what the target writes, or tell it things, with no system call.
  bool shares_memory;
};

extern struct layout layout;

// Fills in `layout`.
bool layout_survey(void);
// The same, and makes the present mappings the snapshot's areas.
bool layout_save(void);
struct span layout_of_library(void);

#pragma GCC visibility pop
