// What the kernel says about this process's pages.
#pragma once

#include "system.h"

#pragma GCC visibility push(hidden)

// `is_exclusive` says that no other process shares the page, so that a write to it may not fault.
typedef bool page_visitor(uintptr_t address, bool is_exclusive, bool is_file);

// Visits the pages of `span` that are the process's own and not a file's. Entries are read ahead
// as far as `ahead`, for the calls that follow.
bool pagemap_visit(struct span span, uintptr_t ahead, bool is_file, page_visitor *visit);
// Call after a series of visits, before the target runs again.
void pagemap_close(void);

long pagemap_count_faults(void);

#pragma GCC visibility pop
