// The address space at the snapshot, as /proc/self/maps gives it.
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#pragma GCC visibility push(hidden)

struct span {
  uintptr_t start, end;
};

struct region {
  struct span span;
  bool is_file;
};

struct layout {
  // The private writable mappings, in order, less the library's own and the stack.
  struct region regions[1024];
  size_t region_count;
  struct span stack, libc_code;
  uintptr_t heap_start;  // zero if there is no heap yet
  bool maps_input_file;
};

extern struct layout layout;

bool layout_read(void);
struct span layout_of_library(void);

static inline bool span_holds(struct span span, uintptr_t start, uintptr_t end) {
  return span.start <= start && start <= end && end <= span.end;
}

#pragma GCC visibility pop
