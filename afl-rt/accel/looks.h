// The files that the prelude has looked at. If one changes, a fork would start up otherwise.
#pragma once

#include <stdbool.h>
#include <stdint.h>

#pragma GCC visibility push(hidden)

#define NO_STEP UINT32_MAX

// Fails if there is no room.
bool looks_note(const char *path, uint32_t step);
// Listing a directory stands for a look at every name.
void looks_note_listing(uint32_t step);
// Call at the snapshot.
void looks_save(void);

// Each gives the step of the first look that it concerns.
uint32_t looks_at_name(const char *path);
uint32_t looks_at_changed_file(void);

#pragma GCC visibility pop
