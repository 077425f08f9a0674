// Changes to the address space that can be undone. Spans are whole pages, and not empty.
// After a failure, the address space can still be restored or handed back.
#pragma once

#include "areas.h"

#pragma GCC visibility push(hidden)

// Anonymous memory up to this length is kept for later runs.
#define MAX_KEPT_BYTES ((size_t)64 << 20)

// Call first. Fails if the run may not change `span`.
bool mappings_may_change(struct span span);
bool mappings_are_mapped(struct span span);
bool mappings_are_temporary(struct span span);
bool mappings_can_keep(struct span span);

// The snapshot and the kept memory count against a limit, under which a fork might have had room.
bool mappings_are_unlimited(void);

// Puts zeros at `span`, which can be kept.
bool mappings_keep(struct span span, int protection);
// Notes that the kernel has just put anonymous memory at `span`, which the target has yet to see.
void mappings_adopt(struct span span);
// Leaves the kernel with nothing at `span`. A mapping of the snapshot's is moved aside.
bool mappings_vacate(struct span span);
// Notes that the kernel has just mapped `span`, for this run alone.
void mappings_add_temporary(struct span span, struct view view);
bool mappings_unmap(struct span span);
bool mappings_protect(struct span span, int protection);

// Whether the run has changed anything.
bool mappings_are_changed(void);
// Gives the kernel the snapshot's mappings again, and opens all that may be dirty.
bool mappings_open_for_restore(void);
// Call when the pages are restored.
bool mappings_restore(void);
// Leaves the kernel with what the target sees.
void mappings_hand_back(void);

#pragma GCC visibility pop
