// Saves the target's memory and puts back what runs have written.
#pragma once

#include <stdbool.h>

#include "heap.h"
#include "ring.h"

#pragma GCC visibility push(hidden)

enum refusal pages_save(void);
// Fails if the run wrote more pages than can be tracked.
bool pages_restore(struct heap_growth heap);
// Whether checking pages that are no longer written has cost more than a new snapshot would.
bool pages_are_mostly_idle(void);
void pages_discard(void);

#pragma GCC visibility pop
