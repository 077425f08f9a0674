// Saves the target's memory, and puts back what a run has changed.
#pragma once

#include <stdbool.h>

#include "ring.h"

#pragma GCC visibility push(hidden)

refusal_code memory_save(void);
// Fails if the run did more than can be tracked.
bool memory_restore(void);
void memory_hand_back(void);

#pragma GCC visibility pop
