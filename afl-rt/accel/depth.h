// Measures how deep a run went into the main thread's stack, from the bytes that it left there.
#pragma once

#include <stdint.h>

#pragma GCC visibility push(hidden)

// Zeroes what earlier runs left below the caller. Rewinding does so by itself.
void depth_reset(void);

// In bytes, from about where the process started. Never zero.
uint32_t depth_measure(void);

#pragma GCC visibility pop
