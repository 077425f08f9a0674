// The test that decides, inside the target, whether rfuzz needs to see a trace.
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#pragma GCC visibility push(hidden)

bool cpu_has_avx2(void);

// Zeroes the trace and gives true if it has no hit count whose bucket is still virgin.
// Otherwise leaves it alone. `length` is a multiple of 64.
extern bool (*clear_unless_new)(uint8_t *trace, const uint8_t *virgin, size_t length);

#pragma GCC visibility pop
