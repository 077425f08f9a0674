// A trap costs a signal, which is more than many a whole run. So the places that trap often are
// patched, in the rewound child alone, to jump into the library instead. A place that has no known
// shape goes on trapping.
#pragma once

#include <stdint.h>

#pragma GCC visibility push(hidden)

// `resume` is the address after the syscall instruction.
void shortcuts_note_trap(uintptr_t resume, long number);
// Where the code that was at `resume` is now. The snapshot may be older than a patch.
uintptr_t shortcuts_resume(uintptr_t resume);
// Patches the places that have earned it. Call between runs.
void shortcuts_install(void);
void shortcuts_remove(void);

#pragma GCC visibility pop
