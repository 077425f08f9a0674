// The mappings that a run makes. It may do as it likes with those, and with no others.
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#pragma GCC visibility push(hidden)

bool mappings_have_room(void);
bool mappings_own(uintptr_t start, size_t length);
void mappings_add(uintptr_t start, size_t length);
void mappings_remove(uintptr_t start, size_t length);
void mappings_restore(void);

#pragma GCC visibility pop
