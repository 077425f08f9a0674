// Tells rfuzz where a run crashed. Two bugs can lie on the same edges.
#pragma once

#include <stdint.h>

#pragma GCC visibility push(hidden)

// For a fault that no sanitizer reports.
void crash_site_note(uintptr_t instruction);

#pragma GCC visibility pop
