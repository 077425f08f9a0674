// Turns one forked child into many runs, by undoing each run instead of exiting.
#pragma once

#include <stdbool.h>

#pragma GCC visibility push(hidden)

enum phase {
  PHASE_OFF,      // this is an ordinary process
  PHASE_PRELUDE,  // the target has yet to learn anything of its input
  PHASE_RUN,
  PHASE_BETWEEN,
};

extern volatile enum phase rewind_phase;

// Call in a new child. Starts the prelude, or reports why the child cannot rewind.
void rewind_start(void);
// Ends the prelude with a snapshot, and returns once for every run. If no snapshot can be taken,
// reports why and returns once.
void rewind_from_here(void);

// Ends the run. `status` is as from wait. Call with the lock held.
_Noreturn void rewind_exit(int status);
// Notes that the run has changed something outside the process, and so must not be cut short.
void rewind_note_effect(void);

// Each of these is for something that cannot be undone. `cause` goes to report.ended_by.
// Undoes the run so far, and leaves its input to a fork.
_Noreturn void rewind_abandon(long cause);
// The same, but ends the process, whose state may be half changed.
_Noreturn void rewind_abort(long cause);
// Abandons the run if it has had no effects, which keeps the snapshot. Otherwise makes this an
// ordinary child for the rest of its life.
void rewind_decline(long cause);

#pragma GCC visibility pop
