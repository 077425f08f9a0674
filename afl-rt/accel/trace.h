// The coverage map as a list of the lines that were hit.
#pragma once

#include <stddef.h>

#include "ring.h"

#pragma GCC visibility push(hidden)

// Copies as many as fit in `capacity`, and gives how many there are.
size_t trace_gather(struct line *lines, size_t capacity);
void trace_scatter(const struct line *lines, size_t count);

#pragma GCC visibility pop
