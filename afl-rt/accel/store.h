// Memory for the snapshot. It is mapped as needed, since it counts against the target's limit.
#pragma once

#include <stddef.h>

#pragma GCC visibility push(hidden)

// Gives zeros, or null. A whole number of pages starts on a page.
void *store_take(size_t bytes);
void store_discard(void);

#pragma GCC visibility pop
