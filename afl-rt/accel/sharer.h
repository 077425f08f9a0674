// A sleeping copy of this process. While it shares a page, the first write to that page faults.
// The forkserver does the same for the pages that the child has never written.
#pragma once

#include <stdbool.h>

#pragma GCC visibility push(hidden)

// Shares every page with a new copy.
bool sharer_replace(void);
void sharer_end(void);

#pragma GCC visibility pop
