// Writes to the target's code, in the rewound child alone.
#pragma once

#include "system.h"

#pragma GCC visibility push(hidden)

// Whether `span` is code that the snapshot has, and that no run has made writable or unmapped.
bool code_is_fixed(struct span span);
bool code_write(uintptr_t address, const uint8_t *bytes, size_t length);

#pragma GCC visibility pop
